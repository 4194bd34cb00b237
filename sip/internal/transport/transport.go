// Package transport is the edge's sockets (RFC 3261 18). It cuts what arrives over UDP, TCP and TLS into messages,
// charges each to its source, and gives it to a [Handler]. It sends a message along a flow. It knows nothing of users or dialogs.
//
//   - listeners.go binds the node's own address and the floating ones. udp.go, tcp.go and tls.go serve the three
//     listeners of each, and stun.go answers keep-alives on UDP.
//   - connection.go reads any connection, stream.go serves those that are not on an event loop, and table.go limits their number.
//   - outbound.go opens TCP connections for large requests, and ims_core.go and dns.go find the next hop towards an IMS core.
package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/panjf2000/gnet/v2"

	"holdfast/internal/model"
	"holdfast/internal/platform/dscp"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/wire"
)

// ErrNoConnection says that a flow's connection has closed, and that no other can stand in for it.
var ErrNoConnection = errors.New("the connection is closed")

// Handler is the layer above the sockets. Its methods are called from several goroutines. They must not block, or keep data.
type Handler interface {
	// Receive handles one whole message.
	Receive(data []byte, flow *model.Flow)
	// Reject answers a message that the transport will not pass on, if it is a request. data may be only its headers.
	Reject(data []byte, flow *model.Flow, why *wire.StatusError)
	// SendFailed reports a message that Send had accepted, and that could not be sent after all.
	SendFailed(out *model.Outbound, err error)
	// Closed reports that a connection has ended.
	Closed(flow *model.Flow)
}

// Config is what a Transport needs.
type Config struct {
	Name        string // The node's name and run go into each flow.
	Incarnation uint64
	FirstID     uint64         // Connections are numbered from here.
	Address     netip.AddrPort // For UDP and TCP.
	TLS         netip.AddrPort // Not valid if TLS is not served.
	Certificate func() *tls.Certificate
	DSCP        uint8
	Resolver    *net.Resolver
	// MaxInbound and MaxOutbound bound the connections that peers open, and that we open. 0 is the default.
	MaxInbound, MaxOutbound int
	// IsCore and IsExempt tell the hosts that no limit for one source applies to. Only a core can be a request's next hop.
	IsCore, IsExempt func(netip.Addr) bool
	// ClaimTLS is offered each connection after its handshake. If it returns true, it must have Serve called for it.
	ClaimTLS func(*Conn, *tls.Conn) bool

	Sources   *limit.Sources
	SocketLag *limit.SocketLag
	Guard     *guard.Guard
	Metrics   *metrics.Edge
	Logger    *slog.Logger
}

// Transport is one node's SIP sockets. It is safe for concurrent use.
type Transport struct {
	cfg      Config
	handler  Handler
	table    *connectionTable
	outbound *outboundConns

	own          *listeners
	floating     atomic.Pointer[map[string]*listeners] // By address. The map is replaced, and never changed.
	floatingMu   sync.Mutex
	datagrams    atomic.Uint64
	steppedBack  atomic.Bool
	loggedFullAt atomic.Int64 // By limit.SinceStart.
	loops        *gnet.Client

	ctx     context.Context
	stop    context.CancelFunc
	readers sync.WaitGroup
}

// New returns a Transport that has no sockets yet.
func New(cfg Config, handler Handler) *Transport {
	t := &Transport{cfg: cfg, handler: handler, table: newConnectionTable(cfg.MaxInbound, cfg.MaxOutbound), outbound: newOutboundConns()}
	t.table.lastID = cfg.FirstID
	t.floating.Store(&map[string]*listeners{})
	t.ctx, t.stop = context.WithCancel(context.Background())
	return t
}

// Listen binds the sockets and starts to serve. After an error, nothing is left open.
func (t *Transport) Listen() (err error) {
	t.own, err = t.bind(t.cfg.Address.Addr(), "")
	if err != nil {
		return err
	}
	if err := t.startLoops(); err != nil {
		return errors.Join(err, t.own.close())
	}
	t.serve(t.own)
	return nil
}

func remoteOf(c interface{ RemoteAddr() net.Addr }) netip.AddrPort { return addrPortOf(c.RemoteAddr()) }

func addrPortOf(address net.Addr) (found netip.AddrPort) {
	if convertible, ok := address.(interface{ AddrPort() netip.AddrPort }); ok {
		found = convertible.AddrPort()
	}
	return netip.AddrPortFrom(found.Addr().Unmap(), found.Port())
}

// Close closes the sockets, and waits for their readers.
func (t *Transport) Close() {
	t.stop()
	for _, address := range t.Floating() {
		t.RemoveFloating(address)
	}
	// The listeners close first, since a connection that was handed to a stopped event loop would wait for it for ever.
	if err := errors.Join(t.own.close(), t.loops.Stop()); err != nil {
		t.cfg.Logger.Warn("closing the SIP sockets", "error", err)
	}
	t.readers.Wait()
}

// Datagrams counts those that have been read on the node's own address, of whatever kind.
func (t *Transport) Datagrams() uint64 { return t.datagrams.Load() }

// StepBack closes every connection, and has keep-alives go unanswered, so that clients turn to another node. false ends that.
func (t *Transport) StepBack(back bool) {
	if was := t.steppedBack.Swap(back); back && !was {
		t.table.each(func(conn *Conn) { conn.Abort() })
	}
}

// IsSteppedBack returns what StepBack was last given.
func (t *Transport) IsSteppedBack() bool { return t.steppedBack.Load() }

// IsOpen reports whether a flow's connection is still there.
func (t *Transport) IsOpen(flow *model.Flow) bool { return t.table.get(flow.Connection) != nil }

// Dialer returns a dialer for connections from the node's SIP address, with its DSCP mark.
func (t *Transport) Dialer() *net.Dialer {
	host := t.cfg.Address.Addr()
	return &net.Dialer{LocalAddr: &net.TCPAddr{IP: host.AsSlice()}, Resolver: t.cfg.Resolver, Control: dscp.Control(host, t.cfg.DSCP)}
}

// Send sends a message along a flow, and never blocks. It goes to the address that the peer
// sent from, whatever its Via or Contact say, because no other address reaches a peer behind NAT.
func (t *Transport) Send(flow *model.Flow, data []byte) error {
	if flow.Reliable() {
		if conn := t.table.get(flow.Connection); conn != nil {
			return conn.Write(data)
		}
	}
	out := &model.Outbound{Flow: flow, Data: data}
	remote, _ := netip.ParseAddrPort(flow.Remote) // If it is none, sending fails.
	isRequest := !bytes.HasPrefix(data, []byte("SIP/"))
	switch {
	case isRequest && flow.Core && !flow.Tls:
		return t.sendToCore(out, remote)
	case isRequest && !flow.Reliable() && len(data) > maxDatagram:
		return t.sendLarge(out, remote)
	}
	return t.sendDatagram(out, remote)
}

// reportIfFailed tells the handler of an error in a send that was put off.
func (t *Transport) reportIfFailed(out *model.Outbound, err error) {
	if err != nil {
		t.handler.SendFailed(out, err)
	}
}

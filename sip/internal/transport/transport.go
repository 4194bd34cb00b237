// Package transport is the edge's sockets (RFC 3261 18). It cuts what arrives over UDP, TCP and TLS into messages,
// charges each to its source, and gives it to a [Handler]. It sends a message along a flow. It knows nothing of users or dialogs.
//
//   - udp.go, tcp.go and tls.go serve the three listeners, and stun.go answers keep-alives on UDP.
//   - connection.go reads any connection, stream.go serves those that are not on an event loop, and table.go limits their number.
//   - outbound.go opens TCP connections for large requests, and ims_core.go and dns.go find the next hop towards an IMS core.
package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/panjf2000/gnet/v2"

	"holdfast/internal/model"
	"holdfast/internal/platform/accept"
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

	udp    []*datagramSocket
	plain  net.Listener
	secure net.Listener // Nil if TLS is not served.
	loops  *gnet.Client

	ctx       context.Context
	stop      context.CancelFunc
	accepting sync.WaitGroup
	readers   sync.WaitGroup
}

// New returns a Transport that has no sockets yet.
func New(cfg Config, handler Handler) *Transport {
	t := &Transport{cfg: cfg, handler: handler, table: newConnectionTable(cfg.MaxInbound, cfg.MaxOutbound), outbound: newOutboundConns()}
	t.table.lastID = cfg.FirstID
	t.ctx, t.stop = context.WithCancel(context.Background())
	return t
}

// Listen binds the sockets and starts to serve. After an error, nothing is left open.
func (t *Transport) Listen() error {
	if err := checkFree(t.cfg.Address.String()); err != nil {
		return fmt.Errorf("SIP: %w", err)
	}
	err := errors.Join(t.listenUDP(), t.listenTLS(), t.listenTCP())
	if err == nil {
		err = t.startLoops()
	}
	if err != nil {
		t.closeListeners()
		return errors.Join(err, t.closeUDP())
	}
	t.accepting.Go(t.acceptTCP)
	if t.secure != nil {
		t.accepting.Go(t.acceptTLS)
	}
	for _, s := range t.udp {
		t.readers.Go(func() { t.serveUDP(s) })
	}
	return nil
}

// listenStream opens a listener whose connections have keep-alives, our DSCP mark and no Nagle delay.
func (t *Transport) listenStream(address netip.AddrPort) (net.Listener, error) {
	cfg := &t.cfg
	config := net.ListenConfig{KeepAlive: time.Minute, Control: dscp.Control(address.Addr(), cfg.DSCP)}
	listener, err := config.Listen(t.ctx, "tcp", address.String())
	if err != nil {
		return nil, err
	}
	return accept.Retrying(listener, cfg.Logger), nil
}

// checkFree binds without SO_REUSEPORT. Our UDP sockets set that, so a second node on the
// same address would start without error, and steal half of the first one's packets.
func checkFree(address string) error {
	udp, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	return udp.Close()
}

func remoteOf(c interface{ RemoteAddr() net.Addr }) (remote netip.AddrPort) {
	if address, ok := c.RemoteAddr().(interface{ AddrPort() netip.AddrPort }); ok {
		remote = address.AddrPort()
	}
	return netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port())
}

// Close closes the sockets, and waits for their readers.
func (t *Transport) Close() {
	t.stop()
	t.closeListeners()
	t.accepting.Wait() // A connection that was handed to a stopped event loop would wait for it for ever.
	if err := errors.Join(t.loops.Stop(), t.closeUDP()); err != nil {
		t.cfg.Logger.Warn("closing the SIP sockets", "error", err)
	}
	t.readers.Wait()
}

func (t *Transport) closeListeners() {
	for _, listener := range []net.Listener{t.plain, t.secure} {
		if listener != nil {
			listener.Close()
		}
	}
}

func (t *Transport) closeUDP() (err error) {
	for _, s := range t.udp {
		err = errors.Join(err, s.close())
	}
	return err
}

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

package sip

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/panjf2000/gnet/v2"

	"holdfast/internal/model"
	"holdfast/internal/platform/accept"
	"holdfast/internal/platform/dscp"
)

var errNoConnection = errors.New("the connection is closed")

// transport is the sockets: TCP on gnet's event loops, and UDP and TLS beside them.
type transport struct {
	gnet.BuiltinEventEngine
	edge      *Edge
	udp       []*datagramSocket
	plain     net.Listener
	secure    net.Listener // Nil without a certificate.
	loops     *gnet.Client
	accepting sync.WaitGroup
	table     *connectionTable
	detours   *detours
}

// loopPipe is a TCP connection on an event loop.
type loopPipe struct{ gnet.Conn }

func (p loopPipe) write(data []byte) error {
	return p.AsyncWrite(data, func(c gnet.Conn, err error) error {
		if err == nil && c.OutboundBuffered() > maxUnsent {
			return c.Close()
		}
		return nil
	})
}

func (p loopPipe) finish() { p.abort() } // The loop writes what it can before it closes.
func (p loopPipe) abort()  { _ = p.Close() }

func (t *transport) listen() error {
	cfg := &t.edge.cfg
	if err := checkFree(cfg.Address.String()); err != nil {
		return fmt.Errorf("SIP: %w", err)
	}
	t.table.lastID = firstNumber(cfg.Incarnation)
	if err := errors.Join(t.listenUDP(), t.listenTLS(), t.listenTCP()); err != nil {
		return err
	}
	var err error
	t.loops, err = gnet.NewClient(t, gnet.WithNumEventLoop(max(1, runtime.GOMAXPROCS(0)/2)), gnet.WithLogger(gnetLogger{cfg.Logger}))
	if err == nil {
		err = t.loops.Start()
	}
	if err != nil {
		return fmt.Errorf("SIP over TCP: %w", err)
	}
	t.accepting.Go(t.acceptTCP)
	for _, s := range t.udp {
		t.edge.workers.Go(func() { t.serveUDP(s) })
	}
	return nil
}

func (t *transport) listenTCP() (err error) {
	t.plain, err = t.listenStream(t.edge.cfg.Address)
	if err != nil {
		return fmt.Errorf("SIP over TCP: %w", err)
	}
	return nil
}

// listenStream opens a listener whose connections have keep-alives, our DSCP mark and no Nagle delay.
func (t *transport) listenStream(address netip.AddrPort) (net.Listener, error) {
	cfg := &t.edge.cfg
	config := net.ListenConfig{KeepAlive: time.Minute, Control: dscp.Control(address.Addr(), cfg.DSCP)}
	listener, err := config.Listen(t.edge.ctx, "tcp", address.String())
	if err != nil {
		return nil, err
	}
	return accept.Retrying(listener, cfg.Logger), nil
}

// acceptTCP hands each new connection to an event loop. gnet can accept connections itself, but then
// it stops all its loops for good when one accept fails, as it does when descriptors or memory run short.
func (t *transport) acceptTCP() {
	for {
		conn, err := t.plain.Accept()
		if err != nil {
			return
		}
		if _, err := t.loops.Enroll(conn); err != nil { // It has closed the connection.
			t.edge.metrics.dropped.WithLabelValues("too_many_connections").Inc()
			t.edge.cfg.Logger.Debug("cannot serve a TCP connection", "error", err)
		}
	}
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

func (t *transport) close() {
	t.closeListeners()
	t.accepting.Wait() // Enroll would wait for ever for a loop that has stopped.
	if err := errors.Join(t.loops.Stop(), t.closeUDP()); err != nil {
		t.edge.cfg.Logger.Warn("closing the SIP sockets", "error", err)
	}
}

func (t *transport) closeListeners() {
	for _, listener := range []net.Listener{t.plain, t.secure} {
		if listener != nil {
			listener.Close()
		}
	}
}

func (t *transport) closeUDP() (err error) {
	for _, s := range t.udp {
		err = errors.Join(err, s.close())
	}
	return err
}

func (t *transport) OnOpen(c gnet.Conn) ([]byte, gnet.Action) {
	conn := &connection{pipe: loopPipe{c}, remote: remoteOf(c)}
	added := false
	t.edge.guard.Run("accepting a connection", func() { added = t.add(conn, false) })
	if !added {
		return nil, gnet.Close
	}
	_ = dscp.Mark(c.Fd(), t.edge.cfg.Address.Addr(), t.edge.cfg.DSCP) // The UDP socket has shown that it works.
	c.SetContext(conn)
	return nil, gnet.None
}

func (t *transport) OnClose(c gnet.Conn, _ error) gnet.Action {
	if conn, ok := c.Context().(*connection); ok {
		t.remove(conn)
	}
	return gnet.None
}

func (t *transport) OnTraffic(c gnet.Conn) gnet.Action {
	data, _ := c.Peek(-1)
	if conn, open := c.Context().(*connection); open {
		if used := t.consume(conn, data); used > 0 {
			_, _ = c.Discard(used)
		}
	}
	return gnet.None
}

func (t *transport) dialer() *net.Dialer {
	cfg := &t.edge.cfg
	return &net.Dialer{LocalAddr: &net.TCPAddr{IP: cfg.Address.Addr().AsSlice()}, Resolver: cfg.Resolver, Control: dscp.Control(cfg.Address.Addr(), cfg.DSCP)}
}

func remoteOf(c interface{ RemoteAddr() net.Addr }) (remote netip.AddrPort) {
	if address, ok := c.RemoteAddr().(interface{ AddrPort() netip.AddrPort }); ok {
		remote = address.AddrPort()
	}
	return netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port())
}

// send answers to the address that the peer sent from, whatever its Via or Contact say: NAT needs that.
func (t *transport) send(flow *model.Flow, data []byte) error {
	out := &model.Outbound{Flow: flow, Data: data}
	if flow.Partner != "" {
		return t.edge.trunks.send(out)
	}
	if flow.Reliable() {
		if conn := t.table.get(flow.Connection); conn != nil {
			return conn.write(data)
		}
	}
	remote, _ := netip.ParseAddrPort(flow.Remote) // If it is none, sending fails.
	switch request := !bytes.HasPrefix(data, []byte("SIP/")); {
	case request && flow.Core && !flow.Tls:
		return t.sendToCore(out, remote)
	case request && !flow.Reliable() && len(data) > maxDatagram:
		return t.sendLarge(out, remote)
	}
	return t.sendWithoutDetour(out, remote)
}

// gnetLogger passes on what matters of gnet's log.
type gnetLogger struct{ *slog.Logger }

func (gnetLogger) Debugf(string, ...any)               {}
func (gnetLogger) Infof(string, ...any)                {}
func (l gnetLogger) Warnf(format string, args ...any)  { l.Debug(fmt.Sprintf(format, args...)) }
func (l gnetLogger) Errorf(format string, args ...any) { l.Error(fmt.Sprintf(format, args...)) }
func (l gnetLogger) Fatalf(format string, args ...any) { l.Error(fmt.Sprintf(format, args...)) }

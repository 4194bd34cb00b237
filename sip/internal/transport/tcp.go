package transport

import (
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"

	"github.com/panjf2000/gnet/v2"

	"holdfast/internal/platform/dscp"
)

// The TCP connections that peers open are served by gnet's event loops.

func (t *Transport) listenTCP(l *listeners, address netip.AddrPort) (err error) {
	l.plain, err = t.listenStream(address)
	if err != nil {
		return fmt.Errorf("SIP over TCP: %w", err)
	}
	return nil
}

func (t *Transport) startLoops() (err error) {
	events := loopEvents{t, &gnet.BuiltinEventEngine{}}
	t.loops, err = gnet.NewClient(events, gnet.WithNumEventLoop(max(1, runtime.GOMAXPROCS(0)/2)), gnet.WithLogger(gnetLogger{t.cfg.Logger}))
	if err == nil {
		err = t.loops.Start()
	}
	if err != nil {
		return fmt.Errorf("SIP over TCP: %w", err)
	}
	return nil
}

// acceptTCP hands each new connection to an event loop. gnet can accept connections itself, but then
// it stops all its loops for good when one accept fails, as it does when descriptors or memory run short.
func (t *Transport) acceptTCP(l *listeners) {
	for {
		conn, err := l.plain.Accept()
		if err != nil {
			return
		}
		if _, err := t.loops.Enroll(conn); err != nil { // It has closed the connection.
			t.countDropped("too_many_connections")
			t.cfg.Logger.Debug("cannot serve a TCP connection", "error", err)
		}
	}
}

// loopEvents is the transport as gnet calls it.
type loopEvents struct {
	*Transport
	*gnet.BuiltinEventEngine
}

func (t loopEvents) OnOpen(c gnet.Conn) ([]byte, gnet.Action) {
	conn := &Conn{writer: loopWriter{c}, remote: remoteOf(c), floating: t.floatingOf(c)}
	added := false
	t.cfg.Guard.Run("accepting a connection", func() { added = t.add(conn, false) })
	if !added {
		return nil, gnet.Close
	}
	_ = dscp.Mark(c.Fd(), t.cfg.Address.Addr(), t.cfg.DSCP) // It cannot fail, since it worked for the UDP socket.
	c.SetContext(conn)
	return nil, gnet.None
}

func (t loopEvents) OnClose(c gnet.Conn, _ error) gnet.Action {
	if conn, ok := c.Context().(*Conn); ok {
		t.remove(conn)
	}
	return gnet.None
}

func (t loopEvents) OnTraffic(c gnet.Conn) gnet.Action {
	data, _ := c.Peek(-1)
	if conn, open := c.Context().(*Conn); open {
		if used := t.consume(conn, data); used > 0 {
			_, _ = c.Discard(used)
		}
	}
	return gnet.None
}

// loopWriter is a TCP connection on an event loop.
type loopWriter struct{ gnet.Conn }

func (w loopWriter) Write(data []byte) error {
	return w.AsyncWrite(data, func(c gnet.Conn, err error) error {
		if err == nil && c.OutboundBuffered() > maxUnsent {
			return c.Close()
		}
		return nil
	})
}

func (w loopWriter) CloseAfterWrites() { w.Abort() } // The loop writes what it can before it closes.

func (w loopWriter) Abort() { _ = w.Close() }

// gnetLogger passes on what matters of gnet's log.
type gnetLogger struct{ *slog.Logger }

func (gnetLogger) Debugf(string, ...any)               {}
func (gnetLogger) Infof(string, ...any)                {}
func (l gnetLogger) Warnf(format string, args ...any)  { l.Debug(fmt.Sprintf(format, args...)) }
func (l gnetLogger) Errorf(format string, args ...any) { l.Error(fmt.Sprintf(format, args...)) }
func (l gnetLogger) Fatalf(format string, args ...any) { l.Error(fmt.Sprintf(format, args...)) }

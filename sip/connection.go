package sip

import (
	"bytes"
	"container/list"
	"fmt"
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

const (
	// maxUnsent is how far a connection's reader may fall behind before we close it.
	maxUnsent = 4 << 20

	// messageTimeout is how long a sender may take over one message.
	messageTimeout = 10 * time.Second
	// A connection may be silent for this long before, and after, somebody has authenticated on it.
	strangerIdle = 32 * time.Second
	trustedIdle  = 2 * maxRegistration * time.Second
)

// connection is a TCP or TLS connection, whoever opened it.
type connection struct {
	pipe
	id        uint64
	remote    netip.AddrPort
	secure    bool
	partner   string
	heardAt   atomic.Int64      // Of the last whole message or ping, by sinceStart.
	begunAt   atomic.Int64      // Of a message that is not whole yet, or 0.
	spoke     atomic.Bool       // It has sent a whole message, a ping or a TLS ClientHello.
	unwelcome *wire.StatusError // The answer to its first request, after which it is closed.

	// The table's lock guards these.
	countedIn       *int          // One of the table's counts, or nil once it has been evicted.
	unauthenticated *list.Element // Its place in the table's list, or nil.

	// Only the connection's reader touches these.
	wire.Framer
	garbled bool
}

// pipe is the sending half of a connection. No method blocks.
type pipe interface {
	write(data []byte) error
	// finish closes after what was written, and abort at once.
	finish()
	abort()
}

var processStart = time.Now()

// sinceStart is monotonic time that fits an atomic.
func sinceStart(t time.Time) int64 { return int64(t.Sub(processStart)) }

func (c *connection) silence(now time.Time) time.Duration {
	return time.Duration(sinceStart(now) - c.heardAt.Load())
}

// consume handles the whole frames at the start of data, and returns their length.
// After a panic nobody knows where the next message starts, so the connection is closed.
func (t *transport) consume(conn *connection, data []byte) (used int) {
	if !t.edge.guard.Run("reading a connection", func() { used = t.consumeFrames(conn, data) }) {
		conn.garbled = true
		conn.abort()
		return len(data)
	}
	return used
}

func (t *transport) consumeFrames(conn *connection, data []byte) (used int) {
	for !conn.garbled {
		frame, kind := conn.Next(data[used:])
		used += len(frame)
		switch kind {
		case wire.Incomplete:
			if len(bytes.TrimLeft(data[used:], "\r\n")) > 0 {
				conn.begunAt.CompareAndSwap(0, sinceStart(time.Now()))
			}
			return used
		case wire.Ping, wire.Whole:
			conn.heardAt.Store(sinceStart(time.Now()))
			conn.begunAt.Store(0)
			conn.spoke.Store(true)
			t.take(conn, frame, kind)
		case wire.Unframeable:
			t.hangUp(conn, frame, wire.BadRequest("a message on a connection needs one valid Content-Length"))
		case wire.Oversized:
			t.hangUp(conn, frame, &wire.StatusError{Status: 513, Cause: fmt.Sprintf("a message has at most %d bytes", wire.MaxMessage)})
		case wire.Padding:
		}
	}
	return len(data)
}

func (t *transport) take(conn *connection, frame []byte, kind wire.FrameKind) {
	switch {
	case conn.unwelcome != nil:
		t.dismiss(conn, frame, conn.unwelcome)
	case !t.affords(conn, frame):
	case kind == wire.Ping:
		_ = conn.write([]byte("\r\n")) // RFC 5626 3.5.1. A failure closes the connection.
	default:
		t.edge.receive(frame, t.flowOf(conn))
	}
}

// hangUp ends a stream that cannot be read any further.
func (t *transport) hangUp(conn *connection, head []byte, why *wire.StatusError) {
	t.edge.metrics.dropped.WithLabelValues("malformed").Inc()
	t.edge.countMalformed(t.flowOf(conn))
	t.dismiss(conn, head, why)
}

// dismiss closes a connection, and says why if there is a request to say it to.
func (t *transport) dismiss(conn *connection, head []byte, why *wire.StatusError) {
	if r, _ := wire.Parse(head, t.flowOf(conn)); r != nil && wire.IsAnswerable(r.Message) {
		_ = conn.write(t.edge.refusalOf(r.Message, why))
	}
	conn.garbled = true
	conn.finish()
}

func (t *transport) flowOf(conn *connection) *model.Flow {
	cfg := &t.edge.cfg
	return &model.Flow{
		Edge: cfg.Name, Incarnation: cfg.Incarnation, Connection: conn.id,
		Remote: conn.remote.String(), Tls: conn.secure, Partner: conn.partner,
	}
}

// add enters a connection in the table, and reports whether there was room.
func (t *transport) add(conn *connection, dialled bool) bool {
	l, now := t.edge.limits, time.Now()
	conn.heardAt.Store(sinceStart(now))
	var added, full bool
	if dialled {
		added = t.table.addOutbound(conn)
		full = !added
	} else {
		mayTell := func() bool {
			return l.notices.take(maphash.Comparable(l.seed, siteOf(conn.remote.Addr())), noticeRate, 1, now)
		}
		added, full = t.table.addInbound(conn, t.edge.unlimited(conn), mayTell, now)
	}
	if full {
		t.edge.metrics.dropped.WithLabelValues("too_many_connections").Inc()
	}
	if added {
		t.edge.metrics.connections.Inc()
	}
	return added
}

func (t *transport) remove(conn *connection) {
	t.table.remove(conn)
	t.edge.metrics.connections.Dec()
}

func (t *transport) trust(flow *model.Flow) {
	if flow.Connection != 0 {
		t.table.trust(flow.Connection)
	}
}

// sweep closes the connections of slow senders, and those that have long been silent.
func (t *transport) sweep(now time.Time) {
	t.table.each(func(conn *connection) {
		begun, silence := conn.begunAt.Load(), conn.silence(now)
		switch {
		case begun != 0 && time.Duration(sinceStart(now)-begun) > messageTimeout:
			t.edge.metrics.dropped.WithLabelValues("slow_sender").Inc()
			conn.abort()
		case silence > trustedIdle,
			conn.unauthenticated != nil && silence > strangerIdle,
			conn.unwelcome != nil && silence > messageTimeout:
			conn.abort()
		}
	})
}

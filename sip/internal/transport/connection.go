package transport

import (
	"bytes"
	"container/list"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

const (
	// maxUnsent is how far a connection's reader may fall behind before we close it.
	maxUnsent = 4 << 20

	// messageTimeout is how long a sender may take over one message.
	messageTimeout = 10 * time.Second
	// A connection may be silent for this long before, and after, somebody has authenticated on it.
	unauthenticatedIdleTimeout = 32 * time.Second
	authenticatedIdleTimeout   = 2 * time.Hour // Twice the longest registration.
)

// Conn is a TCP or TLS connection, whoever opened it.
type Conn struct {
	writer
	ID uint64
	// Partner is the domain of the partner system that the peer has proved to be, or "". It must be set before Serve is called.
	Partner string
	// Gateway is the same for the name of a telephone gateway.
	Gateway string

	remote    netip.AddrPort
	floating  string // The floating address that it was made to, or "".
	secure    bool
	browser   bool              // See ConnectBrowser.
	overLimit *wire.StatusError // If set, it answers the first request, after which the connection is closed.

	// The times are by limit.SinceStart.
	heardAt      atomic.Int64 // When the last whole message or ping came.
	partialSince atomic.Int64 // When the message began that is not whole yet, or 0.
	hasSent      atomic.Bool  // The peer has sent a whole message, a ping or a TLS ClientHello.

	// The table's lock guards these.
	countedIn       *int          // One of the table's counts, or nil once it has been evicted.
	unauthenticated *list.Element // Its place in the table's list, or nil.

	// Only the connection's reader touches these.
	framer    wire.Framer
	malformed bool // Nothing more is read.
}

// writer is the sending half of a connection. No method blocks.
type writer interface {
	Write(data []byte) error
	// CloseAfterWrites closes the connection when what was written has been sent.
	CloseAfterWrites()
	// Abort closes the connection at once.
	Abort()
}

// Malformed reports whether we closed the connection because it could not be read. It may be called once Serve has returned.
func (c *Conn) Malformed() bool { return c.malformed }

// Silence returns how long ago the last whole message or ping came.
func (c *Conn) Silence(now time.Time) time.Duration {
	return time.Duration(limit.SinceStart(now) - c.heardAt.Load())
}

// consume handles the whole frames at the start of data, and returns their length.
// After a panic nobody knows where the next message starts, so the connection is closed.
func (t *Transport) consume(conn *Conn, data []byte) (used int) {
	if !t.cfg.Guard.Run("reading a connection", func() { used = t.consumeFrames(conn, data) }) {
		conn.malformed = true
		conn.Abort()
		return len(data)
	}
	return used
}

func (t *Transport) consumeFrames(conn *Conn, data []byte) (used int) {
	for !conn.malformed {
		frame, kind := conn.framer.Next(data[used:])
		used += len(frame)
		switch kind {
		case wire.Incomplete:
			if len(bytes.TrimLeft(data[used:], "\r\n")) > 0 {
				conn.partialSince.CompareAndSwap(0, limit.SinceStart(time.Now()))
			}
			return used
		case wire.Ping, wire.Whole:
			conn.heardAt.Store(limit.SinceStart(time.Now()))
			conn.partialSince.Store(0)
			conn.hasSent.Store(true)
			t.handleFrame(conn, frame, kind)
		case wire.Unframeable:
			t.rejectMalformed(conn, frame, wire.BadRequest("a message on a connection needs one valid Content-Length"))
		case wire.Oversized:
			cause := fmt.Sprintf("a message has at most %d bytes", wire.MaxMessage)
			t.rejectMalformed(conn, frame, &wire.StatusError{Status: 513, Cause: cause})
		case wire.Padding:
		}
	}
	return len(data)
}

func (t *Transport) handleFrame(conn *Conn, frame []byte, kind wire.FrameKind) {
	switch {
	case conn.overLimit != nil:
		t.rejectAndClose(conn, frame, conn.overLimit)
	case !t.allow(conn, frame), kind == wire.Ping && t.IsSteppedBack():
	case kind == wire.Ping:
		_ = conn.Write([]byte("\r\n")) // RFC 5626 3.5.1. A failure closes the connection.
	default:
		t.handler.Receive(frame, t.flowOf(conn))
	}
}

// rejectMalformed ends a stream that cannot be read any further.
func (t *Transport) rejectMalformed(conn *Conn, head []byte, why *wire.StatusError) {
	t.countDropped("malformed")
	t.cfg.Metrics.CountMalformed(t.flowOf(conn))
	t.rejectAndClose(conn, head, why)
}

// rejectAndClose closes a connection, and says why if there is a request to say it to.
func (t *Transport) rejectAndClose(conn *Conn, head []byte, why *wire.StatusError) {
	t.handler.Reject(head, t.flowOf(conn), why)
	conn.malformed = true
	conn.CloseAfterWrites()
}

func (t *Transport) flowOf(conn *Conn) *model.Flow {
	cfg := &t.cfg
	return &model.Flow{
		Edge: cfg.Name, Incarnation: cfg.Incarnation, Connection: conn.ID,
		Remote: conn.remote.String(), Tls: conn.secure, Partner: conn.Partner, Gateway: conn.Gateway, Floating: conn.floating,
		Browser: conn.browser,
	}
}

// add enters a connection in the table, and reports whether there was room.
func (t *Transport) add(conn *Conn, dialled bool) bool {
	now := time.Now()
	conn.heardAt.Store(limit.SinceStart(now))
	var added, full bool
	if dialled {
		added = t.table.addOutbound(conn)
		full = !added
	} else {
		mayNotify := func() bool { return t.cfg.Sources.AllowNotice(conn.remote.Addr(), now) }
		added, full = t.table.addInbound(conn, t.unlimited(conn), mayNotify, now)
	}
	if full {
		t.countDropped("too_many_connections")
		t.logFull(conn, now)
	}
	if added {
		t.cfg.Metrics.Connections.Inc()
	}
	return added
}

// logFull says once a minute that connections are being closed for a limit.
func (t *Transport) logFull(conn *Conn, now time.Time) {
	last, at := t.loggedFullAt.Load(), limit.SinceStart(now)
	if (last == 0 || time.Duration(at-last) > time.Minute) && t.loggedFullAt.CompareAndSwap(last, at) {
		t.cfg.Logger.Warn("too many SIP connections; some are closed or refused", "latest", conn.remote,
			"limit", t.table.maxInbound, "unauthenticated_from_one_address", t.table.maxPerSource)
	}
}

func (t *Transport) remove(conn *Conn) {
	t.table.remove(conn)
	t.cfg.Metrics.Connections.Dec()
	t.handler.Closed(t.flowOf(conn))
}

// MarkAuthenticated frees a flow's connection from the limits on those on which nobody has authenticated.
func (t *Transport) MarkAuthenticated(flow *model.Flow) {
	if flow.Connection != 0 {
		t.table.markAuthenticated(flow.Connection)
	}
}

// CloseIdle closes the connections of slow senders, and those that have long been silent.
func (t *Transport) CloseIdle(now time.Time) {
	t.table.each(func(conn *Conn) {
		begun, silence := conn.partialSince.Load(), conn.Silence(now)
		switch {
		case begun != 0 && time.Duration(limit.SinceStart(now)-begun) > messageTimeout:
			t.countDropped("slow_sender")
			conn.Abort()
		case silence > authenticatedIdleTimeout,
			conn.unauthenticated != nil && silence > unauthenticatedIdleTimeout,
			conn.overLimit != nil && silence > messageTimeout:
			conn.Abort()
		}
	})
}

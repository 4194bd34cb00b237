package sip

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
)

const (
	maxConnections = 20000
	// maxSiteConnections counts those of one source on which nobody has authenticated.
	maxSiteConnections = 256
	// maxUnwelcome counts those past these limits that are kept for one request, to be told why.
	maxUnwelcome = 64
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
	heardAt   atomic.Int64 // Of the last whole message or ping, by sinceStart.
	begunAt   atomic.Int64 // Of a message that is not whole yet, or 0.
	stranger  bool         // It counts against its source. The transport's lock guards this.
	unwelcome *refusal     // The answer to its first request, after which it is closed.

	// Only the connection's reader touches these.
	framer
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

// add gives a connection its number, unless there are too many.
func (t *transport) add(conn *connection, dialled bool) bool {
	site := siteOf(conn.remote.Addr())
	conn.stranger = !dialled && !t.edge.unlimited(conn)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case conn.stranger && t.bySite[site] >= maxSiteConnections:
		conn.unwelcome = unavailable(fmt.Sprintf("this address has %d connections on which nobody has authenticated", maxSiteConnections))
	case len(t.connections)-t.unwelcome >= maxConnections && !t.evictStranger():
		conn.unwelcome = unavailable(fmt.Sprintf("this node has %d connections", maxConnections))
	}
	if l := t.edge.limits; conn.unwelcome != nil {
		t.edge.metrics.dropped.WithLabelValues("too_many_connections").Inc()
		if dialled || t.unwelcome >= maxUnwelcome || !l.notices.take(maphash.Comparable(l.seed, site), noticeRate, 1, time.Now()) {
			return false
		}
		conn.stranger = false
		t.unwelcome++
	}
	t.opened++
	conn.id = t.opened
	conn.heardAt.Store(sinceStart(time.Now()))
	t.connections[conn.id] = conn
	if conn.stranger {
		t.bySite[site]++
	}
	t.edge.metrics.connections.Inc()
	return true
}

// evictStranger makes room, so that those who never authenticate cannot keep a full node to themselves.
func (t *transport) evictStranger() bool {
	if len(t.bySite) == 0 {
		return false
	}
	for _, conn := range t.connections {
		if conn.stranger {
			t.discount(conn)
			conn.abort()
			break
		}
	}
	return true
}

func (t *transport) discount(conn *connection) {
	if conn == nil || !conn.stranger {
		return
	}
	conn.stranger = false
	site := siteOf(conn.remote.Addr())
	if t.bySite[site]--; t.bySite[site] == 0 {
		delete(t.bySite, site)
	}
}

func (t *transport) trust(flow *model.Flow) {
	if flow.Connection != 0 {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.discount(t.connections[flow.Connection])
	}
}

func (t *transport) remove(conn *connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.discount(conn)
	if conn.unwelcome != nil {
		t.unwelcome--
	}
	delete(t.connections, conn.id)
	t.edge.metrics.connections.Dec()
}

// sweep closes the connections of slow senders, and those that have long been silent.
func (t *transport) sweep(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, conn := range t.connections {
		begun, silence := conn.begunAt.Load(), conn.silence(now)
		switch {
		case begun != 0 && time.Duration(sinceStart(now)-begun) > messageTimeout:
			t.edge.metrics.dropped.WithLabelValues("slow_sender").Inc()
			conn.abort()
		case silence > trustedIdle, conn.stranger && silence > strangerIdle, conn.unwelcome != nil && silence > messageTimeout:
			conn.abort()
		}
	}
}

func (t *transport) connection(id uint64) *connection {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.connections[id]
}

// consume handles the whole frames at the start of data, and returns their length.
func (t *transport) consume(conn *connection, data []byte) (used int) {
	for !conn.garbled {
		frame, kind := conn.next(data[used:])
		used += len(frame)
		switch kind {
		case incomplete:
			if len(bytes.TrimLeft(data[used:], "\r\n")) > 0 {
				conn.begunAt.CompareAndSwap(0, sinceStart(time.Now()))
			}
			return used
		case ping, whole:
			conn.heardAt.Store(sinceStart(time.Now()))
			conn.begunAt.Store(0)
			t.take(conn, frame, kind)
		case unframeable:
			t.hangUp(conn, frame, malformed("a message on a connection needs one valid Content-Length"))
		case oversized:
			t.hangUp(conn, frame, &refusal{status: 513, cause: fmt.Sprintf("a message has at most %d bytes", maxMessage)})
		case padding:
		}
	}
	return len(data)
}

func (t *transport) take(conn *connection, frame []byte, kind frameKind) {
	switch {
	case conn.unwelcome != nil:
		t.dismiss(conn, frame, conn.unwelcome)
	case !t.affords(conn, frame):
	case kind == ping:
		_ = conn.write([]byte("\r\n")) // RFC 5626 3.5.1. A failure closes the connection.
	default:
		t.edge.receive(frame, t.flowOf(conn))
	}
}

// hangUp ends a stream that cannot be read any further.
func (t *transport) hangUp(conn *connection, head []byte, why *refusal) {
	t.edge.metrics.dropped.WithLabelValues("malformed").Inc()
	t.edge.countMalformed(t.flowOf(conn))
	t.dismiss(conn, head, why)
}

// dismiss closes a connection, and says why if there is a request to say it to.
func (t *transport) dismiss(conn *connection, head []byte, why *refusal) {
	if r, _ := parse(head, t.flowOf(conn)); r != nil && answerable(r.Message) {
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

package sip

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
)

// connection is a TCP or TLS connection, whoever opened it.
type connection struct {
	pipe
	id      uint64
	remote  netip.AddrPort
	secure  bool
	partner string
	heardAt atomic.Int64 // Of the last whole message or ping, by sinceStart.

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
func (t *transport) add(conn *connection) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.connections) >= maxConnections {
		t.edge.metrics.dropped.WithLabelValues("too_many_connections").Inc()
		return false
	}
	t.opened++
	conn.id = t.opened
	conn.heardAt.Store(sinceStart(time.Now()))
	t.connections[conn.id] = conn
	t.edge.metrics.connections.Inc()
	return true
}

func (t *transport) remove(conn *connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.connections, conn.id)
	t.edge.metrics.connections.Dec()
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
			return used
		case ping:
			conn.heardAt.Store(sinceStart(time.Now()))
			_ = conn.write([]byte("\r\n")) // RFC 5626 3.5.1. A failure closes the connection.
		case whole:
			conn.heardAt.Store(sinceStart(time.Now()))
			t.edge.receive(frame, t.flowOf(conn))
		case unframeable:
			t.hangUp(conn, frame, malformed("a message on a connection needs one valid Content-Length"))
		case oversized:
			t.hangUp(conn, frame, &refusal{status: 513, cause: fmt.Sprintf("a message has at most %d bytes", maxMessage)})
		case padding:
		}
	}
	return len(data)
}

// hangUp says why a stream cannot be read any further, if there is a request to say it to.
func (t *transport) hangUp(conn *connection, head []byte, why *refusal) {
	flow := t.flowOf(conn)
	t.edge.metrics.dropped.WithLabelValues("malformed").Inc()
	t.edge.countNonsense(flow)
	if r, _ := parse(head, flow); r != nil && r.Status == 0 && r.Method != ack {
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

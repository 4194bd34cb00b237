package transport

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"time"
)

// Some connections are not on gnet's loops: those of TLS, which gnet lacks, and the TCP connections that we open.
// Each has a goroutine that reads, and one that writes while there is something to write.

const (
	sendTimeout = 30 * time.Second
	// readSize is the buffer that an idle connection holds. Most messages fit.
	readSize = 2048
)

// AddOutbound enters a connection that the caller has dialled, and must pass to Serve. If there are too many, it closes it and returns nil.
func (t *Transport) AddOutbound(stream net.Conn) *Conn { return t.addStream(stream, true) }

// addStream enters a connection in the table, or else closes it and returns nil.
// An incoming one is entered before its handshake, because it takes a descriptor from the start.
func (t *Transport) addStream(stream net.Conn, dialled bool) *Conn {
	_, secure := stream.(*tls.Conn)
	conn := &Conn{writer: &queuedWriter{Conn: stream}, remote: remoteOf(stream), floating: t.floatingOf(stream), secure: secure}
	if !t.add(conn, dialled) {
		conn.Abort()
		return nil
	}
	return conn
}

// Serve reads a connection until it or ctx ends.
func (t *Transport) Serve(ctx context.Context, conn *Conn, stream net.Conn) {
	defer t.remove(conn)
	defer conn.CloseAfterWrites()
	defer context.AfterFunc(ctx, conn.Abort)()
	small := make([]byte, 0, readSize)
	for unread := small; !conn.malformed; {
		unread = slices.Grow(unread, 1)
		n, err := stream.Read(unread[len(unread):cap(unread)])
		unread = unread[:len(unread)+n]
		if used := t.consume(conn, unread); used == len(unread) {
			unread = small
		} else if used > 0 {
			unread = unread[:copy(unread, unread[used:])]
		}
		if err != nil {
			return
		}
	}
}

// queuedWriter queues for a connection whose Write blocks.
type queuedWriter struct {
	net.Conn

	mu               sync.Mutex
	unsent           []byte
	writing, closing bool
}

func (w *queuedWriter) Write(data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.unsent) > maxUnsent {
		w.closing = true
		w.Abort()
	}
	if w.closing {
		return ErrNoConnection
	}
	w.unsent = append(w.unsent, data...)
	w.startFlush()
	return nil
}

func (w *queuedWriter) CloseAfterWrites() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closing = true
	w.startFlush()
}

func (w *queuedWriter) Abort() {
	if secure, ok := w.Conn.(*tls.Conn); ok {
		secure.NetConn().Close() // Its own Close writes, and so may block.
	} else {
		w.Close()
	}
}

func (w *queuedWriter) startFlush() {
	if !w.writing {
		w.writing = true
		go w.flush()
	}
}

func (w *queuedWriter) flush() {
	for {
		w.mu.Lock()
		data, closing := w.unsent, w.closing
		w.unsent, w.writing = nil, len(data) > 0
		w.mu.Unlock()
		if len(data) == 0 {
			if closing {
				w.Close()
			}
			return
		}
		_ = w.SetWriteDeadline(time.Now().Add(sendTimeout)) // If that fails, so does the write.
		if _, err := w.Conn.Write(data); err != nil {
			w.Abort()
		}
	}
}

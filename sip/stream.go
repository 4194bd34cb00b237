package sip

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"time"
)

// Connections that are not on gnet's loops: TLS, which gnet lacks, and the TCP that we open.
// Each has a goroutine that reads, and one that writes while there is something to write.

const (
	sendTimeout = 30 * time.Second
	// readSize is what an idle connection holds. Most messages fit.
	readSize = 2048
)

// adopt lists a connection before its handshake, which counts against the limits too. It closes one that is too many.
func (t *transport) adopt(stream net.Conn, dialled bool) *connection {
	_, secure := stream.(*tls.Conn)
	conn := &connection{pipe: &queuedPipe{Conn: stream}, remote: remoteOf(stream), secure: secure}
	if !t.add(conn, dialled) {
		conn.abort()
		return nil
	}
	return conn
}

// read serves a connection until it or ctx ends.
func (t *transport) read(ctx context.Context, conn *connection, stream net.Conn) {
	defer t.remove(conn)
	defer conn.finish()
	defer context.AfterFunc(ctx, conn.abort)()
	small := make([]byte, 0, readSize)
	for unread := small; !conn.garbled; {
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

// queuedPipe queues for a connection whose Write blocks.
type queuedPipe struct {
	net.Conn

	mu               sync.Mutex
	unsent           []byte
	writing, closing bool
}

func (p *queuedPipe) write(data []byte) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.unsent) > maxUnsent {
		p.closing = true
		p.abort()
	}
	if p.closing {
		return errNoConnection
	}
	p.unsent = append(p.unsent, data...)
	p.wake()
	return nil
}

func (p *queuedPipe) finish() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closing = true
	p.wake()
}

func (p *queuedPipe) abort() {
	if secure, ok := p.Conn.(*tls.Conn); ok {
		secure.NetConn().Close() // Its own Close writes, and so may block.
	} else {
		p.Close()
	}
}

func (p *queuedPipe) wake() {
	if !p.writing {
		p.writing = true
		go p.flush()
	}
}

func (p *queuedPipe) flush() {
	for {
		p.mu.Lock()
		data, closing := p.unsent, p.closing
		p.unsent, p.writing = nil, len(data) > 0
		p.mu.Unlock()
		if len(data) == 0 {
			if closing {
				p.Close()
			}
			return
		}
		_ = p.SetWriteDeadline(time.Now().Add(sendTimeout)) // If that fails, so does the write.
		if _, err := p.Write(data); err != nil {
			p.abort()
		}
	}
}

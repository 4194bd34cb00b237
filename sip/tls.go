package sip

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"holdfast/internal/dscp"
)

// gnet has no TLS, so these connections have a goroutine that reads, and one that writes while there is something to write.

const (
	handshakeTimeout = 10 * time.Second
	sendTimeout      = 30 * time.Second
	// readSize is what an idle connection holds. Most messages fit.
	readSize = 2048
)

func (t *transport) listenTLS() (err error) {
	cfg := &t.edge.cfg
	if !cfg.TLS.IsValid() {
		return nil
	}
	listen := net.ListenConfig{KeepAlive: time.Minute, Control: dscp.Control(cfg.TLS.Addr(), cfg.DSCP)}
	if t.secure, err = listen.Listen(t.edge.ctx, "tcp", cfg.TLS.String()); err != nil {
		return fmt.Errorf("SIP over TLS: %w", err)
	}
	return nil
}

func (t *transport) closeTLS() {
	if t.secure != nil {
		t.secure.Close()
	}
}

func (t *transport) acceptTLS() {
	e := t.edge
	config := &tls.Config{
		MinVersion: tls.VersionTLS12,
		// A radio needs none, and one that is no partner's proves nothing, and does no harm.
		ClientAuth:     tls.RequestClientCert,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return e.cfg.Certificate(), nil },
	}
	for {
		raw, err := t.secure.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // Out of file descriptors, most likely.
			e.cfg.Logger.Warn("cannot accept a TLS connection", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		if !e.affordsHandshake(remoteOf(raw)) {
			raw.Close()
			continue
		}
		stream := tls.Server(raw, config)
		if conn := t.adopt(stream, false); conn != nil {
			e.workers.Go(func() { t.handshake(conn, stream) })
		}
	}
}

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

// handshake leaves the reading to a new goroutine, because the handshake has grown this one's stack.
func (t *transport) handshake(conn *connection, stream *tls.Conn) {
	e := t.edge
	ctx, cancel := context.WithTimeout(e.ctx, handshakeTimeout)
	defer cancel()
	if err := stream.HandshakeContext(ctx); err != nil {
		e.metrics.dropped.WithLabelValues("tls_handshake").Inc()
		e.cfg.Logger.Debug("a TLS handshake failed", "from", conn.remote, "error", err)
		conn.abort()
		t.remove(conn)
		return
	}
	if partner := e.trunks.recognise(stream.ConnectionState().PeerCertificates); partner != nil && conn.unwelcome == nil {
		t.trust(t.flowOf(conn))
		e.workers.Go(func() { partner.serve(partner.join(conn, false), stream) })
	} else {
		e.workers.Go(func() { t.read(e.ctx, conn, stream) })
	}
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

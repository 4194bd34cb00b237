package sip

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"holdfast/internal/platform/dscp"
)

const handshakeTimeout = 10 * time.Second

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

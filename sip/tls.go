package sip

import (
	"context"
	"crypto/tls"
	"fmt"
	"time"
)

const handshakeTimeout = 10 * time.Second

// connectionKey finds the connection in the context of its handshake.
type connectionKey struct{}

func (t *transport) listenTLS() (err error) {
	cfg := &t.edge.cfg
	if !cfg.TLS.IsValid() {
		return nil
	}
	t.secure, err = t.listenStream(cfg.TLS)
	if err != nil {
		return fmt.Errorf("SIP over TLS: %w", err)
	}
	return nil
}

func (t *transport) acceptTLS() {
	e := t.edge
	config := &tls.Config{
		MinVersion: tls.VersionTLS12,
		// A radio needs none, and one that is no partner's proves nothing, and does no harm.
		ClientAuth:     tls.RequestClientCert,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return e.cfg.Certificate(), nil },
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			hello.Context().Value(connectionKey{}).(*connection).spoke.Store(true)
			return nil, nil
		},
	}
	for {
		raw, err := t.secure.Accept()
		if err != nil {
			return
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
	ctx, cancel := context.WithTimeout(context.WithValue(e.ctx, connectionKey{}, conn), handshakeTimeout)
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

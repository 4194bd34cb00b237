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
		stream := tls.Server(raw, config)
		var conn *connection
		e.guard.Run("accepting a connection", func() {
			if e.affordsHandshake(remoteOf(raw)) {
				conn = t.adopt(stream, false)
			}
		})
		if conn == nil {
			raw.Close()
			continue
		}
		e.workers.Go(func() {
			reading := false
			e.guard.Run("shaking hands", func() { reading = t.handshake(conn, stream) })
			if !reading {
				conn.abort()
				t.remove(conn)
			}
		})
	}
}

// handshake reports whether it succeeded. It leaves the reading to a new goroutine, because the handshake has grown this one's stack.
func (t *transport) handshake(conn *connection, stream *tls.Conn) bool {
	e := t.edge
	ctx, cancel := context.WithTimeout(context.WithValue(e.ctx, connectionKey{}, conn), handshakeTimeout)
	defer cancel()
	if err := stream.HandshakeContext(ctx); err != nil {
		e.metrics.dropped.WithLabelValues("tls_handshake").Inc()
		e.cfg.Logger.Debug("a TLS handshake failed", "from", conn.remote, "error", err)
		return false
	}
	if partner := e.trunks.recognise(stream.ConnectionState().PeerCertificates); partner != nil && conn.unwelcome == nil {
		t.trust(t.flowOf(conn))
		line := partner.join(conn, false)
		e.workers.Go(func() { partner.run(func() { partner.serve(line, stream) }) })
	} else {
		e.workers.Go(func() { t.read(e.ctx, conn, stream) })
	}
	return true
}

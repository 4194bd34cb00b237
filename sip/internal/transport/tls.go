package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/netip"
	"time"
)

const handshakeTimeout = 10 * time.Second

// connectionKey finds the connection in the context of its handshake.
type connectionKey struct{}

func (t *Transport) listenTLS(l *listeners, host netip.Addr) (err error) {
	cfg := &t.cfg
	if !cfg.TLS.IsValid() {
		return nil
	}
	l.secure, err = t.listenStream(netip.AddrPortFrom(host, cfg.TLS.Port()))
	if err != nil {
		return fmt.Errorf("SIP over TLS: %w", err)
	}
	return nil
}

func (t *Transport) acceptTLS(l *listeners) {
	config := &tls.Config{
		MinVersion: tls.VersionTLS12,
		// Only a partner needs a certificate. Any other is ignored, so it need not be verified here.
		ClientAuth:     tls.RequestClientCert,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return t.cfg.Certificate(), nil },
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			hello.Context().Value(connectionKey{}).(*Conn).hasSent.Store(true)
			return nil, nil
		},
	}
	for {
		raw, err := l.secure.Accept()
		if err != nil {
			return
		}
		stream := tls.Server(raw, config)
		var conn *Conn
		t.cfg.Guard.Run("accepting a connection", func() {
			if t.allowHandshake(remoteOf(raw)) {
				conn = t.addStream(stream, false)
			}
		})
		if conn == nil {
			raw.Close()
			continue
		}
		t.readers.Go(func() {
			reading := false
			t.cfg.Guard.Run("shaking hands", func() { reading = t.handshake(conn, stream) })
			if !reading {
				conn.Abort()
				t.remove(conn)
			}
		})
	}
}

// handshake reports whether it succeeded.
// It leaves the reading to a new goroutine, because the handshake has grown this one's stack.
func (t *Transport) handshake(conn *Conn, stream *tls.Conn) bool {
	ctx, cancel := context.WithTimeout(context.WithValue(t.ctx, connectionKey{}, conn), handshakeTimeout)
	defer cancel()
	if err := stream.HandshakeContext(ctx); err != nil {
		t.countDropped("tls_handshake")
		t.cfg.Logger.Debug("a TLS handshake failed", "from", conn.remote, "error", err)
		return false
	}
	if conn.overLimit != nil || !t.cfg.ClaimTLS(conn, stream) {
		t.readers.Go(func() { t.Serve(t.ctx, conn, stream) })
	}
	return true
}

package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"time"

	"holdfast/sip/internal/transport"
)

// The connection that we open to an address. It is opened when there is something to send, and the probes keep it open.

const (
	dialTimeout = 1500 * time.Millisecond // Within the time that a probe has.
	maxQueued   = 1024                    // Messages that wait for one connection to open.
)

var errNoCertificate = errors.New("this node has no --tls-cert, so it cannot use a tls address")

// queued is a message that waits for the connection.
type queued struct {
	data   []byte
	failed func(error)
}

func (a *address) write(m queued) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.conn != nil && a.conn.Write(m.data) == nil {
		return nil
	}
	if len(a.queued) == maxQueued {
		return a.unreachable(errors.New("too many messages wait for its connection"))
	}
	a.conn, a.queued = nil, append(a.queued, m)
	if len(a.queued) == 1 {
		go a.cfg.Guard.Run("connecting to a gateway", a.connect)
	}
	return nil
}

// connect opens the connection, and reads it until it closes.
func (a *address) connect() {
	var conn *transport.Conn
	stream, err := a.dial()
	if err == nil {
		conn, err = a.add(stream)
	}
	for _, m := range a.flush(conn) {
		m.failed(err)
	}
	if conn != nil {
		a.cfg.Sockets.Serve(a.gateway.ctx, conn, stream) // From then on its Write fails, and so another is opened.
	}
}

func (a *address) add(stream net.Conn) (*transport.Conn, error) {
	conn := a.cfg.Sockets.AddOutbound(stream)
	if conn == nil {
		return nil, errors.New("this node has too many connections")
	}
	conn.Gateway = a.gateway.Name
	return conn, nil
}

// flush sends what has waited for a connection. For nil it returns that instead.
func (a *address) flush(conn *transport.Conn) (unsent []queued) {
	a.mu.Lock()
	defer a.mu.Unlock()
	waiting := a.queued
	a.conn, a.queued = conn, nil
	if conn == nil {
		return waiting
	}
	for _, m := range waiting {
		_ = conn.Write(m.data) // It has only just opened.
	}
	return nil
}

// disconnect gives up the connection. If its far end has died without a word, it would swallow messages for minutes.
func (a *address) disconnect() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.conn != nil {
		a.conn.Abort()
		a.conn = nil
	}
}

func (a *address) dial() (net.Conn, error) {
	ctx, cancel := context.WithTimeout(a.gateway.ctx, dialTimeout)
	defer cancel()
	switch {
	case a.Transport != "TLS":
		return a.cfg.Sockets.Dialer().DialContext(ctx, "tcp", a.HostPort)
	case !a.cfg.TLS.IsValid():
		return nil, errNoCertificate
	}
	dialer := tls.Dialer{
		NetDialer: a.cfg.Sockets.Dialer(),
		Config: &tls.Config{
			MinVersion: tls.VersionTLS12, ServerName: a.certifiedName(), RootCAs: a.authorities(),
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return a.cfg.Certificate(), nil },
		},
	}
	return dialer.DialContext(ctx, "tcp", a.HostPort)
}

func (a *address) certifiedName() string {
	if a.gateway.Domain != "" {
		return a.gateway.Domain
	}
	return a.AddrPort().Addr().String()
}

func (a *address) authorities() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(a.gateway.Ca)
	return pool
}

// verify checks the certificate on a connection that the gateway has opened.
func (a *address) verify(state tls.ConnectionState) error {
	chain := state.PeerCertificates
	if len(chain) == 0 {
		return errors.New("no certificate")
	}
	// A gateway has one certificate for both ends, which many authorities mark for servers only.
	options := x509.VerifyOptions{
		DNSName: a.certifiedName(), Roots: a.authorities(), Intermediates: x509.NewCertPool(),
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, c := range chain[1:] {
		options.Intermediates.AddCert(c)
	}
	_, err := chain[0].Verify(options)
	return err
}

package sip

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/sip/internal/wire"
)

// The connections of a trunk: dialling them, and finding them dead.

const (
	// A connection with a partner is probed after probeIdle of silence, and closed if that goes on for probeTimeout.
	probeIdle    = time.Second
	probeTimeout = 1500 * time.Millisecond
	dialTimeout  = 2 * time.Second
	// An address is dialled again after redialIdle, or after redialPause if a message is waiting.
	redialIdle  = 2 * time.Second
	redialPause = 100 * time.Millisecond
)

// trunkAddress is one of a partner's addresses.
type trunkAddress struct {
	address  string
	wanted   wake.Signal
	up       *trunkConnection
	failure  string // Why the last try failed, and when.
	failedAt time.Time
}

// trunkConnection is a connection with a partner.
type trunkConnection struct {
	*connection
	probeID  string
	probes   uint32
	probedAt time.Time
	failure  string        // Why we closed it.
	accepted chan struct{} // Closed when a probe has shown that the partner will serve us.
}

// maintain keeps a connection to one address, for as long as the trunk lasts.
func (t *trunk) maintain(w *trunkAddress) {
	logger := t.sockets.edge.cfg.Logger.With("partner", t.partner.Domain, "address", w.address)
	for known := ""; ; {
		wasUp, cause, err := t.use(w)
		if t.ctx.Err() != nil {
			return
		}
		t.count(cause)
		if wasUp || cause != known {
			logger.Warn("a partner's address has failed", "cause", cause, "error", err)
		}
		known = cause
		wait := time.Duration(0)
		if !wasUp { // A connection that was lost says little: only a new try does.
			t.mu.Lock()
			w.failure, w.failedAt, wait = cause, time.Now(), redialIdle
			t.mu.Unlock()
		}
		time.Sleep(redialPause)
		select {
		case <-t.ctx.Done():
			return
		case <-w.wanted:
		case <-time.After(wait):
		}
	}
}

// use dials, and returns when the connection has failed.
func (t *trunk) use(w *trunkAddress) (wasUp bool, cause string, _ error) {
	stream, err := t.dial(w.address)
	if err != nil {
		return false, causeOf(err), err
	}
	conn := t.sockets.adopt(stream, true)
	if conn == nil {
		return false, down, errors.New("this node has too many connections")
	}
	line, ended := t.join(conn, true), make(chan struct{})
	go func() {
		defer close(ended)
		t.run(func() { t.serve(line, stream) })
	}()
	select {
	case <-line.accepted:
		wasUp = true
		gauge := t.sockets.edge.metrics.partnersUp.WithLabelValues(t.partner.Domain)
		t.markUp(w, line)
		gauge.Inc()
		<-ended
		gauge.Dec()
	case <-ended:
	}
	if line.garbled {
		line.failure = garbled
	}
	return wasUp, cmp.Or(line.failure, down), errors.New("the connection closed, or its probe failed")
}

// markUp makes a connection the one for its address, unless it has closed meanwhile, and sends what has waited for one.
func (t *trunk) markUp(w *trunkAddress, line *trunkConnection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.connections[line.id] != nil {
		w.up = line
		t.redispatch(nil)
	}
}

func causeOf(err error) string {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	timeout, _ := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, errUntrusted):
		return untrusted
	case notTLS:
		return garbled
	case timeout != nil && timeout.Timeout():
		return slow
	}
	return down
}

func (t *trunk) dial(address string) (*tls.Conn, error) {
	cfg := &t.sockets.edge.cfg
	if !cfg.TLS.IsValid() {
		return nil, fmt.Errorf("%w: this node has no --tls-cert", errUntrusted)
	}
	dialer := tls.Dialer{
		NetDialer: t.sockets.dialer(),
		Config: &tls.Config{
			MinVersion: tls.VersionTLS12, ServerName: t.partner.Domain,
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cfg.Certificate(), nil },
			InsecureSkipVerify:   true, // VerifyConnection does it, by SIP's rules for names.
			VerifyConnection:     func(s tls.ConnectionState) error { return t.verify(s.PeerCertificates) },
		},
	}
	var last error
	host, digits, err := net.SplitHostPort(address)
	if err != nil {
		host = address
	}
	port, _ := wire.LeadingNumber(digits)
	for _, target := range locate(t.ctx, cfg.Resolver, host, uint16(port), "TLS") {
		ctx, cancel := context.WithTimeout(t.ctx, dialTimeout)
		conn, err := dialer.DialContext(ctx, "tcp", target.String())
		cancel()
		last = err
		if err == nil {
			return conn.(*tls.Conn), nil
		}
	}
	return nil, last
}

// join marks a connection as the partner's.
func (t *trunk) join(conn *connection, dialled bool) *trunkConnection {
	conn.partner = t.partner.Domain
	line := &trunkConnection{connection: conn, probeID: rand.Text(), accepted: make(chan struct{})}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.connections[conn.id] = line
	if dialled {
		t.probe(line, time.Now())
	} else { // The partner has chosen it, and has the first word.
		close(line.accepted)
		line.probedAt = processStart
	}
	return line
}

// serve reads a connection until it ends, and then sends again whatever it may have lost.
func (t *trunk) serve(line *trunkConnection, stream *tls.Conn) {
	t.sockets.read(t.ctx, line.connection, stream)
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.connections, line.id)
	for _, w := range t.addresses {
		if w.up == line {
			w.up = nil
		}
	}
	t.redispatch(line)
}

// check times the probe from when it was sent, so that a pause of our own does not count against the partner.
func (t *trunk) check(line *trunkConnection, now time.Time) {
	silence, waited := line.silence(now), now.Sub(line.probedAt)
	switch {
	case waited > probeTimeout && (silence > waited || !line.serves()):
		line.fail(slow)
	case silence > probeIdle && silence < waited:
		t.probe(line, now)
	}
}

func (t *trunk) probe(line *trunkConnection, now time.Time) {
	line.probes++
	line.probedAt = now
	d := &model.Dialog{
		Id: line.id, CallId: line.probeID, Target: "sip:" + t.partner.Domain, Flow: &model.Flow{Tls: true},
		Local: "<" + t.identity + ">;tag=probe", Remote: "<sip:" + t.partner.Domain + ">",
	}
	cfg := &t.sockets.edge.cfg
	address := netip.AddrPortFrom(cmp.Or(cfg.Advertised, cfg.TLS.Addr()), cfg.TLS.Port())
	_ = line.write(wire.StartRequest(d, wire.OPTIONS, line.probes, wire.ViaOf(d, address.String(), wire.OPTIONS, line.probes)).End())
}

// judge takes any answer to a probe as a sign of life, but for those that a call would get too.
func (c *trunkConnection) judge(status uint32) {
	switch {
	case status == 401, status == 403, status == 407:
		c.fail(untrusted)
	case status == 503:
		c.fail(down)
	case !c.serves():
		close(c.accepted)
	}
}

func (c *trunkConnection) serves() bool {
	select {
	case <-c.accepted:
		return true
	default:
		return false
	}
}

func (c *trunkConnection) fail(cause string) {
	c.failure = cmp.Or(c.failure, cause)
	c.abort()
}

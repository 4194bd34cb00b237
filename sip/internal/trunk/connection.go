package trunk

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
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/transport"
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

// address is one of a partner's addresses.
type address struct {
	address  string
	wanted   wake.Signal
	up       *connection
	failure  string // Why the last try failed, and when.
	failedAt time.Time
}

// connection is a connection with a partner.
type connection struct {
	*transport.Conn
	probeID  string
	probes   uint32
	probedAt time.Time
	failure  string        // Why we closed it.
	accepted chan struct{} // Closed when a probe has shown that the partner will serve us.
}

// maintain keeps a connection to one address, for as long as the trunk lasts.
func (t *trunk) maintain(a *address) {
	logger := t.cfg.Logger.With("partner", t.partner.Domain, "address", a.address)
	for known := ""; ; {
		wasUp, cause, err := t.dialAndServe(a)
		if t.ctx.Err() != nil {
			return
		}
		t.countFailure(cause)
		if wasUp || cause != known {
			logger.Warn("a partner's address has failed", "cause", cause, "error", err)
		}
		known = cause
		wait := time.Duration(0)
		if !wasUp { // A lost connection does not show that the address is down. Only a failed dial does.
			t.mu.Lock()
			a.failure, a.failedAt, wait = cause, time.Now(), redialIdle
			t.mu.Unlock()
		}
		time.Sleep(redialPause)
		select {
		case <-t.ctx.Done():
			return
		case <-a.wanted:
		case <-time.After(wait):
		}
	}
}

// dialAndServe dials, and returns when the connection has failed.
func (t *trunk) dialAndServe(a *address) (wasUp bool, cause string, _ error) {
	stream, err := t.dial(a.address)
	if err != nil {
		return false, causeOf(err), err
	}
	conn := t.cfg.Sockets.AddOutbound(stream)
	if conn == nil {
		return false, metrics.PartnerDown, errors.New("this node has too many connections")
	}
	c := t.addConnection(conn, true)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		t.run(func() { t.serve(c, stream) })
	}()
	select {
	case <-c.accepted:
		wasUp = true
		gauge := t.cfg.Metrics.PartnersUp.WithLabelValues(t.partner.Domain)
		t.markUp(a, c)
		gauge.Inc()
		<-ended
		gauge.Dec()
	case <-ended:
	}
	if c.Malformed() {
		c.failure = metrics.PartnerMalformed
	}
	return wasUp, cmp.Or(c.failure, metrics.PartnerDown), errors.New("the connection closed, or its probe failed")
}

// markUp makes a connection the one for its address, unless it has closed meanwhile, and sends what has waited for one.
func (t *trunk) markUp(a *address, c *connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.connections[c.ID] != nil {
		a.up = c
		t.redispatch(nil)
	}
}

func causeOf(err error) string {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	timeout, _ := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, errUntrusted):
		return metrics.PartnerUntrusted
	case notTLS:
		return metrics.PartnerMalformed
	case timeout != nil && timeout.Timeout():
		return metrics.PartnerSlow
	}
	return metrics.PartnerDown
}

func (t *trunk) dial(address string) (*tls.Conn, error) {
	cfg := t.cfg
	if !cfg.TLS.IsValid() {
		return nil, fmt.Errorf("%w: this node has no --tls-cert", errUntrusted)
	}
	dialer := tls.Dialer{
		NetDialer: t.cfg.Sockets.Dialer(),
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
	for _, target := range transport.Locate(t.ctx, cfg.Resolver, host, uint16(port), "TLS") {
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

// addConnection marks a connection as the partner's.
func (t *trunk) addConnection(conn *transport.Conn, dialled bool) *connection {
	conn.Partner = t.partner.Domain
	c := &connection{Conn: conn, probeID: rand.Text(), accepted: make(chan struct{})}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.connections[conn.ID] = c
	if dialled {
		t.probe(c, time.Now())
	} else { // The partner opened it, and so is willing to use it.
		close(c.accepted)
	}
	return c
}

// serve reads a connection until it ends, and then sends again whatever it may have lost.
func (t *trunk) serve(c *connection, stream *tls.Conn) {
	t.cfg.Sockets.Serve(t.ctx, c.Conn, stream)
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.connections, c.ID)
	for _, a := range t.addresses {
		if a.up == c {
			a.up = nil
		}
	}
	t.redispatch(c)
}

// checkLiveness times the probe from when it was sent, so that a pause of our own does not count against the partner.
func (t *trunk) checkLiveness(c *connection, now time.Time) {
	silence, waited := c.Silence(now), now.Sub(c.probedAt)
	switch {
	case waited > probeTimeout && (silence > waited || !c.isAccepted()):
		c.fail(metrics.PartnerSlow)
	case silence > probeIdle && silence < waited:
		t.probe(c, now)
	}
}

func (t *trunk) probe(c *connection, now time.Time) {
	c.probes++
	c.probedAt = now
	d := &model.Dialog{
		Id: c.ID, CallId: c.probeID, Target: "sip:" + t.partner.Domain, Flow: &model.Flow{Tls: true},
		Local: "<" + t.identity + ">;tag=probe", Remote: "<sip:" + t.partner.Domain + ">",
	}
	cfg := t.cfg
	address := netip.AddrPortFrom(cmp.Or(cfg.Advertised, cfg.TLS.Addr()), cfg.TLS.Port())
	via := wire.ViaOf(d, address.String(), wire.OPTIONS, c.probes)
	_ = c.Write(wire.StartRequest(d, wire.OPTIONS, c.probes, via).End()) // If it fails, the connection is closing anyway.
}

// onProbeResponse takes any answer to a probe as a sign of life, except a refusal that a call would get too.
func (c *connection) onProbeResponse(status uint32) {
	switch {
	case status == 401, status == 403, status == 407:
		c.fail(metrics.PartnerUntrusted)
	case status == 503:
		c.fail(metrics.PartnerDown)
	case !c.isAccepted():
		close(c.accepted)
	}
}

func (c *connection) isAccepted() bool {
	select {
	case <-c.accepted:
		return true
	default:
		return false
	}
}

func (c *connection) fail(cause string) {
	c.failure = cmp.Or(c.failure, cause)
	c.Abort()
}

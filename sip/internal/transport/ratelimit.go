package transport

import (
	"net/netip"
	"time"

	"holdfast/sip/internal/wire"
)

// Each message is charged to its source before any work is spent on it.

// unlimited reports whether a peer speaks for so many users that no limit for one source can fit it.
func (t *Transport) unlimited(conn *Conn) bool {
	host := conn.remote.Addr()
	return conn.Partner != "" || t.cfg.IsExempt(host) || !conn.browser && t.cfg.IsCore(host)
}

// allow reports whether a message is within its source's limits. A few of those that are not get a 503.
func (t *Transport) allow(conn *Conn, data []byte) bool {
	if t.unlimited(conn) {
		return true
	}
	now := time.Now()
	exceeded := t.cfg.Sources.ChargeMessage(conn.remote, len(data), now)
	if exceeded == "" {
		return true
	}
	t.countDropped("rate_limited")
	if t.cfg.Sources.AllowNotice(conn.remote.Addr(), now) {
		t.handler.Reject(data, t.flowOf(conn), wire.Unavailable(exceeded))
	}
	return false
}

// allowHandshake reports whether a TLS handshake is within its source's limit.
func (t *Transport) allowHandshake(remote netip.AddrPort) bool {
	if t.unlimited(&Conn{remote: remote}) || t.cfg.Sources.AllowHandshake(remote.Addr(), time.Now()) {
		return true
	}
	t.countDropped("rate_limited")
	return false
}

func (t *Transport) countDropped(reason string) { t.cfg.Metrics.Dropped.WithLabelValues(reason).Inc() }

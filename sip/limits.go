package sip

import (
	"fmt"
	"hash/maphash"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The limits for each source and each user.

// rate is a number a second, and how many may come at once.
type rate struct{ perSecond, burst int64 }

var (
	// A flow is an address and port, so it is one client; a host may be a NAT with many.
	flowRate = rate{200, 1000}
	hostRate = rate{2000, 4000}
	// A user has this for ordinary requests outside a dialog, and as much again for distress.
	userRate = rate{50, 200}
	// Past a limit, so many requests of a host are told so. To answer all would do a flood's work for it.
	noticeRate = rate{10, 10}
)

const (
	// costUnit is how many bytes count as one more message.
	costUnit = 4096
	// handshakeCost is how many messages a TLS handshake counts as.
	handshakeCost = 10

	maxFailures = 10
	lockTime    = 2 * time.Minute
)

// bucket is a token bucket, kept as the time at which it will be full.
type bucket struct{ fullAt atomic.Int64 }

func (b *bucket) take(r rate, cost int64, now time.Time) bool {
	at, each := sinceStart(now), int64(time.Second)/r.perSecond
	for {
		old := b.fullAt.Load()
		next := max(old, at) + cost*each
		if next > at+r.burst*each {
			return false
		}
		if b.fullAt.CompareAndSwap(old, next) {
			return true
		}
	}
}

// buckets has a fixed size, so that forged sources cannot fill memory. A key has two
// buckets and needs only one, so it suffers only if floods share both of them.
type buckets [2][1 << 14]bucket

func (b *buckets) take(hash uint64, r rate, cost int64, now time.Time) bool {
	const size = uint64(len(b[0]))
	first, second := b[0][hash%size].take(r, cost, now), b[1][hash>>32%size].take(r, cost, now)
	return first || second
}

type limits struct {
	seed                         maphash.Seed
	flows, hosts, users, notices buckets

	mu       sync.Mutex
	proven   recent[netip.AddrPort, bool] // Flows that a user has authenticated on.
	failures recent[uint64, failures]     // By source and claimed identity.
}

type failures struct {
	count int
	at    time.Time
	last  uint64 // To tell a retransmission.
}

func newLimits() *limits {
	l := &limits{seed: maphash.MakeSeed()}
	l.proven.life, l.failures.life = maxRegistration*time.Second, lockTime
	return l
}

// siteOf returns what one party can send from: an IPv4 address, or an IPv6 subnet.
func siteOf(host netip.Addr) netip.Addr {
	if host.Is6() {
		return netip.PrefixFrom(host, 64).Masked().Addr()
	}
	return host
}

// unlimited reports whether a source speaks for so many that no limit for one source can fit it.
func (e *Edge) unlimited(conn *connection) bool {
	host := conn.remote.Addr()
	return conn.partner != "" || contains(e.cfg.Exempt, host) || e.cores.trusts(e.cfg.Directory.System(), host)
}

// affords charges a message to its source, before any work is spent on it.
func (t *transport) affords(conn *connection, data []byte) bool {
	e := t.edge
	if e.unlimited(conn) {
		return true
	}
	l, now, cost := e.limits, time.Now(), int64(1+len(data)/costUnit)
	site := maphash.Comparable(l.seed, siteOf(conn.remote.Addr()))
	what, limit := "address and port", flowRate
	if l.flows.take(maphash.Comparable(l.seed, conn.remote), flowRate, cost, now) {
		// A flood from behind a NAT must not silence those who have proved themselves there.
		what, limit = "address", hostRate
		if l.hosts.take(site, hostRate, cost, now) || l.hasProved(conn.remote) {
			return true
		}
	}
	e.metrics.dropped.WithLabelValues("rate_limited").Inc()
	if l.notices.take(site, noticeRate, 1, now) {
		if r, _ := wire.Parse(data, t.flowOf(conn)); r != nil {
			e.refuse(r.Message, wire.Unavailable(fmt.Sprintf("more than %d messages a second from this %s", limit.perSecond, what)))
		}
	}
	return false
}

// affordsHandshake charges a TLS handshake to its source.
func (e *Edge) affordsHandshake(remote netip.AddrPort) bool {
	l := e.limits
	if e.unlimited(&connection{remote: remote}) || l.hosts.take(maphash.Comparable(l.seed, siteOf(remote.Addr())), hostRate, handshakeCost, time.Now()) {
		return true
	}
	e.metrics.dropped.WithLabelValues("rate_limited").Inc()
	return false
}

func (l *limits) hasProved(remote netip.AddrPort) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, found := l.proven.get(remote)
	return found
}

func (l *limits) prove(flow *model.Flow, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.proven.put(remoteAddress(flow), true, now)
}

func remoteAddress(flow *model.Flow) netip.AddrPort {
	remote, _ := netip.ParseAddrPort(flow.Remote)
	return remote
}

// chargeUser counts a request against its authenticated sender.
func (e *Edge) chargeUser(r *received, urgent bool) *wire.StatusError {
	type account struct {
		user   string
		urgent bool
	}
	l := e.limits
	if contains(e.cfg.Exempt, r.Flow.Host()) || l.users.take(maphash.Comparable(l.seed, account{r.User, urgent}), userRate, 1, time.Now()) {
		return nil
	}
	return wire.Unavailable(fmt.Sprintf("more than %d requests a second from this user", userRate.perSecond))
}

// checkPassword is digests.verify with a lock-out. A failure counts only under a nonce
// that was sent to that host, so nobody can lock a source out by forging its address.
func (e *Edge) checkPassword(r *received, identity, realm string, user *model.User, now time.Time) *wire.StatusError {
	if r.Flow.Core {
		return e.digests.verify(r, realm, user, now)
	}
	type claim struct {
		site     netip.Addr
		identity string
	}
	l := e.limits
	key := maphash.Comparable(l.seed, claim{siteOf(r.Flow.Host()), identity})
	l.mu.Lock()
	defer l.mu.Unlock() // Held throughout, so that guesses in parallel are all counted.
	past, _ := l.failures.get(key)
	left := lockTime - now.Sub(past.at)
	if left <= 0 {
		past = failures{}
	}
	if past.count >= maxFailures {
		return &wire.StatusError{
			Status: 403, Cause: fmt.Sprintf("this identity is locked out at this address after %d wrong passwords", maxFailures),
			Headers: wire.HeaderBuf{}.Add("Retry-After", wire.Number(uint32(left/time.Second)+1)),
		}
	}
	fault := e.digests.verify(r, realm, user, now)
	if fault == nil || fault.Status != 403 {
		return fault
	}
	c, _ := credentialsFor(r, realm)
	if attempt := maphash.Comparable(l.seed, c); attempt != past.last {
		l.failures.put(key, failures{past.count + 1, now, attempt}, now)
		if past.count+1 == maxFailures {
			e.metrics.lockouts.Inc()
			e.cfg.Logger.Warn("locked out after wrong passwords", "identity", identity, "source", r.Flow.Host(), "for", lockTime)
		}
	}
	return fault
}

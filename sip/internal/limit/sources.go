package limit

import (
	"fmt"
	"hash/maphash"
	"net/netip"
	"sync"
	"time"
)

var (
	// FlowRate is for one address and port, which is one client.
	FlowRate = Rate{200, 1000}
	// HostRate is for one address, which may be a NAT with many clients behind it.
	HostRate = Rate{2000, 4000}
	// noticeRate is how many refused requests of a host are told why. To answer them all would do a flood's work for it.
	noticeRate = Rate{10, 10}

	flowExceeded = fmt.Sprintf("more than %d messages a second from this address and port", FlowRate.PerSecond)
	hostExceeded = fmt.Sprintf("more than %d messages a second from this address", HostRate.PerSecond)
)

const (
	// costUnit is how many bytes count as one more message.
	costUnit = 4096
	// handshakeCost is how many messages a TLS handshake counts as.
	handshakeCost = 10
	// authenticationLife is how long a flow counts as authenticated. It is the longest registration.
	authenticationLife = time.Hour
)

// Sources limits what each address, and each address and port, may send. It is safe for concurrent use.
type Sources struct {
	seed                  maphash.Seed
	flows, hosts, notices buckets

	mu            sync.Mutex
	authenticated TTLMap[netip.AddrPort, bool]
}

// NewSources returns limits of which nothing is used yet.
func NewSources() *Sources {
	return &Sources{seed: maphash.MakeSeed(), authenticated: TTLMap[netip.AddrPort, bool]{Life: authenticationLife}}
}

// SourcePrefix returns what one party can send from: an IPv4 address, or an IPv6 subnet.
func SourcePrefix(host netip.Addr) netip.Addr {
	if host.Is6() {
		return netip.PrefixFrom(host, 64).Masked().Addr()
	}
	return host
}

func (s *Sources) hostKey(host netip.Addr) uint64 {
	return maphash.Comparable(s.seed, SourcePrefix(host))
}

// ChargeMessage counts a message of so many bytes. It returns "", or the words for the limit that the message exceeds.
func (s *Sources) ChargeMessage(from netip.AddrPort, size int, now time.Time) (exceeded string) {
	cost := int64(1 + size/costUnit)
	if !s.flows.take(maphash.Comparable(s.seed, from), FlowRate, cost, now) {
		return flowExceeded
	}
	// A flood from behind a NAT must not silence the clients there that have authenticated.
	if !s.hosts.take(s.hostKey(from.Addr()), HostRate, cost, now) && !s.HasAuthenticated(from) {
		return hostExceeded
	}
	return ""
}

// AllowHandshake counts a TLS handshake, and reports whether it is within the host's limit.
func (s *Sources) AllowHandshake(host netip.Addr, now time.Time) bool {
	return s.hosts.take(s.hostKey(host), HostRate, handshakeCost, now)
}

// AllowNotice reports whether a host that is past a limit may be told so once more.
func (s *Sources) AllowNotice(host netip.Addr, now time.Time) bool {
	return s.notices.take(s.hostKey(host), noticeRate, 1, now)
}

// MarkAuthenticated notes that a user has authenticated from an address and port.
func (s *Sources) MarkAuthenticated(from netip.AddrPort, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.authenticated.Put(from, true, now)
}

// HasAuthenticated reports whether a user has lately authenticated from an address and port.
func (s *Sources) HasAuthenticated(from netip.AddrPort) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, found := s.authenticated.Get(from)
	return found
}

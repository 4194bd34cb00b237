package transport

import (
	"context"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Finding the next hop in DNS (RFC 3263 4.2). The transport is the flow's, so NAPTR records are not asked for.

const (
	// lookupTTL is how long an answer is used. The resolver does not tell the records' own TTL.
	lookupTTL = 30 * time.Second
	// firstLookupTimeout is how long the first requests to a name wait for it. Then they go the way of their flow.
	firstLookupTimeout = 200 * time.Millisecond
	lookupTimeout      = 2 * time.Second
)

// HostPort is a host name or IP address, and a port.
type HostPort struct {
	host string
	port uint16
}

// Locate returns the hosts that a name stands for, in the order to try them. A port, or an IP address, rules SRV records out.
func Locate(ctx context.Context, resolver *net.Resolver, host string, port uint16, transport string) (found []HostPort) {
	host = strings.Trim(host, "[]")
	if port != 0 {
		return []HostPort{{host, port}}
	}
	service, protocol, port := "sip", strings.ToLower(transport), uint16(5060)
	if transport == "TLS" {
		service, protocol, port = "sips", "tcp", 5061
	}
	if _, err := netip.ParseAddr(host); err != nil {
		ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		_, records, _ := resolver.LookupSRV(ctx, service, protocol, host) // Without any, the name is a host's.
		for _, r := range records {
			found = append(found, HostPort{r.Target, r.Port})
		}
	}
	if len(found) == 0 {
		return []HostPort{{host, port}}
	}
	return found
}

func (h HostPort) String() string {
	return net.JoinHostPort(h.host, strconv.Itoa(int(h.port)))
}

// nextHop is what is known of one Route's host. It is looked up in the background, and the old answer serves meanwhile.
type nextHop struct {
	targets atomic.Pointer[[]netip.AddrPort]
	askedAt time.Time // The lock of outboundConns guards this.

	mu      sync.Mutex
	waiting []func([]netip.AddrPort)
}

func (t *Transport) nextHopOf(host string, port int, transport string) *nextHop {
	key := transport + " " + host + " " + strconv.Itoa(port)
	o, now := t.outbound, time.Now()
	o.mu.Lock()
	defer o.mu.Unlock()
	h, known := o.nextHops.Get(key)
	if !known {
		h = &nextHop{}
		time.AfterFunc(firstLookupTimeout, func() { h.setTargets(nil) })
	}
	if now.Sub(h.askedAt) > lookupTTL {
		h.askedAt = now
		o.nextHops.Put(key, h, now)
		go t.cfg.Guard.Run("looking up a name", func() { h.setTargets(t.resolve(host, uint16(port), transport)) })
	}
	return h
}

func (t *Transport) resolve(host string, port uint16, transport string) (targets []netip.AddrPort) {
	cfg, family := &t.cfg, "ip4"
	if cfg.Address.Addr().Is6() {
		family = "ip6"
	}
	for _, found := range Locate(t.ctx, cfg.Resolver, host, port, transport) {
		ctx, cancel := context.WithTimeout(t.ctx, lookupTimeout)
		addresses, _ := cfg.Resolver.LookupNetIP(ctx, family, found.host) // A host without any is passed over.
		cancel()
		for _, address := range addresses {
			targets = append(targets, netip.AddrPortFrom(address.Unmap(), found.port))
		}
	}
	return targets
}

// setTargets keeps the old targets if there are no new ones.
func (h *nextHop) setTargets(targets []netip.AddrPort) {
	h.mu.Lock()
	if len(targets) > 0 || h.targets.Load() == nil {
		h.targets.Store(&targets)
	}
	waiting := h.waiting
	h.waiting = nil
	h.mu.Unlock()
	for _, send := range waiting {
		send(targets)
	}
}

// await calls send with the first answer, which may be none.
func (h *nextHop) await(send func([]netip.AddrPort)) {
	h.mu.Lock()
	targets := h.targets.Load()
	if targets == nil {
		h.waiting = append(h.waiting, send)
	}
	h.mu.Unlock()
	if targets != nil {
		send(*targets)
	}
}

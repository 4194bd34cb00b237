package sip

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
	// hopLife stands for the records' own, which the resolver does not tell.
	hopLife = 30 * time.Second
	// hopPatience is how long the first requests to a name wait for it. Then they go the way of their flow.
	hopPatience   = 200 * time.Millisecond
	lookupTimeout = 2 * time.Second
)

type hostPort struct {
	host string
	port uint16
}

// locate returns the hosts that a name stands for, in the order to try them. A port, or an IP address, rules SRV records out.
func locate(ctx context.Context, resolver *net.Resolver, host string, port uint16, transport string) (found []hostPort) {
	host = strings.Trim(host, "[]")
	if port != 0 {
		return []hostPort{{host, port}}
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
			found = append(found, hostPort{r.Target, r.Port})
		}
	}
	if len(found) == 0 {
		return []hostPort{{host, port}}
	}
	return found
}

func (h hostPort) String() string { return net.JoinHostPort(h.host, strconv.Itoa(int(h.port))) }

// hop is what is known of one Route's host. It is looked up in the background, and the old answer serves meanwhile.
type hop struct {
	targets atomic.Pointer[[]netip.AddrPort]
	askedAt time.Time // The detours' lock guards this.

	mu      sync.Mutex
	waiting []func([]netip.AddrPort)
}

func (t *transport) hopOf(host string, port int, transport string) *hop {
	key, now, d := transport+" "+host+" "+strconv.Itoa(port), time.Now(), t.detours
	d.mu.Lock()
	defer d.mu.Unlock()
	h, known := d.hops.get(key)
	if !known {
		h = &hop{}
		time.AfterFunc(hopPatience, func() { h.learn(nil) })
	}
	if now.Sub(h.askedAt) > hopLife {
		h.askedAt = now
		d.hops.put(key, h, now)
		go t.edge.guard.Run("looking up a name", func() { h.learn(t.resolve(host, uint16(port), transport)) })
	}
	return h
}

func (t *transport) resolve(host string, port uint16, transport string) (targets []netip.AddrPort) {
	cfg, family := &t.edge.cfg, "ip4"
	if cfg.Address.Addr().Is6() {
		family = "ip6"
	}
	for _, found := range locate(t.edge.ctx, cfg.Resolver, host, port, transport) {
		ctx, cancel := context.WithTimeout(t.edge.ctx, lookupTimeout)
		addresses, _ := cfg.Resolver.LookupNetIP(ctx, family, found.host) // A host without any is passed over.
		cancel()
		for _, address := range addresses {
			targets = append(targets, netip.AddrPortFrom(address.Unmap(), found.port))
		}
	}
	return targets
}

// learn keeps the old targets if there are no new ones.
func (h *hop) learn(targets []netip.AddrPort) {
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
func (h *hop) await(send func([]netip.AddrPort)) {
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

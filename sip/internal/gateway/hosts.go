package gateway

import (
	"net/netip"
	"sync/atomic"

	"holdfast/internal/model"
)

// Hosts knows the gateways by their IP addresses. It is safe for concurrent use, and its zero value is ready.
type Hosts struct{ index atomic.Pointer[hostIndex] }

// hostIndex is made from the System that was last seen.
type hostIndex struct {
	of     *model.System
	byHost map[netip.Addr][]*model.Gateway
}

func (h *Hosts) at(system *model.System, host netip.Addr) []*model.Gateway {
	index := h.index.Load()
	if index == nil || index.of != system {
		index = &hostIndex{of: system, byHost: map[netip.Addr][]*model.Gateway{}}
		for _, g := range system.GetGateways() {
			for _, a := range g.Addresses {
				index.byHost[a.AddrPort().Addr()] = append(index.byHost[a.AddrPort().Addr()], g)
			}
		}
		h.index.Store(index)
	}
	return index.byHost[host]
}

// Has reports whether a host is that of a gateway's address.
func (h *Hosts) Has(system *model.System, host netip.Addr) bool { return len(h.at(system, host)) > 0 }

// Identify returns the name of the gateway that sends by a flow, or "". Over TLS only a certificate says that: see [Set.Claim].
func (h *Hosts) Identify(system *model.System, flow *model.Flow) (name string) {
	if len(system.GetGateways()) == 0 || flow.Gateway != "" || flow.Secure() {
		return flow.Gateway
	}
	best := noMatch
	for _, g := range h.at(system, flow.Host()) {
		if match := likeness(closest(g.Addresses, flow), flow); match > best {
			name, best = g.Name, match
		}
	}
	return name
}

// How well an address fits a flow.
const (
	noMatch = iota
	// sameHost is enough, because a gateway turns from UDP to TCP for a large request (RFC 3261 18.1.1).
	sameHost
	sameTransport
	samePort
)

func likeness(a *model.GatewayAddress, flow *model.Flow) int {
	switch {
	case a == nil, a.AddrPort().Addr() != flow.Host(), (a.Transport == "TLS") != flow.Secure():
		return noMatch
	case a.Transport != flow.Transport():
		return sameHost
	case a.HostPort != flow.Remote:
		return sameTransport
	}
	return samePort
}

// closest returns the first of the addresses that fit a flow best, or nil if none fits.
func closest(addresses []*model.GatewayAddress, flow *model.Flow) (found *model.GatewayAddress) {
	for _, a := range addresses {
		if likeness(a, flow) > likeness(found, flow) {
			found = a
		}
	}
	return found
}

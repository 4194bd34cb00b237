package model

import (
	"net/netip"
	"slices"
	"strings"
)

const (
	// AnyCaller is the entry among the callers of a DialIn that admits every telephone, even one that gives no number.
	AnyCaller = "anyone"
	// Anonymous is the identity of a caller whose number is not shown (RFC 3323 4.1.1.3).
	Anonymous = "sip:anonymous@anonymous.invalid"
)

// Gateway returns the telephone gateway with this name, or nil.
func (s *System) Gateway(name string) *Gateway {
	if i := slices.IndexFunc(s.GetGateways(), func(g *Gateway) bool { return g.Name == name }); i >= 0 {
		return s.Gateways[i]
	}
	return nil
}

// GatewayTo returns the gateway that has the longest prefix of a number, or nil.
func (s *System) GatewayTo(number string) (found *Gateway) {
	longest := 0
	for _, g := range s.GetGateways() {
		for _, prefix := range g.Prefixes {
			if len(prefix) > longest && strings.HasPrefix(number, prefix) {
				found, longest = g, len(prefix)
			}
		}
	}
	return found
}

// AddrPort returns the address, parsed.
func (a *GatewayAddress) AddrPort() netip.AddrPort {
	parsed, _ := netip.ParseAddrPort(a.GetHostPort()) // Provisioning has checked it.
	return parsed
}

// Text returns the address as a provisioning file has it.
func (a *GatewayAddress) Text() string { return strings.ToLower(a.Transport) + "://" + a.HostPort }

// FlowTo returns the way from a node to one of the gateway's addresses. Any run of that node can open the connection.
func (g *Gateway) FlowTo(a *GatewayAddress, edge string) *Flow {
	flow := &Flow{Edge: edge, Gateway: g.Name, Remote: a.HostPort, Tls: a.Transport == "TLS"}
	if a.Transport != "UDP" {
		flow.Connection = AnyConnection
	}
	return flow
}

// HostAt returns the host part of the URIs by which we name the gateway at one of its addresses.
func (g *Gateway) HostAt(a *GatewayAddress) string {
	if g.Domain != "" {
		return g.Domain
	}
	return a.HostPort
}

// Admits reports whether a telephone may call the number. caller is "" if the gateway gave none.
func (d *DialIn) Admits(caller string) bool {
	return slices.ContainsFunc(d.GetCallers(), func(allowed string) bool {
		prefix, isPrefix := strings.CutSuffix(allowed, "*")
		return allowed == AnyCaller || allowed == caller || isPrefix && strings.HasPrefix(caller, prefix)
	})
}

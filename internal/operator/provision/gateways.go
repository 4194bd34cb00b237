package provision

import (
	"net/netip"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

const (
	maxGateways         = 64
	maxGatewayAddresses = 8
	maxNameLength       = 63 // Bytes.
	maxPrefixes         = 1000
)

var defaultPorts = map[string]uint16{"UDP": 5060, "TCP": 5060, "TLS": 5061} // RFC 3261 19.1.2

// readGateways starts from the unchanged gateways, since no two may share an address or a prefix.
func (s *system) readGateways(f field) {
	s.System.Gateways = slices.Clone(s.unchanged.System.GetGateways())
	for _, entry := range f.entries("a gateway") {
		m, ok := entry.mapping("name", "addresses", "prefixes", "caller_id", "domain", "ca", "ca_file")
		if !ok {
			continue
		}
		if len(s.System.Gateways) == maxGateways {
			f.fault("a system has at most %d", maxGateways)
			break
		}
		s.readGateway(m)
	}
	slices.SortFunc(s.System.Gateways, func(a, b *model.Gateway) int { return strings.Compare(a.Name, b.Name) })
}

func (s *system) readGateway(m mapping) {
	g := &model.Gateway{
		Name:     readName(m.require("name"), "gateway", func(name string) bool { return s.System.Gateway(name) != nil }),
		CallerId: m.get("caller_id").phoneNumber(),
		Domain:   readDomain(m.get("domain")),
		Ca:       s.readAuthority(m),
	}
	s.System.Gateways = append(s.System.Gateways, g)
	s.readGatewayAddresses(g, m.require("addresses"))
	s.readPrefixes(g, m.get("prefixes"))
	usesTLS := slices.ContainsFunc(g.Addresses, func(a *model.GatewayAddress) bool { return a.Transport == "TLS" })
	if usesTLS && m.get("ca").empty() && m.get("ca_file").empty() {
		m.faults.add(m.line, "a gateway with a tls address needs ca or ca_file, to check its certificate against")
	}
}

// readName reads the name of a record that has no identity.
func readName(f field, noun string, isTaken func(string) bool) string {
	text, ok := f.text()
	name := strings.ToLower(text)
	switch {
	case !ok:
	case len(name) > maxNameLength || !plainKey.MatchString(name):
		f.fault("%s is not a name of up to %d letters, digits, hyphens and underscores", quote(text), maxNameLength)
	case isTaken(name):
		f.fault("another %s is named %s", noun, name)
	}
	return name
}

func (s *system) readGatewayAddresses(g *model.Gateway, f field) {
	items := f.list()
	if f.kind == listKind && (len(items) == 0 || len(items) > maxGatewayAddresses) {
		f.fault("a gateway has from 1 to %d", maxGatewayAddresses)
		return
	}
	for _, item := range items {
		text, ok := item.text()
		address := parseGatewayAddress(text)
		hasIt := func(other *model.Gateway) bool { return slices.ContainsFunc(other.Addresses, address.EqualVT) }
		switch owner := slices.IndexFunc(s.System.Gateways, hasIt); {
		case !ok:
		case address == nil:
			item.fault("%s is not an IP address with perhaps a transport and a port, like 192.0.2.1 or tls://192.0.2.1:5061", quote(text))
		case owner >= 0:
			item.fault("%s is already an address of the gateway %s", address.Text(), s.System.Gateways[owner].Name)
		default:
			g.Addresses = append(g.Addresses, address)
		}
	}
}

// parseGatewayAddress returns nil for anything but an IP address. A gateway is known by where its
// requests come from, and a name would leave that to whoever answers for it in DNS.
func parseGatewayAddress(text string) *model.GatewayAddress {
	transport, rest, found := strings.Cut(text, "://")
	if !found {
		transport, rest = "UDP", text
	}
	transport = strings.ToUpper(transport)
	address, err := netip.ParseAddrPort(rest)
	if err != nil {
		host, _ := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(rest, "["), "]"))
		address = netip.AddrPortFrom(host, defaultPorts[transport])
	}
	host := address.Addr().Unmap()
	isOneHost := host.IsValid() && host.Zone() == "" && !host.IsUnspecified() && !host.IsMulticast()
	if defaultPorts[transport] == 0 || address.Port() == 0 || !isOneHost {
		return nil
	}
	return &model.GatewayAddress{Transport: transport, HostPort: netip.AddrPortFrom(host, address.Port()).String()}
}

func (s *system) readPrefixes(g *model.Gateway, f field) {
	items := f.list()
	if len(items) > maxPrefixes {
		f.fault("a gateway has at most %d", maxPrefixes)
		return
	}
	for _, item := range items {
		text, ok := item.text()
		prefix := parsePrefix(text)
		switch owner := s.System.GatewayTo(prefix); {
		case !ok:
		case prefix == "":
			item.fault("%s is not the start of an international number, like +44, or + for all numbers", quote(text))
		case slices.Contains(owner.GetPrefixes(), prefix):
			item.fault("%s is already a prefix of the gateway %s", prefix, owner.Name)
		default:
			g.Prefixes = append(g.Prefixes, prefix)
		}
	}
}

// refuseTrustedGateways keeps a gateway from also being a core, whose word for a caller's identity would be believed.
func (s *system) refuseTrustedGateways(r *report) {
	for _, g := range s.System.Gateways {
		for _, address := range g.Addresses {
			for _, core := range s.System.TrustedCores {
				if netip.MustParsePrefix(core).Contains(address.AddrPort().Addr()) {
					r.faults.add(0, "%s of the gateway %s is among the trusted_cores: a host is one or the other", address.Text(), g.Name)
				}
			}
		}
	}
}

// mustBeCallee is mustBeParty that also admits a telephone which a gateway reaches.
func (s *system) mustBeCallee(id string) (problem string) {
	if strings.HasPrefix(id, "tel:") && s.ownerOf(id).use == "" && s.System.GatewayTo(uri.E164(id)) != nil {
		return ""
	}
	return s.mustBeParty(id)
}

// DescribeGateway returns a gateway's entry.
func DescribeGateway(g *model.Gateway) Entry {
	if g == nil {
		return nil
	}
	return Entry{
		{"name", g.Name}, {"addresses", mapped(g.Addresses, (*model.GatewayAddress).Text)}, {"prefixes", g.Prefixes},
		{"caller_id", g.CallerId}, {"domain", g.Domain}, {"ca", string(g.Ca)},
	}.trimmed()
}

package provision

import (
	"cmp"
	"net/netip"
	"net/url"

	"holdfast/internal/model"
)

func (s *system) readIssuer(f field) {
	m, ok := f.mapping("issuer", "audience", "claim", "ca", "ca_file")
	if !ok || f.empty() {
		return
	}
	named := m.require("issuer")
	address, ok := named.text()
	if ok && !safeURL(address) {
		named.fault("%s is not an https URL; http is allowed only on loopback", quote(address))
	}
	audience, _ := m.get("audience").text()
	if audience == "" {
		f.warnings.add(f.line, "oidc has no audience, so a token that the issuer made for another service is good here too")
	}
	claim, _ := m.get("claim").text()
	s.System.Issuer = &model.Issuer{Url: address, Audience: audience, Claim: cmp.Or(claim, "mcptt_id"), Ca: s.readAuthority(m)}
}

func safeURL(address string) bool {
	u, err := url.Parse(address)
	if err != nil || u.Hostname() == "" {
		return false
	}
	host, _ := netip.ParseAddr(u.Hostname())
	return u.Scheme == "https" || u.Scheme == "http" && (host.IsLoopback() || u.Hostname() == "localhost")
}

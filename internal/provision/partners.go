package provision

import (
	"net"
	"strconv"
	"strings"

	"holdfast/internal/uri"
)

// checkPartners checks the structure and references of partner systems. It opens none of their files.
func (s *system) checkPartners(f field) {
	entries := f.entries("a partner")
	for _, entry := range entries {
		m, ok := entry.mapping("domain", "addresses", "ca_file", "role")
		if !ok {
			continue
		}
		named := m.require("domain")
		switch domain := readDomain(named); {
		case domain == "":
		case domain == s.System.Domain:
			named.fault("%s is this system's own", domain)
		case s.partners[domain] != 0:
			named.fault("%s is already a partner, on line %d", domain, s.partners[domain])
		default:
			s.partners[domain] = named.line
		}
		for _, address := range m.get("addresses").list() {
			if text, ok := address.text(); ok && !validAddress(strings.ToLower(text)) {
				address.fault("%s is not a host, or host:port", quote(text))
			}
		}
		m.get("ca_file").text()
		s.role(m.get("role"))
	}
	if len(entries) > 0 {
		f.warnings.add(f.line, "partners are checked, but this version does not serve them")
	}
}

func validAddress(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return uri.ValidHost(address)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number != 0 && uri.ValidHost(strings.TrimSuffix(address, ":"+port))
}

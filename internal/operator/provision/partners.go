package provision

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"net"
	"strconv"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

const maxPartnerAddresses = 16

func (s *system) readPartners(f field) {
	for _, entry := range f.entries("a partner") {
		m, ok := entry.mapping("domain", "addresses", "ca", "ca_file", "role", "service_identity")
		if !ok {
			continue
		}
		named := m.require("domain")
		partner := &model.Partner{Domain: readDomain(named), Role: s.role(m.get("role")), Ca: s.readAuthority(m)}
		if m.get("ca").empty() {
			m.require("ca_file")
		}
		switch domain := partner.Domain; {
		case domain == "":
		case domain == s.System.Domain:
			named.fault("%s is this system's own", domain)
		case s.partners[domain] != 0:
			named.fault("%s is already a partner, on line %d", domain, s.partners[domain])
		default:
			s.partners[domain] = named.line
		}
		partner.ServiceIdentity = cmp.Or(m.get("service_identity").identity(), "sip:mcptt@"+partner.Domain)
		addresses := m.require("addresses")
		for _, address := range addresses.list() {
			text, ok := address.text()
			if ok && !validAddress(strings.ToLower(text)) {
				address.fault("%s is not a host, or host:port", quote(text))
			}
			partner.Addresses = append(partner.Addresses, strings.ToLower(text))
		}
		if n := len(partner.Addresses); addresses.kind == listKind && (n == 0 || n > maxPartnerAddresses) {
			addresses.fault("a partner has from 1 to %d", maxPartnerAddresses)
		}
		s.System.Partners = append(s.System.Partners, partner)
	}
}

// readAuthority keeps only the certificates of a PEM file, so that a key beside them is not replicated.
func (s *system) readAuthority(m mapping) (certificates []byte) {
	f := m.get("ca")
	path, rest := "the text", []byte(f.node.text)
	var err error
	switch name, named := m.get("ca_file").text(); {
	case named && !f.empty():
		f.fault("give either this or ca_file, not both")
		return nil
	case named:
		f = m.get("ca_file")
		path, rest, err = s.shapes.files(name)
	case !f.is(scalarKind):
		return nil
	}
	for err == nil {
		var block *pem.Block
		block, rest = pem.Decode(rest)
		if block == nil {
			break
		}
		if block.Type == "CERTIFICATE" {
			_, err = x509.ParseCertificate(block.Bytes)
			certificates = append(certificates, pem.EncodeToMemory(block)...)
		}
	}
	switch {
	case err != nil:
		f.fault("%s: %v", path, err)
	case certificates == nil:
		f.fault("%s holds no certificate in PEM form", path)
	}
	return certificates
}

func validAddress(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return uri.ValidHost(address)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number != 0 && uri.ValidHost(strings.TrimSuffix(address, ":"+port))
}

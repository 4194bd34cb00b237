package provision

import (
	"slices"
	"strings"

	"holdfast/internal/model"
)

const (
	maxRecorders         = 4
	maxRecorderAddresses = 4
)

func (s *system) readRecorders(f field) {
	s.System.Recorders = slices.Clone(s.unchanged.System.GetRecorders())
	for _, entry := range f.entries("a recorder") {
		m, ok := entry.mapping("name", "addresses", "reinvite", "srtp", "domain", "ca", "ca_file")
		if !ok {
			continue
		}
		if len(s.System.Recorders) == maxRecorders {
			f.fault("a system has at most %d", maxRecorders)
			break
		}
		s.System.Recorders = append(s.System.Recorders, s.readRecorder(m))
	}
	slices.SortFunc(s.System.Recorders, func(a, b *model.Recorder) int { return strings.Compare(a.Name, b.Name) })
}

func (s *system) readRecorder(m mapping) *model.Recorder {
	r := &model.Recorder{
		Name:      readName(m.require("name"), "recorder", func(name string) bool { return s.System.Recorder(name) != nil }),
		Addresses: readRecorderAddresses(m.require("addresses")),
		Reinvite:  m.get("reinvite").boolean(false),
		Srtp:      m.get("srtp").boolean(false),
		Domain:    readDomain(m.get("domain")),
		Ca:        s.readAuthority(m),
	}
	uses := func(transport string) bool {
		return slices.ContainsFunc(r.Addresses, func(a *model.GatewayAddress) bool { return a.Transport == transport })
	}
	switch {
	case uses("TLS") && m.get("ca").empty() && m.get("ca_file").empty():
		m.faults.add(m.line, "a recorder with a tls address needs ca or ca_file, to check its certificate against")
	case r.Srtp && uses("TCP"):
		m.get("srtp").fault("every address must then be tls://, or the keys would be sent in the clear")
	case !r.Srtp && s.System.MediaEncryption == model.MediaEncryption_ENCRYPTION_REQUIRED:
		m.warnings.add(m.line, "media_encryption is required, but without srtp this recorder is sent voice in the clear")
	}
	return r
}

func readRecorderAddresses(f field) (addresses []*model.GatewayAddress) {
	items := f.list()
	if f.kind == listKind && (len(items) == 0 || len(items) > maxRecorderAddresses) {
		f.fault("a recorder has from 1 to %d", maxRecorderAddresses)
		return nil
	}
	for _, item := range items {
		text, ok := item.text()
		switch address := parseGatewayAddress(text); {
		case !ok:
		case address == nil || address.Transport == "UDP": // A message with metadata is too large for a datagram (RFC 3261 18.1.1).
			item.fault("%s is not an IP address after tcp:// or tls://, like tcp://192.0.2.1:5060", quote(text))
		case slices.ContainsFunc(addresses, address.EqualVT):
			item.fault("%s is listed twice", address.Text())
		default:
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// DescribeRecorder returns a recorder's entry.
func DescribeRecorder(r *model.Recorder) Entry {
	if r == nil {
		return nil
	}
	return Entry{
		{"name", r.Name}, {"addresses", mapped(r.Addresses, (*model.GatewayAddress).Text)}, {"reinvite", r.Reinvite}, {"srtp", r.Srtp},
		{"domain", r.Domain}, {"ca", string(r.Ca)},
	}.trimmed()
}

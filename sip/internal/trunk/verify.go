package trunk

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
)

var errUntrusted = errors.New("not trusted")

// verify follows RFC 5922 7: the domain itself must be named, and no wildcard stands for it.
func (t *trunk) verify(chain []*x509.Certificate) error {
	leaf, domain := chain[0], t.partner.Domain
	names := slices.Clone(leaf.DNSNames)
	for _, u := range leaf.URIs {
		if u.Scheme == "sip" {
			names = append(names, u.Opaque)
		}
	}
	if !slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, domain) }) {
		return fmt.Errorf("%w: its certificate does not name %s", errUntrusted, domain)
	}
	// A system has one certificate for both ends, which many authorities mark for servers only.
	options := x509.VerifyOptions{
		Roots: t.roots, Intermediates: x509.NewCertPool(),
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, c := range chain[1:] {
		options.Intermediates.AddCert(c)
	}
	if _, err := leaf.Verify(options); err != nil {
		return fmt.Errorf("%w: %w", errUntrusted, err)
	}
	return nil
}

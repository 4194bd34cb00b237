package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"time"
)

const certificateFile, keyFile = "tls.crt", "tls.key"

// Authority is a certificate authority.
type Authority struct{ root tls.Certificate }

// NewAuthority makes one with a new key.
func NewAuthority() *Authority {
	return &Authority{certify(&x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}, nil)}
}

// Issue returns a certificate for a domain and any addresses, good for both ends of a connection.
func (a *Authority) Issue(domain string, addresses ...net.IP) tls.Certificate {
	usages := []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	return certify(&x509.Certificate{
		DNSNames: []string{domain}, IPAddresses: addresses, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: usages,
	}, &a.root)
}

// PEM returns the authority's own certificate.
func (a *Authority) PEM() []byte { return certificatePEM(a.root) }

// Client returns the configuration of a client that expects a domain's certificate from this authority.
func (a *Authority) Client(domain string) *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(a.root.Leaf)
	return &tls.Config{RootCAs: roots, ServerName: domain}
}

// certify signs with the issuer's key, or for nil with the certificate's own.
func certify(template *x509.Certificate, issuer *tls.Certificate) tls.Certificate {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template.Subject = pkix.Name{CommonName: rand.Text()}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der := must(x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: must(x509.ParseCertificate(der))}
}

// must is for what fails only by a mistake in this file.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func certificatePEM(c tls.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Certificate[0]})
}

// Authority returns the authority of the nodes' certificate, or nil.
func (c *Cluster) Authority() *Authority { return c.cfg.Authority }

// SetCertificate replaces the files of the nodes' certificate.
func (c *Cluster) SetCertificate(certificate tls.Certificate) error {
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(certificate.PrivateKey))})
	return errors.Join(os.WriteFile(c.path(certificateFile), certificatePEM(certificate), 0o600), os.WriteFile(c.path(keyFile), key, 0o600))
}

// CertificateFiles returns the paths of the nodes' certificate and key.
func (c *Cluster) CertificateFiles() (certificate, key string) {
	return c.path(certificateFile), c.path(keyFile)
}

// writeCertificates writes the nodes' certificate, and the authorities of their partners.
func (c *Cluster) writeCertificates() (err error) {
	for _, p := range c.cfg.System.Partners {
		err = errors.Join(err, os.WriteFile(c.path(p.CAFile), p.authority.PEM(), 0o600))
	}
	if c.cfg.Authority != nil {
		err = errors.Join(err, c.SetCertificate(c.cfg.Authority.Issue(c.cfg.System.Domain)))
	}
	return err
}

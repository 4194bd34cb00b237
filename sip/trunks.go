package sip

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"holdfast/internal/model"
)

// Why a partner failed, as its metric has it.
const (
	down      = "down"
	slow      = "slow"
	untrusted = "untrusted"
	garbled   = "malformed"
)

// trunks holds a trunk for each partner of the System that was last seen.
type trunks struct {
	sockets *transport

	mu       sync.Mutex
	system   *model.System
	byDomain map[string]*trunk // Replaced, never changed.
}

// current follows the directory. A partner whose entry has changed starts afresh, so a withdrawn authority's connections close.
// So does one whose trunk has stopped after a panic.
func (ts *trunks) current() map[string]*trunk {
	if ts.sockets == nil {
		return nil
	}
	e := ts.sockets.edge
	ts.mu.Lock()
	defer ts.mu.Unlock()
	system := e.cfg.Directory.System()
	if system == ts.system && !ts.anyStopped() || e.ctx.Err() != nil {
		return ts.byDomain
	}
	kept := map[string]*trunk{}
	for domain, t := range ts.byDomain {
		if t.ctx.Err() == nil && t.partner.EqualVT(system.Partner(domain)) {
			kept[domain] = t
		} else {
			t.stop()
			e.metrics.partnersUp.DeleteLabelValues(domain)
		}
	}
	for _, p := range system.GetPartners() {
		if kept[p.Domain] == nil {
			kept[p.Domain] = openTrunk(ts.sockets, p, system.ServiceIdentity)
		}
	}
	ts.system, ts.byDomain = system, kept
	return kept
}

func (ts *trunks) anyStopped() bool {
	for _, t := range ts.byDomain {
		if t.ctx.Err() != nil {
			return true
		}
	}
	return false
}

// of returns a partner's trunk, or nil.
func (ts *trunks) of(domain string) *trunk {
	if domain == "" {
		return nil
	}
	return ts.current()[domain]
}

func (ts *trunks) send(out *model.Outbound) error {
	t := ts.of(out.Flow.Partner)
	if t == nil {
		return errNoConnection
	}
	err := errNoConnection
	t.run(func() { err = t.send(out) })
	return err
}

// recognise returns the trunk of the partner whose certificate chain this is, or nil.
func (ts *trunks) recognise(chain []*x509.Certificate) *trunk {
	if len(chain) == 0 {
		return nil
	}
	for _, p := range ts.sockets.edge.cfg.Directory.System().GetPartners() {
		if t := ts.of(p.Domain); t != nil && t.verify(chain) == nil {
			return t
		}
	}
	return nil
}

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

func (e *Edge) countMalformed(flow *model.Flow) {
	if flow.Partner != "" {
		e.metrics.partnerFailures.WithLabelValues(flow.Partner, garbled).Inc()
	}
}

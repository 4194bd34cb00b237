package sip

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

var unknownUser = &wire.StatusError{Status: 404, Cause: "141 user unknown to the participating function"}

// identify sets the MCPTT ID of a first request's sender. Nothing in a body ever does (TS 24.379 7.3).
func (e *Edge) identify(r *received, system *model.System) *wire.StatusError {
	if r.Flow.Partner != "" {
		return e.identifyPartner(r)
	}
	if fault := e.checkClaim(r, system); fault != nil {
		return fault
	}
	now, directory := time.Now(), e.cfg.Directory
	var fault *wire.StatusError
	r.identity, fault = e.authenticate(r, system, now)
	if fault != nil {
		return fault
	}
	r.User = directory.Holder(r.identity, now.UnixMilli())
	switch user := directory.User(r.User); {
	case user == nil && (r.identity == "" || !r.mayLogIn(system)):
		return unknownUser
	case user.GetDisabled(), directory.UserByIdentity(r.identity).GetDisabled():
		return notAuthorised
	}
	return nil
}

// checkClaim refuses a request in a partner's name that did not come from that partner.
func (e *Edge) checkClaim(r *received, system *model.System) *wire.StatusError {
	if len(system.Partners) == 0 {
		return nil
	}
	for _, value := range append(r.HeaderList("p-asserted-identity"), r.From) {
		id := wire.IdentityIn(value)
		if _, domain := uri.Split(id); domain != r.Flow.Partner && system.Partner(domain) != nil && e.cfg.Directory.UserByIdentity(id) == nil {
			e.metrics.partnerFailures.WithLabelValues(domain, untrusted).Inc()
			return &wire.StatusError{Status: 403, Cause: "a request from " + domain + " needs TLS with that partner's certificate"}
		}
	}
	return nil
}

// authenticate returns the public identity that a request has proved.
func (e *Edge) authenticate(r *received, system *model.System, now time.Time) (string, *wire.StatusError) {
	directory := e.cfg.Directory
	if r.thirdParty() {
		return wire.IdentityIn(r.To), nil
	}
	if asserted := r.HeaderList("p-asserted-identity"); r.Flow.Core && len(asserted) > 0 { // RFC 3325
		known := slices.IndexFunc(asserted, func(value string) bool {
			return directory.User(directory.Holder(wire.IdentityIn(value), now.UnixMilli())) != nil
		})
		return wire.IdentityIn(asserted[max(0, known)]), nil
	}
	identity := wire.IdentityIn(r.From)
	if r.Method != wire.REGISTER && e.registeredOn(r.Flow, identity, now) {
		return identity, nil
	}
	owner := directory.UserByIdentity(identity)
	if fault := e.checkPassword(r, identity, system.Domain, owner, now); fault != nil {
		return "", fault
	}
	r.password = owner.PasswordStamp()
	e.limits.prove(r.Flow, now)
	e.transport.trust(r.Flow)
	return identity, nil
}

// registeredOn reports whether the public identity was registered on this very connection, with its present password.
// A core's connection carries everyone, so it vouches for nobody.
func (e *Edge) registeredOn(flow *model.Flow, identity string, now time.Time) bool {
	if !flow.Reliable() || flow.Core {
		return false
	}
	holder, owner := e.cfg.Directory.Holder(identity, now.UnixMilli()), e.cfg.Directory.UserByIdentity(identity)
	return slices.ContainsFunc(e.cfg.Directory.Registration(holder).Valid(now.UnixMilli()), func(b *model.Binding) bool {
		ofIdentity := b.PublicIdentity == identity || b.PublicIdentity == "" && holder == owner.GetId()
		return ofIdentity && b.Flow.EqualVT(flow) && len(b.Path) == 0 && passwordHolds(b, owner)
	})
}

// passwordHolds reports whether a binding was registered with the password that its public identity's owner has now.
func passwordHolds(b *model.Binding, owner *model.User) bool {
	return b.PasswordStamp != 0 && b.PasswordStamp == owner.PasswordStamp()
}

// coreList holds the trusted cores of the System that was last seen, parsed.
type coreList struct{ atomic.Pointer[parsedCores] }

type parsedCores struct {
	of       *model.System
	prefixes []netip.Prefix
}

func (c *coreList) trusts(system *model.System, host netip.Addr) bool {
	cores := c.Load()
	if cores == nil || cores.of != system {
		cores = &parsedCores{of: system}
		for _, text := range system.GetTrustedCores() {
			if prefix, err := netip.ParsePrefix(text); err == nil {
				cores.prefixes = append(cores.prefixes, prefix)
			}
		}
		c.Store(cores)
	}
	return contains(cores.prefixes, host)
}

func contains(prefixes []netip.Prefix, host netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(host) })
}

package sip

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/sip/internal/digest"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/wire"
)

var unknownUser = &wire.StatusError{Status: 404, Cause: "141 user unknown to the participating function"}

// identify sets the MCPTT ID of a first request's sender. Nothing in a body ever does (TS 24.379 7.3).
func (e *Edge) identify(r *received, system *model.System) *wire.StatusError {
	if r.Flow.Partner != "" {
		return e.identifyPartner(r)
	}
	if err := e.checkPartnerClaim(r, system); err != nil {
		return err
	}
	now, directory := time.Now(), e.cfg.Directory
	var err *wire.StatusError
	r.identity, err = e.authenticate(r, system, now)
	if err != nil {
		return err
	}
	r.User = directory.Holder(r.identity, now.UnixMilli())
	switch user := directory.User(r.User); {
	case user == nil && (r.identity == "" || !e.mayLogIn(r, system)):
		return unknownUser
	case user.GetDisabled(), directory.UserByIdentity(r.identity).GetDisabled():
		return notAuthorised
	}
	return nil
}

// checkPartnerClaim refuses a request in a partner's name that did not come from that partner.
func (e *Edge) checkPartnerClaim(r *received, system *model.System) *wire.StatusError {
	if len(system.Partners) == 0 {
		return nil
	}
	for _, value := range append(r.HeaderList("p-asserted-identity"), r.From) {
		id := wire.IdentityIn(value)
		if _, domain := uri.Split(id); domain != r.Flow.Partner && system.Partner(domain) != nil && e.cfg.Directory.UserByIdentity(id) == nil {
			e.metrics.PartnerFailures.WithLabelValues(domain, metrics.PartnerUntrusted).Inc()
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
	identity := e.identityIn(r.From)
	if r.Method != wire.REGISTER && e.registeredOn(r.Flow, identity, now) {
		return identity, nil
	}
	owner := directory.UserByIdentity(identity)
	if err := e.checkPassword(r, identity, system, owner, now); err != nil {
		return "", err
	}
	r.password = owner.PasswordStamp()
	e.sources.MarkAuthenticated(remoteAddress(r.Flow), now)
	e.network.markAuthenticated(r.Flow)
	return identity, nil
}

// checkPassword returns nil if the request proves the owner's password, and else a challenge or a refusal.
func (e *Edge) checkPassword(r *received, identity string, system *model.System, owner *model.User, now time.Time) *wire.StatusError {
	policy := digestPolicy(r, system, owner)
	if r.Flow.Core { // All of a core's users share its address, so anyone among them could lock another out.
		return e.digests.Verify(&r.Parsed, policy, owner, now)
	}
	locked, err := e.digests.VerifyWithLockout(&r.Parsed, identity, policy, owner, now)
	if locked {
		e.metrics.Lockouts.Inc()
		e.cfg.Logger.Warn("locked out after wrong passwords", "identity", identity, "source", r.Flow.Host(), "for", digest.LockTime)
	}
	return err
}

func remoteAddress(flow *model.Flow) netip.AddrPort {
	remote, _ := netip.ParseAddrPort(flow.Remote) // A flow between shards has none.
	return remote
}

// registeredOn reports whether the public identity was registered on this very connection, with its present password.
// All of a core's users share its connection, so that proves nothing about any one of them.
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

func (e *Edge) isCore(host netip.Addr) bool { return e.cores.trusts(e.cfg.Directory.System(), host) }

func (e *Edge) isExempt(host netip.Addr) bool { return contains(e.cfg.Exempt, host) }

func contains(prefixes []netip.Prefix, host netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(host) })
}

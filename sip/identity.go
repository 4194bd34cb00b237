package sip

import (
	"cmp"
	"net/netip"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The other spellings that phones give an identity. One that is provisioned is always taken as it is written.

// identityIn returns the public identity that a client means by a From or To value.
func (e *Edge) identityIn(address string) string {
	written := wire.IdentityIn(address)
	directory := e.cfg.Directory
	if written == "" || directory.UserByIdentity(written) != nil {
		return written
	}
	domain := directory.System().GetDomain()
	identity := withDomain(written, domain)
	if directory.UserByIdentity(identity) != nil {
		return identity
	}
	number := uri.AsTelephone(identity, domain)
	if number != "" && directory.UserByIdentity(number) != nil {
		return number
	}
	return identity
}

// withDomain puts the domain in place of an IP address. A phone that is given only a node's address writes that as its own host.
func withDomain(identity, domain string) string {
	user, host := uri.Split(identity)
	if !isIPAddress(host) {
		return identity
	}
	return "sip:" + user + "@" + domain
}

func isIPAddress(host string) bool {
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil
}

// viewOf returns the directory as the sender of a request knows it. An ID that its agency may not reach is routed as an unknown one is.
func (e *Edge) viewOf(r *received) agency.View {
	return agency.ViewOf(e.cfg.Directory, r.User, agency.AidFor(r.Body.GetInfo().GetEmergency() == model.True))
}

// knowsGroup reports whether an ID is that of a group in the sender's view.
func (e *Edge) knowsGroup(r *received, id string) bool {
	return agency.ViewOf(e.cfg.Directory, r.User, model.AidCall).Group(id) != nil
}

// calleeOf returns whom a caller means by an identity: the ID of a user or group, ours or a partner's,
// or the tel: identity of a telephone outside. It returns "" if the identity can be none of those.
func (e *Edge) calleeOf(r *received, identity string) string {
	directory, view := e.cfg.Directory, e.viewOf(r)
	if directory.Partner(identity) != nil {
		return identity
	}
	system := directory.System()
	telephone := uri.AsTelephone(identity, system.Domain)
	for _, id := range [...]string{identity, telephone, e.numberOwner(uri.E164(telephone))} {
		if e.knowsGroup(r, id) || view.User(id) != nil {
			return id
		}
		if user := view.KnownUser(directory.UserByIdentity(id)); user != nil {
			return user.Id
		}
	}
	if len(system.Gateways) == 0 {
		return ""
	}
	return telephone
}

// resolveNumbers lets an MCPTT client name a callee by a telephone number, as a plain phone can.
func (e *Edge) resolveNumbers(r *received) {
	if r.Flow.Partner != "" || r.Body.Info.GetCallToAlias() == model.True {
		return
	}
	listed := r.Body.Recipients.GetUris()
	for i, identity := range listed {
		if uri.AsTelephone(identity, e.cfg.Directory.System().Domain) != "" {
			listed[i] = cmp.Or(e.calleeOf(r, identity), identity)
		}
	}
}

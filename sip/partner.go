package sip

import (
	"cmp"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/wire"
)

// The first requests of a partner system.

// identifyPartner takes a partner's word for who is calling, as far as its certificate reaches.
func (e *Edge) identifyPartner(r *received) *wire.StatusError {
	if r.Method == wire.REGISTER || r.Method == wire.REFER || r.Preestablishes {
		return &wire.StatusError{Status: 403, Cause: "a partner's users register and pre-establish sessions with their own system"}
	}
	if err := r.ReadBody(); err != nil {
		e.metrics.CountMalformed(r.Flow)
		return wire.BadRequest("%v", err)
	}
	theirs := func(id string) bool { return e.cfg.Directory.Partner(id).GetDomain() == r.Flow.Partner }
	info := r.Body.Info
	// The controlling function of its own group speaks of any member, to one of our users.
	// Any other kind of call has its caller and its callee checked, whatever group it names.
	kind := info.GetSessionType()
	ofGroup := theirs(info.GetCallingGroup()) && (kind == "" || kind == model.Chat || kind == model.Prearranged)
	r.Terminating = ofGroup && (r.Method == wire.INVITE || r.Method == wire.MESSAGE)
	if r.Terminating {
		return e.identifyCallee(r)
	}
	asserted, _ := wire.Cut(r.Header("p-asserted-identity"), ',')
	var published string
	if p := r.Body.Presence; p.GetByUser() && len(p.Listed) == 1 {
		published = p.Listed[0]
	}
	id, _ := uri.Canonical(cmp.Or(info.GetCallingUser(), published, wire.AddressURI(asserted), wire.AddressURI(r.From)))
	ours := func(address string) bool {
		return e.cfg.Directory.User(wire.IdentityIn(address)) != nil || e.cfg.Directory.UserByIdentity(wire.IdentityIn(address)) != nil
	}
	if !theirs(id) || ours(r.From) || ours(asserted) {
		e.metrics.PartnerFailures.WithLabelValues(r.Flow.Partner, metrics.PartnerUntrusted).Inc()
		return &wire.StatusError{Status: 403, Cause: "this connection speaks only for the users of " + r.Flow.Partner}
	}
	r.User, r.Instance = id, info.GetClientId()
	return nil
}

func (e *Edge) identifyCallee(r *received) *wire.StatusError {
	r.User = r.Body.Info.RequestUri
	switch user := e.cfg.Directory.User(r.User); {
	case user == nil:
		return unknownUser
	case user.Disabled || !e.cfg.Directory.Role(r.User).Allows(model.PartnerCall):
		return &wire.StatusError{Status: 403, Cause: "100 function not allowed due to user authorisation"}
	}
	return nil
}

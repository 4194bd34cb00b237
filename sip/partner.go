package sip

import (
	"cmp"
	"context"
	"slices"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// The first requests of a partner system.

// identifyPartner takes a partner's word for who is calling, as far as its certificate reaches.
func (e *Edge) identifyPartner(r *received) *refusal {
	if r.Method == register || r.Method == refer || r.Preestablishes {
		return &refusal{status: 403, cause: "a partner's users register and pre-establish sessions with their own system"}
	}
	if err := r.readBody(); err != nil {
		e.countMalformed(r.Flow)
		return malformed("%v", err)
	}
	theirs := func(id string) bool { return e.cfg.Directory.Partner(id).GetDomain() == r.Flow.Partner }
	info := r.Body.Info
	// The controlling function of its own group speaks of any member, to one of our users.
	// Any other kind of call has its caller and its callee checked, whatever group it names.
	kind := info.GetSessionType()
	ofGroup := theirs(info.GetCallingGroup()) && (kind == "" || kind == model.Chat || kind == model.Prearranged)
	r.Terminating = ofGroup && (r.Method == invite || r.Method == message)
	if r.Terminating {
		return e.identifyCallee(r)
	}
	asserted, _ := cut(r.get("p-asserted-identity"), ',')
	var published string
	if p := r.Body.Presence; p.GetByUser() && len(p.Listed) == 1 {
		published = p.Listed[0]
	}
	id, _ := uri.Canonical(cmp.Or(info.GetCallingUser(), published, addressURI(asserted), addressURI(r.From)))
	ours := func(address string) bool {
		return e.cfg.Directory.User(identityIn(address)) != nil || e.cfg.Directory.UserByIdentity(identityIn(address)) != nil
	}
	if !theirs(id) || ours(r.From) || ours(asserted) {
		e.metrics.partnerFailures.WithLabelValues(r.Flow.Partner, untrusted).Inc()
		return &refusal{status: 403, cause: "this connection speaks only for the users of " + r.Flow.Partner}
	}
	r.User, r.Instance = id, info.GetClientId()
	return nil
}

func (e *Edge) identifyCallee(r *received) *refusal {
	r.User = r.Body.Info.RequestUri
	switch user := e.cfg.Directory.User(r.User); {
	case user == nil:
		return unknownUser
	case user.Disabled || !e.cfg.Directory.Role(r.User).Allows(model.PartnerCall):
		return &refusal{status: 403, cause: "100 function not allowed due to user authorisation"}
	}
	return nil
}

// publishForPartner affiliates a partner's user to one of our groups, or ends that (TS 24.379 9.2.2.3.3).
func (e *Edge) publishForPartner(r *received) *refusal {
	id, user := cmp.Or(r.Body.Presence.GetEntity(), r.Body.Info.GetRequestUri()), r.User
	switch group := e.cfg.Directory.Group(id); {
	case group == nil:
		return &refusal{status: 404, cause: "113 group document does not exist"}
	case group.Disabled && *r.Expires != 0:
		return &refusal{status: 403, cause: "115 group is disabled"}
	case !group.HasMember(user):
		return &refusal{status: 403, cause: "116 user is not part of the MCPTT group"}
	}
	wanted := *r.Expires != 0 && (r.Body.Presence == nil || len(r.Body.Presence.Listed) > 0)
	headers := published(r.Message, *r.Expires)
	return e.write(r.Message, func(ctx context.Context) (lines, *refusal, error) {
		return headers, nil, e.cfg.Directory.EditAffiliation(ctx, user, func(a *model.Affiliation) {
			switch at, has := slices.BinarySearch(a.Groups, id); {
			case wanted == has:
				return
			case wanted:
				a.Groups = slices.Insert(a.Groups, at, id)
			default:
				a.Groups = slices.Delete(a.Groups, at, at+1)
			}
			a.Version++
		})
	}, nil)
}

package sip

import (
	"context"

	"holdfast/internal/call/affiliation"
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// publishForAnother serves a PUBLISH by which a dispatcher sets another user's affiliations (TS 24.379 9.2.2.2.3).
func (e *Edge) publishForAnother(r *received, p affiliation.Publish) *wire.StatusError {
	directory := e.cfg.Directory
	user, view := r.Body.Info.GetRequestUri(), agency.ViewOf(directory, r.User, model.AidControl)
	if view.User(p.Presence.GetEntity()) != nil && (view.User(user) == nil || user == r.User) {
		user = p.Presence.Entity
	}
	forbidden := func(cause string) *wire.StatusError {
		return &wire.StatusError{Status: 403, Cause: "100 function not allowed due to user authorisation: " + cause}
	}
	switch {
	case p.Presence.GetAliases() || !directory.Role(r.User).Allows(model.RemoteAffiliation) || e.cfg.AffiliateAnother == nil:
		return forbidden("a user publishes only its own state")
	case !view.MayCall(user):
		return forbidden("that user is not in the sender's may_call list")
	case view.User(user) == nil:
		return &wire.StatusError{Status: 404, Cause: "there is no such user to affiliate"}
	case p.Presence == nil && p.Expires != 0:
		return wire.BadRequest("a PUBLISH for another user needs a PIDF body")
	}
	p.MaxGroups = int(directory.System().MaxAffiliations)
	return e.writeDirectory(r.Message, func(ctx context.Context) (wire.HeaderBuf, *wire.StatusError) {
		edit := func(a *model.Affiliation) { affiliation.ReplaceForAnother(a, user, p, directory) }
		return publishHeaders(r.Message, p.Expires), writeError(e.cfg.AffiliateAnother(ctx, user, &model.AuditEvent{User: r.User}, edit))
	}, nil)
}

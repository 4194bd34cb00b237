package sip

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"holdfast/internal/call/affiliation"
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// publish serves a PUBLISH: of service settings, of a user's affiliations or
// functional aliases (TS 24.379 9.2.2.2.3, 9A.2.2.2.3), or of a partner's user's affiliation.
func (e *Edge) publish(r *received) *wire.StatusError {
	event := wire.FirstToken(r.Event)
	switch {
	case event == settingsEvent && r.Flow.Partner == "":
		return e.publishSettings(r, e.cfg.Directory.System())
	case event != "presence":
		return &wire.StatusError{Status: 489, Headers: wire.HeaderBuf{}.Add("Allow-Events", "presence, ", settingsEvent)}
	case r.Expires == nil || *r.Expires != 0 && *r.Expires != math.MaxUint32:
		return &wire.StatusError{Status: 423, Headers: wire.HeaderBuf{}.Add("Min-Expires", wire.Number(math.MaxUint32))}
	}
	p := affiliation.Publish{Transaction: r.Transaction, IfMatch: r.Header("sip-if-match"), Expires: *r.Expires, Presence: r.Body.Presence}
	if r.Flow.Partner != "" {
		return e.publishForPartner(r, p)
	}
	if e.publishesForAnother(r) {
		return e.publishForAnother(r, p)
	}
	if p.Presence == nil && p.IfMatch == "" && p.Expires != 0 {
		return wire.BadRequest("a first PUBLISH needs a PIDF body")
	}
	aliases := p.Presence.GetAliases()
	if p.Presence == nil && p.IfMatch != "" { // Without a body, only the entity tag says which of the two is meant.
		aliases = p.IfMatch == e.cfg.Directory.Activation(r.User).GetPublication().GetEtag()
	}
	return e.writeDirectory(r.Message, func(ctx context.Context) (wire.HeaderBuf, *wire.StatusError) {
		return publishHeaders(r.Message, p.Expires), e.storePublish(ctx, r.User, p, aliases)
	}, nil)
}

// publishesForAnother reports whether a PUBLISH is about somebody else than its sender (TS 24.379 9.2.2.2.3).
// Clients write various things as the document's entity, so that counts only if it is another user.
func (e *Edge) publishesForAnother(r *received) bool {
	isOwn := func(id string) bool { return id == r.User || id == r.identity }
	named, entity := r.Body.Info.GetRequestUri(), r.Body.Presence.GetEntity()
	isNoUser := named == "" || named == e.cfg.Directory.System().ServiceIdentity || e.knowsGroup(r, named)
	return !isNoUser && !isOwn(named) || !isOwn(entity) && agency.ViewOf(e.cfg.Directory, r.User, model.AidControl).User(entity) != nil
}

func (e *Edge) storePublish(ctx context.Context, user string, p affiliation.Publish, aliases bool) *wire.StatusError {
	directory := e.cfg.Directory
	var mismatch, err error
	if aliases {
		err = directory.Activate(ctx, user, time.Now().UnixMilli(), func(kept *model.Publication) (wanted *model.Presence) {
			wanted, mismatch = p.Apply(kept)
			return wanted
		})
	} else {
		p.MaxGroups = int(directory.System().MaxAffiliations)
		err = directory.EditAffiliation(ctx, user, func(a *model.Affiliation) { mismatch = affiliation.Replace(a, user, p, directory) })
	}
	if err == nil && mismatch != nil {
		return &wire.StatusError{Status: 412}
	}
	return writeError(err)
}

// publishForPartner affiliates a partner's user to one of our groups, or ends that.
func (e *Edge) publishForPartner(r *received, p affiliation.Publish) *wire.StatusError {
	group := cmp.Or(p.Presence.GetEntity(), r.Body.Info.GetRequestUri())
	switch err := affiliation.CheckPartnerUser(e.cfg.Directory.Group(group), r.User, p); {
	case errors.Is(err, affiliation.ErrNoSuchGroup):
		return &wire.StatusError{Status: 404, Cause: err.Error()}
	case err != nil:
		return &wire.StatusError{Status: 403, Cause: err.Error()}
	}
	return e.writeDirectory(r.Message, func(ctx context.Context) (wire.HeaderBuf, *wire.StatusError) {
		err := e.cfg.Directory.EditAffiliation(ctx, r.User, func(a *model.Affiliation) { affiliation.SetForPartnerUser(a, group, p) })
		return publishHeaders(r.Message, p.Expires), writeError(err)
	}, nil)
}

// publishHeaders returns the headers of the 200 to a PUBLISH.
func publishHeaders(req *model.Message, expires uint32) wire.HeaderBuf {
	return wire.HeaderBuf{}.Add("SIP-ETag", affiliation.ETag(req.Transaction)).Add("Expires", wire.Number(expires))
}

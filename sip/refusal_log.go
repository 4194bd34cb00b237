package sip

import (
	"cmp"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/digest"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

// notedOverload is how many refusals for load are noted. In an overload they are most of the edge's work, which must stay cheap.
var notedOverload = limit.Rate{PerSecond: 200, Burst: 1000}

// noteRefusal tells the operator's log of a refusal, under the user whom the request claims to be from.
// A challenge is a step of a request, and no refusal.
func (e *Edge) noteRefusal(req *model.Message, why *wire.StatusError) {
	if e.cfg.Refused == nil || why.Status == 401 || why.Status == 407 || req.Flow.Inner {
		return
	}
	now := time.Now()
	if why.Status >= 500 && !e.notedOverload.Take(notedOverload, 1, now) {
		return
	}
	user := e.claimedUser(req, now)
	if user == nil {
		return
	}
	if why.IsAboutProtection() && e.servesHandsets() {
		e.cfg.Handsets.RefusedProtection(user.Id, req.Flow.Host())
	}
	refusal := &model.EdgeRefusal{
		At: now.UnixMilli(), Method: req.Method, Source: req.Flow.Host().String(), Status: why.Status,
		Cause: cmp.Or(why.Cause, plainCauses[why.Status]),
	}
	if why.Explanation != "" {
		refusal.Cause += "; " + why.Explanation
	}
	if digest.IsWrongPassword(why) {
		refusal.Cause += e.passwordHint(user, e.identityIn(req.From))
	}
	if req.Method != wire.REGISTER {
		refusal.Target = cmp.Or(req.Target(), wire.IdentityIn(req.To))
	}
	e.cfg.Refused(user.Id, refusal)
}

// claimedUser also knows a user by its MCPTT ID, which people put into a radio in place of its public identity. It may return nil.
func (e *Edge) claimedUser(req *model.Message, now time.Time) *model.User {
	directory := e.cfg.Directory
	if req.User != "" {
		return directory.User(req.User)
	}
	identity := e.identityIn(req.From)
	return cmp.Or(directory.User(directory.Holder(identity, now.UnixMilli())), directory.User(identity))
}

// passwordHint says why even the right password may have been refused. The client is not told, or it could list the users.
func (e *Edge) passwordHint(user *model.User, identity string) string {
	switch owner := e.cfg.Directory.UserByIdentity(identity); {
	case owner == nil && identity == user.Id:
		return "; it gave the user's MCPTT ID, and must give the public identity " + user.PublicIdentity
	case owner == nil:
		return ""
	case len(owner.Credentials) == 0:
		return "; the user has no password"
	case hasOnlySHA256(owner):
		return "; the user's password_digest serves only SHA-256"
	case len(owner.Credentials[0].Sha256) == 0:
		return "; the user's password_digest serves only MD5"
	}
	return ""
}

// plainCauses is for the refusals that give the client no Warning, because their status and headers say it all.
var plainCauses = map[uint32]string{
	405: "this system does not serve the method",
	412: "the publication that it refreshes has ended",
	416: "the Request-URI is not a sip:, sips: or tel: URI",
	420: "it requires an extension that this system lacks",
	422: "its session timer is too short",
	423: "its expiry is too short",
	481: "the call or subscription that it belongs to has ended",
	489: "this system does not serve the event package",
}

package sip

import (
	"cmp"

	"time"

	"holdfast/internal/model"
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
	user := req.User
	if user == "" {
		user = e.cfg.Directory.Holder(e.identityIn(req.From), now.UnixMilli())
	}
	if e.cfg.Directory.User(user) == nil {
		return
	}
	refusal := &model.EdgeRefusal{
		At: now.UnixMilli(), Method: req.Method, Source: req.Flow.Host().String(), Status: why.Status,
		Cause: cmp.Or(why.Cause, plainCauses[why.Status]),
	}
	if why.Explanation != "" {
		refusal.Cause += "; " + why.Explanation
	}
	if req.Method != wire.REGISTER {
		refusal.Target = cmp.Or(req.Target(), wire.IdentityIn(req.To))
	}
	e.cfg.Refused(user, refusal)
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

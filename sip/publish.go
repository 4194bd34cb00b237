package sip

import (
	"context"
	"math"
	"slices"

	"holdfast/internal/model"
)

// rememberedPublications is how many PUBLISHes of a user are known again when they are retransmitted late.
const rememberedPublications = 8

// publish sets a user's affiliations (TS 24.379 9.2.2.2.3, RFC 3903). The 200 promises
// nothing: a group that the user may not follow is simply absent from the NOTIFY.
func (e *Edge) publish(r *received) *refusal {
	req, presence, match := r.Message, r.Body.Presence, r.get("sip-if-match")
	switch {
	case firstToken(r.Event) != "presence" || presence.GetAliases():
		return &refusal{status: 489, cause: "only affiliations can be published", extra: lines{}.add("Allow-Events", "presence")}
	case r.Expires == nil || *r.Expires != 0 && *r.Expires != math.MaxUint32:
		return &refusal{status: 423, extra: lines{}.add("Min-Expires", number(math.MaxUint32))}
	case presence == nil && match == "" && *r.Expires != 0:
		return malformed("a first PUBLISH needs a PIDF body")
	}
	var groups []string
	for _, id := range presence.GetGroups() {
		if group := e.cfg.Directory.Group(id); group.HasMember(req.User) && !group.Disabled && *req.Expires != 0 {
			groups = append(groups, id)
		}
	}
	slices.Sort(groups)
	groups = slices.Compact(groups)

	etag := model.FormatID(req.Transaction)
	return e.write(req, func(ctx context.Context) (headers lines, fault *refusal, err error) {
		err = e.cfg.Directory.EditAffiliation(ctx, req.User, func(a *model.Affiliation) {
			if fault = nil; slices.Contains(a.Transactions, req.Transaction) {
				return
			}
			if match != "" && match != a.Etag {
				fault = &refusal{status: 412}
				return
			}
			a.Etag = etag
			a.Transactions = append(a.Transactions[max(0, len(a.Transactions)+1-rememberedPublications):], req.Transaction)
			if presence != nil || *req.Expires == 0 {
				a.Groups, a.ClientId, a.PublicationId = groups, presence.GetClientId(), presence.GetPublicationId()
				a.Version++
			}
		})
		return lines{}.add("SIP-ETag", etag).add("Expires", number(*req.Expires)), fault, err
	})
}

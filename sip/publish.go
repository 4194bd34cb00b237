package sip

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// rememberedPublications is how many PUBLISHes of a user are known again when they are retransmitted late.
const rememberedPublications = 8

// publish sets a user's affiliations or functional aliases (TS 24.379 9.2.2.2.3, 9A.2.2.2.3).
// The 200 promises nothing: what the user may not have is simply absent from the NOTIFY.
func (e *Edge) publish(r *received) *wire.StatusError {
	p := publication{Message: r.Message, match: r.Header("sip-if-match")}
	presence := r.Body.Presence
	switch {
	case wire.FirstToken(r.Event) == settingsEvent && r.Flow.Partner == "":
		return e.publishSettings(r, e.cfg.Directory.System())
	case wire.FirstToken(r.Event) != "presence":
		return &wire.StatusError{Status: 489, Headers: wire.HeaderBuf{}.Add("Allow-Events", "presence, ", settingsEvent)}
	case r.Expires == nil || *r.Expires != 0 && *r.Expires != math.MaxUint32:
		return &wire.StatusError{Status: 423, Headers: wire.HeaderBuf{}.Add("Min-Expires", wire.Number(math.MaxUint32))}
	case r.Flow.Partner != "":
		return e.publishForPartner(r)
	case presence == nil && p.match == "" && *r.Expires != 0:
		return wire.BadRequest("a first PUBLISH needs a PIDF body")
	}
	// Without a body, only the entity tag says which of the two is meant.
	aliases := presence.GetAliases() || presence == nil && p.match != "" && p.match == e.cfg.Directory.Activation(r.User).GetPublication().GetEtag()
	return e.write(r.Message, func(ctx context.Context) (headers wire.HeaderBuf, _ *wire.StatusError, err error) {
		if aliases {
			err = e.cfg.Directory.Activate(ctx, p.User, time.Now().UnixMilli(), p.apply)
		} else {
			err = e.cfg.Directory.EditAffiliation(ctx, p.User, func(a *model.Affiliation) { e.affiliate(a, &p) })
		}
		return published(p.Message, *p.Expires), p.fault, err
	}, nil)
}

func (e *Edge) affiliate(a *model.Affiliation, p *publication) {
	a.Publication = cmp.Or(a.Publication, &model.Publication{})
	wanted := p.apply(a.Publication)
	if wanted == nil {
		return
	}
	a.Groups = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(wanted.Listed))), func(id string) bool {
		if e.cfg.Directory.Partner(id) != nil { // The user's shard asks the partner.
			return len(id) > uri.MaxLength || !e.cfg.Directory.Role(p.User).Allows(model.PartnerCall)
		}
		group := e.cfg.Directory.Group(id)
		return !group.HasMember(p.User) || group.Disabled
	})
	a.Version++
}

// publication is a PUBLISH on its way into the directory (RFC 3903 6).
type publication struct {
	*model.Message
	match string
	fault *wire.StatusError
}

// etagOf follows from the request, so that a retransmission gets the same one.
func etagOf(req *model.Message) string { return model.FormatID(req.Transaction) }

// published returns the headers of the 200 to a PUBLISH.
func published(req *model.Message, expires uint32) wire.HeaderBuf {
	return wire.HeaderBuf{}.Add("SIP-ETag", etagOf(req)).Add("Expires", wire.Number(expires))
}

// apply updates what is kept of the user's PUBLISHes, and returns the whole wanted set, or nil if that stays as it is.
func (p *publication) apply(kept *model.Publication) *model.Presence {
	p.fault = nil
	if slices.Contains(kept.Transactions, p.Transaction) {
		return nil
	}
	if p.match != "" && p.match != kept.Etag {
		p.fault = &wire.StatusError{Status: 412}
		return nil
	}
	kept.Etag = etagOf(p.Message)
	kept.Transactions = append(kept.Transactions[max(0, len(kept.Transactions)+1-rememberedPublications):], p.Transaction)
	wanted := p.Body.Presence
	if wanted == nil && *p.Expires != 0 {
		return nil // A refresh.
	}
	kept.ClientId, kept.Id = wanted.GetClientId(), wanted.GetPublicationId()
	if *p.Expires == 0 {
		return &model.Presence{}
	}
	return wanted
}

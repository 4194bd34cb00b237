package affiliation

import (
	"errors"
	"slices"

	"holdfast/internal/model"
)

// rememberedPublishes is how many of a user's PUBLISHes are recognised when they are retransmitted late.
const rememberedPublishes = 8

// ErrETagMismatch refuses a PUBLISH whose SIP-If-Match is not the entity tag of the last one (RFC 3903 6).
var ErrETagMismatch = errors.New("the entity tag does not match")

// Publish is a PUBLISH request.
type Publish struct {
	// MaxGroups is the most that the user may be affiliated to by it, or 0 for no limit.
	MaxGroups int

	Transaction uint64          // The same for its retransmissions.
	IfMatch     string          // The value of SIP-If-Match, or "".
	Expires     uint32          // 0 withdraws everything.
	Presence    *model.Presence // Nil if it has no body.
}

// ETag returns the entity tag for the 200 to a PUBLISH. It follows from the request, so that a retransmission gets the same one.
func ETag(transaction uint64) string { return model.FormatID(transaction) }

// Apply updates what is kept of a user's PUBLISHes. It returns all that the user now wants, or nil if that stays as it is.
func (p Publish) Apply(kept *model.Publication) (wanted *model.Presence, err error) {
	if slices.Contains(kept.Transactions, p.Transaction) {
		return nil, nil // A retransmission must not undo a later PUBLISH.
	}
	if p.IfMatch != "" && p.IfMatch != kept.Etag {
		return nil, ErrETagMismatch
	}
	kept.Etag = ETag(p.Transaction)
	forgotten := max(0, len(kept.Transactions)+1-rememberedPublishes)
	kept.Transactions = append(kept.Transactions[forgotten:], p.Transaction)
	if p.Presence == nil && p.Expires != 0 {
		return nil, nil // It only refreshes.
	}
	kept.ClientId, kept.Id = p.Presence.GetClientId(), p.Presence.GetPublicationId()
	if p.Expires == 0 {
		return &model.Presence{}, nil
	}
	return p.Presence, nil
}

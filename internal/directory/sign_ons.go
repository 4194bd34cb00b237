package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// A person's sign-ons are one token. So its name is in the audit trail like any token's, and to revoke it ends them all.

const (
	// MaxPeople is how many may be signed on at once.
	MaxPeople = 5000
	// maxSignOns is how many browsers of one person are signed on. One more ends the oldest.
	maxSignOns = 16
)

// The refusals of a sign-on.
var (
	ErrReplayed      = errors.New("this sign-on has been used already: start again")
	ErrNameInUse     = errors.New("another account of the same name is signed on: name_claim must be unique")
	ErrTooManyPeople = fmt.Errorf("%d people are signed on already", MaxPeople)
)

// SignOn stores a token that has one sign-on, and keeps the person's others. Those then have the new role and agency too,
// since these are the provider's latest word. It deletes the tokens of people whose sign-ons have all expired.
func (d *Directory) SignOn(ctx context.Context, t *model.Token, e *model.AuditEvent) (refusal, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		others := tx.deleteExpiredPeople(t.Created, t.Name)
		old, next := observe(tx, &tx.tables.tokens, t.Name), t.CloneVT()
		live := slices.DeleteFunc(slices.Clone(old.GetSignOns()), func(s *model.SignOn) bool { return s.Expires <= t.Created })
		switch {
		case slices.ContainsFunc(live, func(s *model.SignOn) bool { return s.Nonce == t.SignOns[0].Nonce }):
			refusal = ErrReplayed
		case len(live) > 0 && old.Subject != t.Subject:
			refusal = ErrNameInUse
		case others >= MaxPeople:
			refusal = ErrTooManyPeople
		default:
			refusal = nil
			next.SignOns = append(withRoom(live), next.SignOns...)
			next.Expires = max(next.Expires, old.GetExpires())
			e.Parties = agency.With(nil, t.Agency)
			tx.drafts[tokenKey+t.Name], tx.events = next, append(tx.events, e)
		}
	})
	return refusal, err
}

// withRoom drops one that has been signed off before any that is in use, such as that of a wall display.
func withRoom(signOns []*model.SignOn) []*model.SignOn {
	if len(signOns) < maxSignOns {
		return signOns
	}
	i := max(0, slices.IndexFunc(signOns, func(s *model.SignOn) bool { return s.Sha256 == nil }))
	return slices.Delete(signOns, i, i+1)
}

// deleteExpiredPeople passes over one token, and returns how many other people are left.
func (tx *transaction) deleteExpiredPeople(now int64, except string) (left int) {
	for name, t := range tx.tables.tokens.from(model.PersonPrefix) {
		switch {
		case !strings.HasPrefix(name, model.PersonPrefix):
			return left
		case name == except:
		case t.Expires > now:
			left++
		default:
			observe(tx, &tx.tables.tokens, name)
			tx.drafts[tokenKey+name] = literal("")
		}
	}
	return left
}

// SignOff ends the sign-on that has this text. Its nonce stays until it would have expired.
func (d *Directory) SignOff(ctx context.Context, text string) error {
	name := model.TokenNameOfSignOn(text)
	return d.transact(ctx, func(tx *transaction) {
		next := observe(tx, &tx.tables.tokens, name).CloneVT()
		if ended := next.SignOnOf(text); ended != nil {
			ended.Sha256 = nil
			tx.drafts[tokenKey+name] = next
			e := &model.AuditEvent{Kind: model.AuditEvent_SIGNED_OFF, Operator: name, Parties: agency.With(nil, next.Agency)}
			tx.events = append(tx.events, e)
		}
	})
}

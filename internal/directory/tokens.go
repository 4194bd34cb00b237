package directory

import (
	"context"
	"maps"
	"slices"

	"holdfast/internal/model"
)

// Token returns the API token with this name, which may have expired, or nil.
func (d *Directory) Token(name string) *model.Token { return read(d, &d.tokens, name) }

// Tokens returns them all, by name.
func (d *Directory) Tokens() []*model.Token {
	d.mu.RLock()
	tokens := slices.Collect(maps.Values(d.tokens))
	d.mu.RUnlock()
	sortBy(tokens, (*model.Token).GetName)
	return tokens
}

// AddToken reports whether the name was free.
func (d *Directory) AddToken(ctx context.Context, t *model.Token, detail string) (added bool, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		added = observe(tx, &d.tokens, tokenKey, t.Name) == nil
		if added {
			tx.putToken(t.Name, t, t.Creator, detail)
		}
	})
	return added, err
}

// RevokeToken reports whether there was such a token.
func (d *Directory) RevokeToken(ctx context.Context, name, operator string) (revoked bool, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		revoked = observe(tx, &d.tokens, tokenKey, name) != nil
		if revoked {
			tx.putToken(name, nil, operator, "revoked the token "+name)
		}
	})
	return revoked, err
}

func (tx *transaction) putToken(name string, t *model.Token, operator, detail string) {
	tx.drafts[tokenKey+name] = t
	tx.events = append(tx.events, &model.AuditEvent{Kind: model.AuditEvent_PROVISIONED, Operator: operator, Detail: detail})
}

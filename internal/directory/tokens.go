package directory

import (
	"context"

	"holdfast/internal/model"
)

// Token returns the API token with this name, which may have expired, or nil.
func (d *Directory) Token(name string) *model.Token { return d.read().tokens.get(name) }

// Tokens returns them all, by name.
func (d *Directory) Tokens() (tokens []*model.Token) {
	for _, t := range d.read().tokens.from("") {
		tokens = append(tokens, t)
	}
	return tokens
}

// AddToken reports whether the name was free.
func (d *Directory) AddToken(ctx context.Context, t *model.Token, detail string) (added bool, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		added = observe(tx, &tx.tables.tokens, t.Name) == nil
		if added {
			tx.putToken(t.Name, t, t.Creator, detail)
		}
	})
	return added, err
}

// RevokeToken reports whether there was such a token.
func (d *Directory) RevokeToken(ctx context.Context, name, operator string) (revoked bool, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		revoked = observe(tx, &tx.tables.tokens, name) != nil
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

package directory

import (
	"context"

	"holdfast/internal/directory/agency"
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
			tx.drafts[tokenKey+t.Name] = t
			tx.auditToken(t, t.Creator, detail)
		}
	})
	return added, err
}

// RevokeToken reports whether there was such a token in the operator's scope.
func (d *Directory) RevokeToken(ctx context.Context, name, operator string, scope agency.Scope) (revoked bool, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		t := observe(tx, &tx.tables.tokens, name)
		revoked = t != nil && scope.Covers(t.Agency)
		if revoked {
			tx.drafts[tokenKey+name] = literal("")
			tx.auditToken(t, operator, "revoked the token "+name)
		}
	})
	return revoked, err
}

func (tx *transaction) auditToken(t *model.Token, operator, detail string) {
	e := &model.AuditEvent{Kind: model.AuditEvent_PROVISIONED, Operator: operator, Detail: detail, Parties: agency.With(nil, t.Agency)}
	tx.events = append(tx.events, e)
}

package directory

import (
	"context"
	"slices"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// AffiliateAnother is EditAffiliation for a change that its user has not made, and needs cluster version 2.
// Each group that is gained or lost gets an audit event in the same commit, with the user or operator of by.
func (d *Directory) AffiliateAnother(ctx context.Context, user string, by *model.AuditEvent, edit func(*model.Affiliation)) error {
	return d.transact(ctx, func(tx *transaction) {
		a := draft(tx, &tx.tables.affiliations, user)
		version, before := a.Version, slices.Clone(a.Groups)
		edit(a)
		if a.Version != version {
			a.ChangedAt = max(time.Now().UnixMilli(), a.ChangedAt+1)
		}
		note := func(detail string, groups []string) {
			for _, group := range groups {
				tx.events = append(tx.events, &model.AuditEvent{
					Kind: model.AuditEvent_REMOTE_AFFILIATION, User: by.User, Operator: by.Operator, Others: []string{user}, Group: group, Detail: detail,
				})
			}
		}
		note("affiliated", provision.Missing(a.Groups, before))
		note("de-affiliated", provision.Missing(before, a.Groups))
	})
}

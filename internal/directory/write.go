package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// Provision fills an empty directory, all at once. It reports whether it was empty.
func (d *Directory) Provision(ctx context.Context, p *model.Provisioning) (bool, error) {
	if err := provision.CheckVersion(p, d.store.Version()); err != nil {
		return false, err
	}
	changes := []cluster.Change{change(systemKey, p.System)}
	for _, r := range p.Roles {
		changes = append(changes, change(roleKey+r.Name, r))
	}
	for _, u := range p.Users {
		changes = append(changes, change(userKey+u.Id, u))
	}
	for _, g := range p.Groups {
		changes = append(changes, change(groupKey+g.Id, g))
	}
	for _, a := range p.Aliases {
		changes = append(changes, change(aliasKey+a.Id, a))
	}
	detail := fmt.Sprintf("the empty directory was filled: users %d, groups %d, aliases %d", len(p.Users), len(p.Groups), len(p.Aliases))
	changes = append(changes, audited(&model.AuditEvent{Kind: model.AuditEvent_PROVISIONED, Detail: detail}))
	err := d.submit(ctx, []cluster.Change{{Key: systemKey}}, changes)
	if errors.Is(err, cluster.ErrConflict) {
		return false, nil
	}
	return err == nil, err
}

// EditRegistration commits what edit does to a copy of a user's registration.
// edit runs again if another node changed the record first.
func (d *Directory) EditRegistration(ctx context.Context, user string, edit func(*model.Registration)) error {
	return d.transact(ctx, func(tx *transaction) { edit(draft(tx, &tx.tables.registrations, user)) })
}

// EditAffiliation is EditRegistration for a user's affiliation.
func (d *Directory) EditAffiliation(ctx context.Context, user string, edit func(*model.Affiliation)) error {
	return d.transact(ctx, func(tx *transaction) {
		a := draft(tx, &tx.tables.affiliations, user)
		version := a.Version
		edit(a)
		if a.Version != version && d.store.Version() >= cluster.Version2 { // After an isolation, the later change counts.
			a.ChangedAt = max(time.Now().UnixMilli(), a.ChangedAt+1)
		}
	})
}

// Affiliate adds a group to a user's affiliation.
func (d *Directory) Affiliate(ctx context.Context, user, group string) error {
	return d.EditAffiliation(ctx, user, func(a *model.Affiliation) {
		if at, found := slices.BinarySearch(a.Groups, group); !found {
			a.Groups = slices.Insert(a.Groups, at, group)
			a.Version++
			forgetCause(a.Publication)
		}
	})
}

// SetPreestablished records whether a user has a pre-established session.
func (d *Directory) SetPreestablished(ctx context.Context, user string, has bool) error {
	return d.EditRegistration(ctx, user, func(r *model.Registration) { r.Preestablished = has })
}

// forgetCause is for a change that the user's last PUBLISH did not cause, so that its NOTIFY echoes no p-id.
func forgetCause(p *model.Publication) {
	if p != nil {
		p.Id = ""
	}
}

// PutLocations stores users' last reports, in one commit.
func (d *Directory) PutLocations(ctx context.Context, locations map[string]*model.Location) error {
	changes := make([]cluster.Change, 0, len(locations))
	for user, l := range locations {
		changes = append(changes, change(locationKey+user, l))
	}
	return d.store.UpdateDirectory(ctx, nil, changes)
}

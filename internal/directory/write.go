package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// Provision fills an empty directory, all at once. It reports whether it was empty.
func (d *Directory) Provision(ctx context.Context, p *model.Provisioning) (bool, error) {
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
	changes = append(changes, audited(&model.AuditEvent{
		Kind: model.AuditEvent_PROVISIONED, Detail: fmt.Sprintf("the empty directory was filled: users %d, groups %d, aliases %d", len(p.Users), len(p.Groups), len(p.Aliases)),
	}))
	err := d.store.UpdateDirectory(ctx, []cluster.Change{{Key: systemKey}}, changes)
	if errors.Is(err, cluster.ErrConflict) {
		return false, nil
	}
	return err == nil, err
}

// EditRegistration commits what edit does to a copy of a user's registration.
// edit runs again if another node changed the record first.
func (d *Directory) EditRegistration(ctx context.Context, user string, edit func(*model.Registration)) error {
	return d.transact(ctx, func(tx *transaction) { edit(draft(tx, &d.registrations, registrationKey, user)) })
}

// EditAffiliation is EditRegistration for a user's affiliation.
func (d *Directory) EditAffiliation(ctx context.Context, user string, edit func(*model.Affiliation)) error {
	return d.transact(ctx, func(tx *transaction) { edit(draft(tx, &d.affiliations, affiliationKey, user)) })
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

// transaction commits only if all that it has read is still the latest.
type transaction struct {
	d      *Directory
	expect []cluster.Change
	drafts map[string]encoder
	events []*model.AuditEvent
}

type encoder interface{ MarshalVT() ([]byte, error) }

// transact commits even what changes nothing: only the commit shows that it read the latest records.
func (d *Directory) transact(ctx context.Context, work func(*transaction)) error {
	for {
		tx := d.begin()
		work(tx)
		if err := tx.commit(ctx); !errors.Is(err, cluster.ErrConflict) {
			return err
		}
	}
}

func (d *Directory) begin() *transaction { return &transaction{d: d, drafts: map[string]encoder{}} }

func (tx *transaction) commit(ctx context.Context) error {
	changes := make([]cluster.Change, 0, len(tx.drafts)+1)
	for key, record := range tx.drafts {
		changes = append(changes, change(key, record))
	}
	if len(tx.events) > 0 {
		changes = append(changes, audited(tx.events...))
	}
	return tx.d.store.UpdateDirectory(ctx, tx.expect, changes)
}

// observe returns a record, which may be nil, and must not be changed.
func observe[R encoder](tx *transaction, records *map[string]R, kind, id string) R {
	r := read(tx.d, records, id)
	tx.expect = append(tx.expect, change(kind+id, r))
	return r
}

// draft returns a copy of a record, or a new one, to be changed and committed.
func draft[T any, R record[T]](tx *transaction, records *map[string]R, kind, id string) R {
	if r, drafted := tx.drafts[kind+id]; drafted {
		return r.(R)
	}
	r := R(observe(tx, records, kind, id).CloneVT())
	if r == nil {
		r = new(T)
	}
	tx.drafts[kind+id] = r
	return r
}

// change stores a record, or deletes it if it is nil or empty.
func change(key string, r encoder) cluster.Change {
	value, _ := r.MarshalVT() // The generated code has no failing path.
	if len(value) == 0 {
		value = nil
	}
	return cluster.Change{Key: key, Value: value}
}

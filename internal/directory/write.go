package directory

import (
	"context"
	"errors"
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
	err := d.store.UpdateDirectory(ctx, []cluster.Change{{Key: systemKey}}, changes)
	if errors.Is(err, cluster.ErrConflict) {
		return false, nil
	}
	return err == nil, err
}

// EditRegistration commits what edit does to a copy of a user's registration.
// edit runs again if another node changed the record first.
func (d *Directory) EditRegistration(ctx context.Context, user string, edit func(*model.Registration)) error {
	return update(ctx, d, &d.registrations, registrationKey, user, edit)
}

// EditAffiliation is EditRegistration for a user's affiliation.
func (d *Directory) EditAffiliation(ctx context.Context, user string, edit func(*model.Affiliation)) error {
	return update(ctx, d, &d.affiliations, affiliationKey, user, edit)
}

// Affiliate adds a group to a user's affiliation.
func (d *Directory) Affiliate(ctx context.Context, user, group string) error {
	return d.EditAffiliation(ctx, user, func(a *model.Affiliation) {
		if at, found := slices.BinarySearch(a.Groups, group); !found {
			a.Groups = slices.Insert(a.Groups, at, group)
			a.PublicationId = "" // No PUBLISH caused the next NOTIFY.
			a.Version++
		}
	})
}

// update commits even an edit that changes nothing: only the commit shows that it read the latest record.
func update[T any, R record[T]](ctx context.Context, d *Directory, records *map[string]R, kind, id string, edit func(R)) error {
	for {
		before := change(kind+id, read(d, records, id))
		draft := R(new(T))
		if err := draft.UnmarshalVT(before.Value); err != nil {
			return err
		}
		edit(draft)
		err := d.store.UpdateDirectory(ctx, []cluster.Change{before}, []cluster.Change{change(kind+id, draft)})
		if !errors.Is(err, cluster.ErrConflict) {
			return err
		}
	}
}

// change stores a record, or deletes it if it is nil or empty.
func change[T any, R record[T]](key string, r R) cluster.Change {
	value, _ := r.MarshalVT() // The generated code has no failing path.
	if len(value) == 0 {
		value = nil
	}
	return cluster.Change{Key: key, Value: value}
}

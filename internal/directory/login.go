package directory

import (
	"context"
	"slices"

	"holdfast/internal/model"
)

// A user who logs in on a radio takes over the bindings of its public identity (TS 24.379 7.3). They
// move to that user's registration and name the identity, so a login lasts just as long as they do.

// guestPrefix begins the key of a registration whose public identity is no user's, and that nobody has logged in on.
const guestPrefix = "?"

// Holder returns whose registration has the bindings of a public identity at the Unix
// time, in milliseconds: the user who is logged in on it, or else its Owner.
func (d *Directory) Holder(identity string, now int64) string {
	t := d.read()
	namesIt := func(b *model.Binding) bool { return b.PublicIdentity == identity }
	for _, holder := range t.logins.get(identity) {
		if slices.ContainsFunc(t.registrations.get(holder).Valid(now), namesIt) {
			return holder
		}
	}
	return d.Owner(identity)
}

// Owner returns the user who is provisioned with a public identity, or else a key that is no user's ID.
func (d *Directory) Owner(identity string) string {
	if user := d.UserByIdentity(identity); user != nil {
		return user.Id
	}
	return guestPrefix + identity
}

// EditBindings commits what edit makes of the valid bindings of a public identity. They go to
// holder, or for "" stay where they are. It returns who has them. edit may run again.
func (d *Directory) EditBindings(
	ctx context.Context, identity, holder string, now int64, edit func([]*model.Binding) []*model.Binding,
) (has string, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		had := d.Holder(identity, now)
		has = holder
		if has == "" {
			has = had
		}
		// A binding names its identity only where that is not its holder's own.
		markFor := func(user string) string {
			if d.User(user).GetPublicIdentity() == identity {
				return ""
			}
			return identity
		}
		from, to := draft(tx, &tx.tables.registrations, had), draft(tx, &tx.tables.registrations, has)
		if len(to.Valid(now)) == 0 {
			to.Epoch = uint64(now) ^ to.Epoch<<1
		}
		var moving []*model.Binding
		from.Bindings = slices.DeleteFunc(from.Valid(now), func(b *model.Binding) bool {
			if b.PublicIdentity != markFor(had) {
				return false
			}
			moving = append(moving, b)
			if has != had {
				b.AutomaticAnswer = nil // Settings are the user's.
			}
			return true
		})
		moving = edit(moving)
		for _, b := range moving {
			b.PublicIdentity = markFor(has)
		}
		to.Bindings = slices.Concat(moving, to.Valid(now))
		to.Bindings = to.Bindings[:min(len(to.Bindings), model.MaxBindings)]
		for _, r := range [...]*model.Registration{from, to} {
			if len(r.Bindings) == 0 {
				r.Epoch = 0 // An empty record is deleted.
			}
		}
	})
	return has, err
}

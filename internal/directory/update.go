package directory

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/internal/platform/wake"
)

// Update is an operator's change of the provisioning.
type Update struct {
	Edit provision.Edit
	// Operator and Means, such as "import", are for the audit trail.
	Operator, Means string
	// Agency is the operator's. The records that the edit adds get it, unless they name another.
	Agency string
	// Permit may refuse what the edit would change, in a dry run too. Nil permits all.
	Permit func([]provision.Change) error
	DryRun bool
	// InParts stores the change in as many commits as it needs. It is checked as a whole all the same.
	InParts  bool
	Progress func(string)
}

// Update commits an update and its audit events all at once, or nothing. The directory must be provisioned, and up to date.
// In parts, that holds for each part, and after an error the changes are those that are known to be stored.
func (d *Directory) Update(ctx context.Context, a Update) (changes []provision.Change, warnings []string, err error) {
	select {
	case d.updating <- struct{}{}:
		defer func() { <-d.updating }()
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	for {
		t := d.read()
		current, revision := t.running(), t.revision
		current.Agency = a.Agency
		next, warnings, err := a.Edit(current)
		if err == nil {
			err = provision.CheckVersion(next.Provisioning, d.store.Version())
		}
		if err != nil {
			return changes, warnings, err
		}
		wanted := provision.Diff(current, next)
		if a.Permit != nil {
			if err := a.Permit(wanted); err != nil {
				return changes, nil, err
			}
		}
		if err := t.checkAgainstRegroups(wanted); err != nil {
			return changes, warnings, err
		}
		if a.DryRun || len(wanted) == 0 {
			return joined(changes, wanted), warnings, nil
		}
		stored, err := d.commitChanges(ctx, a, wanted, next.System, revision)
		changes = joined(changes, stored)
		if !errors.Is(err, cluster.ErrConflict) {
			return changes, warnings, err
		}
	}
}

// joined spares the usual case a copy of what may be a million changes.
func joined(earlier, later []provision.Change) []provision.Change {
	if len(earlier) == 0 {
		return later
	}
	return slices.Concat(earlier, later)
}

// commitChanges returns those that it has stored. Each commit expects the revision that the one before it has written.
func (d *Directory) commitChanges(
	ctx context.Context, a Update, changes []provision.Change, system *model.System, revision []byte,
) (stored []provision.Change, _ error) {
	a.Progress(fmt.Sprintf("committing %d changes", len(changes)))
	parts := [][]provision.Change{changes}
	if a.InParts {
		changes = inSafeOrder(changes)
		parts = cutIntoParts(changes)
	}
	for _, part := range parts {
		began := time.Now()
		tx, nextRevision := d.begin(), rand.Text()
		tx.expect, tx.drafts[revisionKey] = []cluster.Change{{Key: revisionKey, Value: revision}}, literal(nextRevision)
		for _, c := range part {
			tx.stage(c, system)
		}
		tx.events = eventsOf(part, a)
		if err := tx.commit(ctx); err != nil {
			return stored, err
		}
		before := len(stored)
		stored, revision = changes[:before+len(part)], []byte(nextRevision)
		if len(stored)/progressStep > before/progressStep && a.InParts {
			a.Progress(fmt.Sprintf("stored %d of %d changes", len(stored), len(changes)))
		}
		if len(stored) < len(changes) {
			// Every node, and every shard, still has work to do for the part. The next commit sees it if ctx has ended.
			_ = wake.Sleep(ctx, time.Since(began)/2)
		}
	}
	return stored, nil
}

// literal is a record that is its own encoding. An empty one deletes.
type literal string

func (l literal) MarshalVT() ([]byte, error) { return []byte(l), nil }

func (tx *transaction) stage(c provision.Change, system *model.System) {
	switch now := c.New.(type) {
	case *model.System, *model.Partner, *model.Gateway, *model.Webhook, *model.Recorder:
		tx.drafts[systemKey] = system
	case *model.Role:
		tx.drafts[roleKey+c.ID] = now
	case *model.Group:
		tx.drafts[groupKey+c.ID] = now
	case *model.User:
		tx.drafts[userKey+c.ID] = now
		tx.endLogins(c.ID, c.Old.(*model.User), now)
		if old := c.Old.(*model.User); old != nil && (now == nil || now.Disabled || now.PublicIdentity != old.PublicIdentity) {
			tx.deregister(old)
		}
		if now == nil { // One who is only disabled keeps its last location: the radio may have been stolen.
			for _, kind := range [...]string{affiliationKey, locationKey} {
				tx.drafts[kind+c.ID] = literal("")
			}
		}
	case *model.Alias:
		tx.drafts[aliasKey+c.ID] = now
		for _, user := range provision.Missing(c.Old.(*model.Alias).GetUsers(), now.GetUsers()) {
			tx.release(user, c.ID)
		}
	}
}

// deregister also ends the login of whoever is on the user's radio. Aliases lapse with a registration.
func (tx *transaction) deregister(u *model.User) {
	tx.drafts[registrationKey+u.Id] = &model.Registration{}
	for _, holder := range tx.tables.logins.get(u.PublicIdentity) {
		r := draft(tx, &tx.tables.registrations, holder)
		r.Bindings = slices.DeleteFunc(r.Bindings, func(b *model.Binding) bool { return b.PublicIdentity == u.PublicIdentity })
	}
}

func (tx *transaction) release(user, alias string) {
	if model.FindActiveAlias(tx.d.Activation(user).GetHoldings(), alias) == nil {
		return
	}
	a := draft(tx, &tx.tables.activations, user)
	a.Holdings = slices.DeleteFunc(a.Holdings, func(h *model.ActiveAlias) bool { return h.Alias == alias })
	a.Version++
	forgetCause(a.Publication)
}

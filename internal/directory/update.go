package directory

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// Provisioned returns all that was provisioned, with each list sorted. It is shared: never change it.
func (d *Directory) Provisioned() *model.Provisioning {
	p, _ := d.provisioned()
	return p
}

func (d *Directory) provisioned() (_ *model.Provisioning, revision []byte) {
	d.applying.Lock()
	cached, revision := d.snapshot.Load(), d.revision
	if cached != nil {
		d.applying.Unlock()
		return cached, revision
	}
	p := &model.Provisioning{
		System: d.system, Roles: slices.Collect(maps.Values(d.roles)), Groups: slices.Collect(maps.Values(d.groups)),
		Users: slices.AppendSeq(make([]*model.User, 0, len(d.users)), maps.Values(d.users)),
	}
	for _, a := range d.aliases {
		p.Aliases = append(p.Aliases, a.Alias)
	}
	d.applying.Unlock() // Sorting takes long, and registrations would wait for it.

	sortBy(p.Roles, (*model.Role).GetName)
	sortBy(p.Users, (*model.User).GetId)
	sortBy(p.Groups, (*model.Group).GetId)
	sortBy(p.Aliases, (*model.Alias).GetId)
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.system == p.System && slices.Equal(d.revision, revision) {
		d.snapshot.Store(p)
	}
	return p, revision
}

func sortBy[T any](records []T, id func(T) string) {
	slices.SortFunc(records, func(a, b T) int { return strings.Compare(id(a), id(b)) })
}

// Update is an operator's change of the provisioning.
type Update struct {
	Edit provision.Edit
	// Operator and Means, such as "import", are for the audit trail.
	Operator, Means string
	DryRun          bool
	Progress        func(string)
}

// Update commits an update and its audit events all at once, or nothing. The directory must be provisioned, and up to date.
func (d *Directory) Update(ctx context.Context, a Update) (changes []provision.Change, warnings []string, err error) {
	select {
	case d.updating <- struct{}{}:
		defer func() { <-d.updating }()
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	for {
		current, revision := d.provisioned()
		next, warnings, err := a.Edit(current)
		if err != nil {
			return nil, warnings, err
		}
		if err := provision.CheckVersion(next, d.store.Version()); err != nil {
			return nil, warnings, err
		}
		changes := provision.Diff(current, next)
		if a.DryRun || len(changes) == 0 {
			return changes, warnings, nil
		}
		a.Progress(fmt.Sprintf("committing %d changes", len(changes)))
		tx := d.begin()
		tx.expect, tx.drafts[revisionKey] = []cluster.Change{{Key: revisionKey, Value: revision}}, literal(rand.Text())
		for _, c := range changes {
			tx.stage(c, next.System)
		}
		tx.events = eventsOf(changes, a)
		if err := tx.commit(ctx); !errors.Is(err, cluster.ErrConflict) {
			return changes, warnings, err
		}
	}
}

// literal is a record that is its own encoding. An empty one deletes.
type literal string

func (l literal) MarshalVT() ([]byte, error) { return []byte(l), nil }

func (tx *transaction) stage(c provision.Change, system *model.System) {
	switch now := c.New.(type) {
	case *model.System, *model.Partner, *model.Gateway:
		tx.drafts[systemKey] = system
	case *model.Role:
		tx.drafts[roleKey+c.ID] = now
	case *model.Group:
		tx.drafts[groupKey+c.ID] = now
	case *model.User:
		tx.drafts[userKey+c.ID] = now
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
	tx.d.mu.RLock()
	holders := slices.Clone(tx.d.logins[u.PublicIdentity])
	tx.d.mu.RUnlock()
	for _, holder := range holders {
		r := draft(tx, &tx.d.registrations, registrationKey, holder)
		r.Bindings = slices.DeleteFunc(r.Bindings, func(b *model.Binding) bool { return b.PublicIdentity == u.PublicIdentity })
	}
}

func (tx *transaction) release(user, alias string) {
	if model.FindActiveAlias(tx.d.Activation(user).GetHoldings(), alias) == nil {
		return
	}
	a := draft(tx, &tx.d.activations, activationKey, user)
	a.Holdings = slices.DeleteFunc(a.Holdings, func(h *model.ActiveAlias) bool { return h.Alias == alias })
	a.Version++
	forgetCause(a.Publication)
}

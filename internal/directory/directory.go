// Package directory is every node's copy of the users, groups and aliases, and of their
// registrations, affiliations and locations. Reads come from memory; writes go through the directory's Raft group.
//
// A read takes no lock. It gets the tables of one instant (apply.go), which never change: [Directory.Apply] puts what any node
// has committed into a copy that shares the rest (table.go). The reads of one record are in this file, and those of many in
// scan.go, bindings.go and running.go. A write is a transaction (transaction.go), which without a quorum goes to overlay.go.
package directory

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"

	"holdfast/cluster"
	"holdfast/internal/codec/uri"
	"holdfast/internal/directory/alias"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
)

// Everyone stands for all users, where a change concerns the whole system.
const Everyone = ""

// Store replicates the records.
type Store interface {
	UpdateDirectory(ctx context.Context, expect, changes []cluster.Change) error
	// Version returns the cluster's version, which says what may be stored.
	Version() int
}

// Directory is safe for concurrent use. The records that it returns are shared: never change one.
type Directory struct {
	store     Store
	documents *document.Library

	current  atomic.Pointer[tables]
	writing  sync.Mutex    // Held while the next tables are made. No reader takes it.
	updating chan struct{} // Holds a token while this node runs Update.

	overlay         *overlay // Nil unless this node is, or has just been, without a quorum.
	overlaid, ahead atomic.Bool
}

// New returns an empty directory, which Apply fills.
func New(store Store) *Directory {
	d := &Directory{store: store, updating: make(chan struct{}, 1)}
	d.documents = document.NewLibrary(d)
	d.current.Store(newTables())
	return d
}

func (d *Directory) read() *tables { return d.current.Load() }

// System returns what holds for everyone, or nil before provisioning.
func (d *Directory) System() *model.System { return d.read().system }

// User returns the user with this MCPTT ID, or nil.
func (d *Directory) User(id string) *model.User { return d.read().users.get(id) }

// UserByIdentity returns the user with this public identity, or nil.
func (d *Directory) UserByIdentity(identity string) *model.User {
	t := d.read()
	return t.users.get(t.identities.Get(identity))
}

// Role returns the role of a user, ours or a partner's, or nil.
func (d *Directory) Role(user string) *model.Role {
	t := d.read()
	if u := t.users.get(user); u != nil {
		return t.roles.records[u.Role]
	}
	switch partner := t.partner(user); {
	case partner == nil:
		return nil
	case partner.Role == "":
		return model.DefaultPartnerRole
	default:
		return t.roles.records[partner.Role]
	}
}

// Partner returns the partner system that a user, group or alias belongs to, or nil.
func (d *Directory) Partner(id string) *model.Partner { return d.read().partner(id) }

func (t *tables) partner(id string) *model.Partner {
	if len(t.system.GetPartners()) == 0 {
		return nil
	}
	_, domain := uri.Split(id)
	partner := t.system.Partner(domain)
	if partner == nil || t.users.get(id) != nil || t.groups.records[id] != nil || t.aliases.records[id] != nil {
		return nil
	}
	return partner
}

// Group returns the group or the regroup with this ID, or nil.
func (d *Directory) Group(id string) *model.Group {
	t := d.read()
	if g := t.groups.records[id]; g != nil {
		return g
	}
	if g := t.regroupGroups[id]; !g.IsRemoved() {
		return g
	}
	return nil
}

// NumberOwner returns the ID of the user or group that has a telephone number, or "".
func (d *Directory) NumberOwner(number string) string {
	return strings.Clone(d.read().numbers.Get(number))
}

// Memberships returns the groups and regroups that a user belongs to, sorted.
func (d *Directory) Memberships(user string) []string { return d.read().memberships.get(user) }

// Registration returns a user's bindings, expired ones included, or nil.
func (d *Directory) Registration(user string) *model.Registration {
	return d.read().registrations.get(user)
}

// Affiliation returns the groups that a user has chosen, or nil.
func (d *Directory) Affiliation(user string) *model.Affiliation {
	return d.read().affiliations.get(user)
}

// Alias returns the functional alias with this ID, or nil.
func (d *Directory) Alias(id string) *alias.Alias { return d.read().aliases.records[id] }

// Activation returns the aliases that a user has activated, which may have lapsed, or nil.
func (d *Directory) Activation(user string) *model.Activation { return d.read().activations.get(user) }

// Location returns a user's last report, or nil.
func (d *Directory) Location(user string) *model.Location { return d.read().locations.get(user) }

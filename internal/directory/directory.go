// Package directory is every node's copy of the users, groups and aliases, and of their
// registrations, affiliations and locations. Reads come from memory; writes go through the directory's Raft group.
//
// The reads of one record are in this file, and those of all in scan.go. A write is a transaction (transaction.go), and what
// any node has committed comes back through [Directory.Apply] (apply.go).
package directory

import (
	"context"
	"sync"
	"sync/atomic"

	"holdfast/cluster"
	"holdfast/internal/codec/uri"
	"holdfast/internal/directory/alias"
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
	store Store

	// Every call waits for mu, so nothing holds it for long. Apply alone changes the tables, and holds applying throughout.
	// So a long read that must be of one instant takes applying instead, and any other uses scan.
	applying sync.Mutex
	mu       sync.RWMutex
	tables
	snapshot atomic.Pointer[model.Provisioning] // Or nil, until it is next asked for.
	updating chan struct{}                      // Holds a token while this node runs Update.
}

// New returns an empty directory, which Apply fills.
func New(store Store) *Directory {
	return &Directory{store: store, tables: newTables(), updating: make(chan struct{}, 1)}
}

func read[V any](d *Directory, records *map[string]V, id string) V {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return (*records)[id]
}

// System returns what holds for everyone, or nil before provisioning.
func (d *Directory) System() *model.System {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.system
}

// User returns the user with this MCPTT ID, or nil.
func (d *Directory) User(id string) *model.User { return read(d, &d.users, id) }

// UserByIdentity returns the user with this public identity, or nil.
func (d *Directory) UserByIdentity(identity string) *model.User {
	return read(d, &d.identities, identity)
}

// Role returns the role of a user, ours or a partner's, or nil.
func (d *Directory) Role(user string) *model.Role {
	if u := d.User(user); u != nil {
		return read(d, &d.roles, u.Role)
	}
	switch partner := d.Partner(user); {
	case partner == nil:
		return nil
	case partner.Role == "":
		return model.DefaultPartnerRole
	default:
		return read(d, &d.roles, partner.Role)
	}
}

// Partner returns the partner system that a user, group or alias belongs to, or nil.
func (d *Directory) Partner(id string) *model.Partner {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if len(d.system.GetPartners()) == 0 || d.users[id] != nil || d.groups[id] != nil || d.aliases[id] != nil {
		return nil
	}
	_, domain := uri.Split(id)
	return d.system.Partner(domain)
}

// Group returns the group with this ID, or nil.
func (d *Directory) Group(id string) *model.Group { return read(d, &d.groups, id) }

// NumberOwner returns the ID of the user or group that has a telephone number, or "".
func (d *Directory) NumberOwner(number string) string { return read(d, &d.numbers, number) }

// Memberships returns the groups that a user belongs to, sorted.
func (d *Directory) Memberships(user string) []string { return read(d, &d.memberships, user) }

// Registration returns a user's bindings, expired ones included, or nil.
func (d *Directory) Registration(user string) *model.Registration {
	return read(d, &d.registrations, user)
}

// Affiliation returns the groups that a user has chosen, or nil.
func (d *Directory) Affiliation(user string) *model.Affiliation {
	return read(d, &d.affiliations, user)
}

// Alias returns the functional alias with this ID, or nil.
func (d *Directory) Alias(id string) *alias.Alias { return read(d, &d.aliases, id) }

// Activation returns the aliases that a user has activated, which may have lapsed, or nil.
func (d *Directory) Activation(user string) *model.Activation { return read(d, &d.activations, user) }

// Location returns a user's last report, or nil.
func (d *Directory) Location(user string) *model.Location { return read(d, &d.locations, user) }

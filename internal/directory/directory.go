// Package directory is every node's copy of the users, groups and aliases, and of their
// registrations, affiliations and locations. Reads come from memory; writes go through the directory's Raft group.
package directory

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"holdfast/cluster"
	"holdfast/internal/alias"
	"holdfast/internal/model"
	"holdfast/internal/uri"
)

// A key is one of these letters, then the record's ID.
const (
	systemKey       = "s"
	roleKey         = "r"
	userKey         = "u"
	groupKey        = "g"
	registrationKey = "b"
	affiliationKey  = "a"
	aliasKey        = "f"
	activationKey   = "h"
	turnstileKey    = "t"
	locationKey     = "l"
	auditKey        = "x"
	tokenKey        = "k"
	revisionKey     = "v"
)

// Everyone stands for all users, where a change concerns the whole system.
const Everyone = ""

// Store replicates the records.
type Store interface {
	UpdateDirectory(ctx context.Context, expect, changes []cluster.Change) error
}

// Directory is safe for concurrent use. The records that it returns are shared: never change one.
type Directory struct {
	store Store

	mu            sync.RWMutex
	system        *model.System
	roles         map[string]*model.Role
	users         map[string]*model.User
	identities    map[string]*model.User // By public identity.
	groups        map[string]*model.Group
	memberships   map[string][]string // A user's groups, sorted.
	registrations map[string]*model.Registration
	logins        map[string][]string // By public identity: whose registrations have bindings that name it.
	affiliations  map[string]*model.Affiliation
	aliases       map[string]*alias.Alias
	activations   map[string]*model.Activation
	turnstiles    map[string]*model.Turnstile
	locations     map[string]*model.Location
	unfiled       map[string]*model.AuditChunk
	tokens        map[string]*model.Token
	// revision changes with every amendment, so that each is checked against all the others.
	revision []byte
	snapshot atomic.Pointer[model.Provisioning] // Or nil, until it is next asked for.
	amending chan struct{}                      // Holds a token while this node amends.
}

// New returns an empty directory, which Apply fills.
func New(store Store) *Directory {
	d := &Directory{store: store, amending: make(chan struct{}, 1)}
	d.forget()
	return d
}

func (d *Directory) forget() {
	d.system = nil
	d.roles = map[string]*model.Role{}
	d.users = map[string]*model.User{}
	d.identities = map[string]*model.User{}
	d.groups = map[string]*model.Group{}
	d.memberships = map[string][]string{}
	d.registrations = map[string]*model.Registration{}
	d.logins = map[string][]string{}
	d.affiliations = map[string]*model.Affiliation{}
	d.aliases = map[string]*alias.Alias{}
	d.activations = map[string]*model.Activation{}
	d.turnstiles = map[string]*model.Turnstile{}
	d.locations = map[string]*model.Location{}
	d.unfiled = map[string]*model.AuditChunk{}
	d.tokens, d.revision = map[string]*model.Token{}, nil
	d.snapshot.Store(nil)
}

// Apply takes in committed changes. It returns the users whom they concern, or Everyone among them.
func (d *Directory) Apply(changes []cluster.Change, reset bool) (users []string, err error) {
	decoded, err := decodeUsers(changes)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if reset {
		d.forget()
	}
	for _, c := range changes {
		kind, id := c.Key[:1], c.Key[1:]
		switch kind {
		case systemKey, roleKey, userKey, groupKey, aliasKey:
			d.snapshot.Store(nil)
		}
		switch kind {
		case revisionKey:
			d.revision = c.Value
		case tokenKey:
			err = put(d.tokens, id, c.Value)
		case systemKey:
			d.system, err = decode[model.System](c.Value)
			users = append(users, Everyone)
		case roleKey:
			err = put(d.roles, id, c.Value)
		case userKey:
			d.putUser(id, decoded[0])
			decoded, users = decoded[1:], append(users, id)
		case groupKey:
			users = append(users, d.groups[id].GetMembers()...)
			err = d.putGroup(id, c.Value)
			if users = append(users, d.groups[id].GetMembers()...); c.Value == nil {
				users = append(users, Everyone) // Its emergency is no one user's.
			}
		case registrationKey:
			err, users = d.putRegistration(id, c.Value), append(users, id)
		case affiliationKey:
			err, users = put(d.affiliations, id, c.Value), append(users, id)
		case activationKey:
			err, users = put(d.activations, id, c.Value), append(users, id)
		case aliasKey:
			err = d.putAlias(id, c.Value)
		case turnstileKey:
			err = put(d.turnstiles, id, c.Value)
		case auditKey:
			err = put(d.unfiled, id, c.Value)
		case locationKey:
			err = put(d.locations, id, c.Value)
		}
		if err != nil {
			return users, fmt.Errorf("directory record %q: %w", c.Key, err)
		}
	}
	return users, nil
}

// decodeUsers does, before the lock is taken, the larger part of an import's work: every call waits for that lock.
func decodeUsers(changes []cluster.Change) (users []*model.User, _ error) {
	for _, c := range changes {
		if c.Key[:1] == userKey {
			u, err := decode[model.User](c.Value)
			if err != nil {
				return nil, fmt.Errorf("directory record %q: %w", c.Key, err)
			}
			users = append(users, u)
		}
	}
	return users, nil
}

func (d *Directory) putUser(id string, u *model.User) {
	if old := d.users[id]; old != nil && d.identities[old.PublicIdentity] == old { // Else the same commit has given it to another.
		delete(d.identities, old.PublicIdentity)
	}
	if u == nil {
		delete(d.users, id)
	} else {
		d.users[id], d.identities[u.PublicIdentity] = u, u
	}
}

// The lists of memberships are copied, not changed, because readers may hold them.
func (d *Directory) putGroup(id string, value []byte) error {
	for _, user := range d.groups[id].GetMembers() {
		d.memberships[user] = slices.DeleteFunc(slices.Clone(d.memberships[user]), func(g string) bool { return g == id })
	}
	err := put(d.groups, id, value)
	for _, user := range d.groups[id].GetMembers() {
		at, _ := slices.BinarySearch(d.memberships[user], id)
		d.memberships[user] = slices.Insert(slices.Clip(d.memberships[user]), at, id)
	}
	return err
}

func (d *Directory) putAlias(id string, value []byte) error {
	delete(d.aliases, id)
	a, err := decode[model.Alias](value)
	if a != nil && err == nil {
		d.aliases[id] = alias.New(a)
	}
	return err
}

type record[T any] interface {
	*T
	CloneVT() *T
	MarshalVT() ([]byte, error)
	UnmarshalVT([]byte) error
}

func decode[T any, R record[T]](value []byte) (R, error) {
	if value == nil {
		return nil, nil
	}
	r := R(new(T))
	return r, r.UnmarshalVT(value)
}

func put[T any, R record[T]](records map[string]R, id string, value []byte) error {
	r, err := decode[T, R](value)
	if r == nil || err != nil {
		delete(records, id)
		return err
	}
	records[id] = r
	return nil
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
		return model.VisitorRole
	default:
		return read(d, &d.roles, partner.Role)
	}
}

// Partner returns the partner system that a user, group or alias belongs to, or nil.
func (d *Directory) Partner(id string) *model.Partner {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.partner(id)
}

func (d *Directory) partner(id string) *model.Partner {
	if len(d.system.GetPartners()) == 0 || d.users[id] != nil || d.groups[id] != nil || d.aliases[id] != nil {
		return nil
	}
	_, domain := uri.Split(id)
	return d.system.Partner(domain)
}

// AffiliatedAbroad returns the users who have chosen a partner's group, sorted.
func (d *Directory) AffiliatedAbroad() (users []string) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if len(d.system.GetPartners()) == 0 {
		return nil
	}
	for user, a := range d.affiliations {
		if slices.ContainsFunc(a.Groups, func(group string) bool { return d.partner(group) != nil }) {
			users = append(users, user)
		}
	}
	slices.Sort(users)
	return users
}

// Group returns the group with this ID, or nil.
func (d *Directory) Group(id string) *model.Group { return read(d, &d.groups, id) }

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

// BindingsAt returns the bindings at one edge that are valid at the Unix time, in milliseconds.
func (d *Directory) BindingsAt(edge string, now int64) (bindings []*model.Binding) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, r := range d.registrations {
		for _, b := range r.Valid(now) {
			if b.Flow.GetEdge() == edge {
				bindings = append(bindings, b)
			}
		}
	}
	return bindings
}

// Registered counts the users with a binding that is valid at the Unix time, in milliseconds.
func (d *Directory) Registered(now int64) (n int) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, r := range d.registrations {
		if len(r.Valid(now)) > 0 {
			n++
		}
	}
	return n
}

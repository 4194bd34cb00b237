package directory

import (
	"fmt"
	"maps"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/alias"
	"holdfast/internal/model"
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

// maxInPlace is the effort of about a millisecond. A larger change is made in a copy of the tables, while calls
// read the old ones. Only provisioning counts: a copy for each large batch of registrations would slow them down.
const maxInPlace = 2000

// tables is the records, and the indexes over them.
type tables struct {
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
}

func newTables() tables {
	return tables{
		roles:         map[string]*model.Role{},
		users:         map[string]*model.User{},
		identities:    map[string]*model.User{},
		groups:        map[string]*model.Group{},
		memberships:   map[string][]string{},
		aliases:       map[string]*alias.Alias{},
		unfiled:       map[string]*model.AuditChunk{},
		registrations: map[string]*model.Registration{},
		logins:        map[string][]string{},
		affiliations:  map[string]*model.Affiliation{},
		activations:   map[string]*model.Activation{},
		turnstiles:    map[string]*model.Turnstile{},
		locations:     map[string]*model.Location{},
		tokens:        map[string]*model.Token{},
	}
}

// clone shares only the records and the lists, which never change.
func (t tables) clone() tables {
	t.roles, t.users, t.identities = maps.Clone(t.roles), maps.Clone(t.users), maps.Clone(t.identities)
	t.groups, t.memberships = maps.Clone(t.groups), maps.Clone(t.memberships)
	t.registrations, t.logins, t.affiliations = maps.Clone(t.registrations), maps.Clone(t.logins), maps.Clone(t.affiliations)
	t.aliases, t.activations, t.turnstiles = maps.Clone(t.aliases), maps.Clone(t.activations), maps.Clone(t.turnstiles)
	t.locations, t.unfiled, t.tokens = maps.Clone(t.locations), maps.Clone(t.unfiled), maps.Clone(t.tokens)
	return t
}

// Apply takes in committed changes, which readers see all at once. With reset, they replace all that there was.
// It returns the users whom they concern, or Everyone among them.
func (d *Directory) Apply(changes []cluster.Change, reset bool) (users []string, err error) {
	d.applying.Lock()
	defer d.applying.Unlock()
	if !reset && d.effort(changes) <= maxInPlace {
		d.mu.Lock()
		defer d.mu.Unlock()
		if slices.ContainsFunc(changes, provisions) {
			d.snapshot.Store(nil)
		}
		return d.apply(changes)
	}

	next := newTables()
	if !reset {
		next = d.clone()
	}
	users, err = next.apply(changes)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tables = next
	d.snapshot.Store(nil)
	return users, err
}

// provisions reports whether a change is to something that a provisioning file describes.
func provisions(c cluster.Change) bool {
	switch c.Key[:1] {
	case systemKey, roleKey, userKey, groupKey, aliasKey:
		return true
	}
	return false
}

// effort estimates the work that the provisioning among the changes takes, in updates of a map.
func (t *tables) effort(changes []cluster.Change) (updates int) {
	const bytesPerUpdate = 32 // About a member's ID.
	for _, c := range changes {
		if provisions(c) {
			updates += 1 + len(c.Value)/bytesPerUpdate
		}
		if c.Key[:1] == groupKey {
			updates += len(t.groups[c.Key[1:]].GetMembers())
		}
	}
	return updates
}

// apply stops at a record that cannot be read.
func (t *tables) apply(changes []cluster.Change) (users []string, err error) {
	for _, c := range changes {
		switch id := c.Key[1:]; c.Key[:1] {
		case revisionKey:
			t.revision = c.Value
		case tokenKey:
			err = put(t.tokens, id, c.Value)
		case systemKey:
			t.system, err = decode[model.System](c.Value)
			users = append(users, Everyone)
		case roleKey:
			err, users = put(t.roles, id, c.Value), append(users, Everyone)
		case userKey:
			err, users = t.putUser(id, c.Value), append(users, id)
		case groupKey:
			users = append(users, t.groups[id].GetMembers()...)
			err = t.putGroup(id, c.Value)
			if users = append(users, t.groups[id].GetMembers()...); c.Value == nil {
				users = append(users, Everyone) // Its emergency is no one user's.
			}
		case registrationKey:
			err, users = t.putRegistration(id, c.Value), append(users, id)
		case affiliationKey:
			err, users = put(t.affiliations, id, c.Value), append(users, id)
		case activationKey:
			err, users = put(t.activations, id, c.Value), append(users, id)
		case aliasKey:
			err = t.putAlias(id, c.Value)
		case turnstileKey:
			err = put(t.turnstiles, id, c.Value)
		case auditKey:
			err = put(t.unfiled, id, c.Value)
		case locationKey:
			err = put(t.locations, id, c.Value)
		}
		if err != nil {
			return users, fmt.Errorf("directory record %q: %w", c.Key, err)
		}
	}
	return users, nil
}

func (t *tables) putUser(id string, value []byte) error {
	if old := t.users[id]; old != nil && t.identities[old.PublicIdentity] == old { // Else the same commit has given it to another.
		delete(t.identities, old.PublicIdentity)
	}
	err := put(t.users, id, value)
	if u := t.users[id]; u != nil {
		t.identities[u.PublicIdentity] = u
	}
	return err
}

// The lists of memberships are copied, not changed, because readers may hold them.
func (t *tables) putGroup(id string, value []byte) error {
	for _, user := range t.groups[id].GetMembers() {
		unlist(t.memberships, user, id)
	}
	err := put(t.groups, id, value)
	for _, user := range t.groups[id].GetMembers() {
		at, _ := slices.BinarySearch(t.memberships[user], id)
		t.memberships[user] = slices.Insert(slices.Clip(t.memberships[user]), at, id)
	}
	return err
}

func (t *tables) putRegistration(holder string, value []byte) error {
	for _, b := range t.registrations[holder].GetBindings() {
		unlist(t.logins, b.PublicIdentity, holder)
	}
	err := put(t.registrations, holder, value)
	for _, b := range t.registrations[holder].GetBindings() {
		if b.PublicIdentity != "" {
			t.logins[b.PublicIdentity] = append(slices.Clip(t.logins[b.PublicIdentity]), holder)
		}
	}
	return err
}

// unlist replaces a list of an index with one that lacks the item. An empty list goes.
func unlist(index map[string][]string, key, item string) {
	if rest := slices.DeleteFunc(slices.Clone(index[key]), func(each string) bool { return each == item }); len(rest) > 0 {
		index[key] = rest
	} else {
		delete(index, key)
	}
}

func (t *tables) putAlias(id string, value []byte) error {
	delete(t.aliases, id)
	a, err := decode[model.Alias](value)
	if a != nil && err == nil {
		t.aliases[id] = alias.New(a)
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

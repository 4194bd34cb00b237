package directory

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/codec/uri"
	"holdfast/internal/directory/alias"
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
	aliasVersionKey = "t"
	locationKey     = "l"
	auditKey        = "x"
	tokenKey        = "k"
	revisionKey     = "v"
	groupCallKey    = "c"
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
	numbers       map[string]string   // By telephone number: the ID of its user or group.
	memberships   map[string][]string // A user's groups, sorted.
	registrations map[string]*model.Registration
	logins        map[string][]string // By public identity: whose registrations have bindings that name it.
	affiliations  map[string]*model.Affiliation
	aliases       map[string]*alias.Alias
	activations   map[string]*model.Activation
	aliasVersions map[string]*model.AliasVersion
	locations     map[string]*model.Location
	pendingAudit  map[string]*model.AuditChunk
	tokens        map[string]*model.Token
	groupCalls    map[string][]string // By user: the groups in whose calls it is.
	// partnerAffiliations is those affiliations that have a group in a partner's domain.
	partnerAffiliations map[string]*model.Affiliation
	// stored is, by key, the bytes of each record that a transaction may read. The cluster holds the same slices.
	stored map[string][]byte
	// unreadable is the keys whose values could not be decoded. The tables lack those records.
	unreadable       map[string]bool
	unreadableByKind map[string]int
	// revision changes with every Update, so that each is checked against all the others.
	revision []byte
}

func newTables() tables {
	return tables{
		roles:         map[string]*model.Role{},
		users:         map[string]*model.User{},
		identities:    map[string]*model.User{},
		groups:        map[string]*model.Group{},
		numbers:       map[string]string{},
		memberships:   map[string][]string{},
		aliases:       map[string]*alias.Alias{},
		pendingAudit:  map[string]*model.AuditChunk{},
		registrations: map[string]*model.Registration{},
		logins:        map[string][]string{},
		affiliations:  map[string]*model.Affiliation{},
		activations:   map[string]*model.Activation{},
		aliasVersions: map[string]*model.AliasVersion{},
		locations:     map[string]*model.Location{},
		tokens:        map[string]*model.Token{},
		groupCalls:    map[string][]string{},

		partnerAffiliations: map[string]*model.Affiliation{},
		stored:              map[string][]byte{},
		unreadable:          map[string]bool{},
		unreadableByKind:    map[string]int{},
	}
}

// clone shares only the records and the lists, which never change.
func (t tables) clone() tables {
	t.roles, t.users, t.identities = maps.Clone(t.roles), maps.Clone(t.users), maps.Clone(t.identities)
	t.groups, t.memberships, t.numbers = maps.Clone(t.groups), maps.Clone(t.memberships), maps.Clone(t.numbers)
	t.registrations, t.logins, t.affiliations = maps.Clone(t.registrations), maps.Clone(t.logins), maps.Clone(t.affiliations)
	t.aliases, t.activations, t.aliasVersions = maps.Clone(t.aliases), maps.Clone(t.activations), maps.Clone(t.aliasVersions)
	t.locations, t.pendingAudit, t.tokens = maps.Clone(t.locations), maps.Clone(t.pendingAudit), maps.Clone(t.tokens)
	t.partnerAffiliations, t.stored, t.groupCalls = maps.Clone(t.partnerAffiliations), maps.Clone(t.stored), maps.Clone(t.groupCalls)
	t.unreadable, t.unreadableByKind = maps.Clone(t.unreadable), maps.Clone(t.unreadableByKind)
	return t
}

// Apply takes in committed changes, which readers see all at once. With reset, they replace all that there was.
// It returns the users whom they concern, or Everyone among them. A record that cannot be read counts as
// absent, and is named in the error; the other changes are applied all the same. See also [Directory.Err].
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

// splitKey returns a key's letter and the record's ID.
func splitKey(key string) (kind, id string) {
	if key == "" {
		return "", ""
	}
	return key[:1], key[1:]
}

// provisions reports whether a change is to something that a provisioning file describes.
func provisions(c cluster.Change) bool {
	switch kind, _ := splitKey(c.Key); kind {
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
		switch kind, id := splitKey(c.Key); kind {
		case groupKey:
			updates += len(t.groups[id].GetMembers())
		case systemKey:
			updates += len(t.affiliations)
		}
	}
	return updates
}

// maxNamed bounds the unreadable records that one error names.
const maxNamed = 10

func (t *tables) apply(changes []cluster.Change) (users []string, _ error) {
	var faults []error
	for _, c := range changes {
		var err error
		users, err = t.applyOne(c, users)
		t.setUnreadable(c.Key, err != nil)
		if err != nil && len(faults) < maxNamed {
			faults = append(faults, fmt.Errorf("directory record %q: %w", c.Key, err))
		}
	}
	return users, errors.Join(faults...)
}

// applyOne appends to users those whom the change concerns.
func (t *tables) applyOne(c cluster.Change, users []string) ([]string, error) {
	switch kind, id := splitKey(c.Key); kind {
	case revisionKey:
		t.revision = c.Value
	case systemKey:
		return append(users, Everyone), t.putSystem(c.Value)
	case roleKey:
		return append(users, Everyone), put(t.roles, id, c.Value)
	case userKey:
		return append(users, id), t.putUser(id, c.Value)
	case groupKey:
		users = append(users, t.groups[id].GetMembers()...)
		hadNumber := t.groups[id].GetDialIn() != nil
		err := t.putGroup(id, c.Value)
		users = append(users, t.groups[id].GetMembers()...)
		if c.Value == nil || hadNumber { // A deleted group's emergency belongs to no one user, and nor does a telephone in its call.
			users = append(users, Everyone)
		}
		return users, err
	case aliasKey:
		return users, t.putAlias(id, c.Value)
	case auditKey:
		return users, put(t.pendingAudit, id, c.Value)
	case locationKey:
		return users, put(t.locations, id, c.Value)
	case groupCallKey:
		return append(users, t.putGroupCall(id, c.Value)), nil
	case tokenKey:
		t.keepStored(c)
		return users, put(t.tokens, id, c.Value)
	case registrationKey:
		t.keepStored(c)
		return append(users, id), t.putRegistration(id, c.Value)
	case affiliationKey:
		t.keepStored(c)
		return append(users, id), t.putAffiliation(id, c.Value)
	case activationKey:
		t.keepStored(c)
		return append(users, id), put(t.activations, id, c.Value)
	case aliasVersionKey:
		t.keepStored(c)
		return users, put(t.aliasVersions, id, c.Value)
	}
	return users, nil
}

func (t *tables) keepStored(c cluster.Change) {
	if c.Value == nil {
		delete(t.stored, c.Key)
		return
	}
	t.stored[c.Key] = c.Value
}

func (t *tables) putSystem(value []byte) (err error) {
	t.system, err = decode[model.System](value)
	for user := range t.affiliations { // The partners may have changed.
		t.indexAffiliation(user)
	}
	return err
}

func (t *tables) putAffiliation(user string, value []byte) error {
	err := put(t.affiliations, user, value)
	t.indexAffiliation(user)
	return err
}

func (t *tables) indexAffiliation(user string) {
	inPartnersDomain := func(group string) bool {
		_, domain := uri.Split(group)
		return t.system.Partner(domain) != nil
	}
	a := t.affiliations[user]
	if len(t.system.GetPartners()) > 0 && slices.ContainsFunc(a.GetGroups(), inPartnersDomain) {
		t.partnerAffiliations[user] = a
		return
	}
	delete(t.partnerAffiliations, user)
}

func (t *tables) putUser(id string, value []byte) error {
	if old := t.users[id]; old != nil && t.identities[old.PublicIdentity] == old { // Else the same commit has given it to another.
		delete(t.identities, old.PublicIdentity)
	}
	oldNumber := t.users[id].GetDialIn()
	err := put(t.users, id, value)
	t.indexNumber(id, oldNumber, t.users[id].GetDialIn())
	if u := t.users[id]; u != nil {
		t.identities[u.PublicIdentity] = u
	}
	return err
}

func (t *tables) indexNumber(id string, old, now *model.DialIn) {
	if old != nil && t.numbers[old.Number] == id { // Else the same commit has given it to another.
		delete(t.numbers, old.Number)
	}
	if now != nil {
		t.numbers[now.Number] = id
	}
}

// The lists of memberships are copied, not changed, because readers may hold them.
func (t *tables) putGroup(id string, value []byte) error {
	for _, user := range t.groups[id].GetMembers() {
		unlist(t.memberships, user, id)
	}
	oldNumber := t.groups[id].GetDialIn()
	err := put(t.groups, id, value)
	t.indexNumber(id, oldNumber, t.groups[id].GetDialIn())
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
	if a != nil {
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
	if err := r.UnmarshalVT(value); err != nil {
		return nil, err
	}
	return r, nil
}

func put[T any, R record[T]](records map[string]R, id string, value []byte) error {
	r, err := decode[T, R](value)
	if r == nil {
		delete(records, id)
		return err
	}
	records[id] = r
	return nil
}

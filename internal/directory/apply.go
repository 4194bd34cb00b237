package directory

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"holdfast/cluster"
	"holdfast/internal/codec/uri"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
	"holdfast/internal/platform/packed"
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

	webhookCursorKey = "w"
	holdKey          = "o"

	regroupKey         = "p"
	regroupRevisionKey = "q"
)

// tables is the records of one instant, and the indexes over them.
type tables struct {
	system       *model.System
	roles        decodedTable[*model.Role]
	groups       decodedTable[*model.Group]
	aliases      decodedTable[*alias.Alias]
	pendingAudit decodedTable[*model.AuditChunk]

	webhookCursors decodedTable[*model.WebhookCursor]
	holds          decodedTable[*model.Hold]

	users         encodedTable[model.User, *model.User]
	registrations encodedTable[model.Registration, *model.Registration]
	affiliations  encodedTable[model.Affiliation, *model.Affiliation]
	activations   encodedTable[model.Activation, *model.Activation]
	aliasVersions encodedTable[model.AliasVersion, *model.AliasVersion]
	locations     encodedTable[model.Location, *model.Location]
	tokens        encodedTable[model.Token, *model.Token]

	identities  packed.Draft // By public identity: the ID of its user.
	numbers     packed.Draft // By telephone number: the ID of its user or group.
	memberships listTable    // By user: its groups.
	mayCall     listTable    // By user: whom it may call, if that is not anyone.
	groupCalls  listTable    // By user: the groups in whose calls it is.
	// partnerAffiliations has the users who have chosen a group in a partner's domain.
	partnerAffiliations packed.Draft
	bindingIndexes
	regroupTables
	handsetTables
	agencyTables

	cells packed.Draft // By cell and user.
	areas listTable    // By name: the aliases that have such an area.

	// unreadable has the keys whose values could not be decoded. Those records count as absent.
	unreadable packed.Draft
	// revision changes with every Update, so that each is checked against all the others.
	revision []byte
}

func newTables() *tables {
	return &tables{
		users:         newEncodedTable[model.User](userKey),
		registrations: newEncodedTable[model.Registration](registrationKey),
		affiliations:  newEncodedTable[model.Affiliation](affiliationKey),
		activations:   newEncodedTable[model.Activation](activationKey),
		aliasVersions: newEncodedTable[model.AliasVersion](aliasVersionKey),
		locations:     newEncodedTable[model.Location](locationKey),
		tokens:        newEncodedTable[model.Token](tokenKey),
		handsetTables: newHandsetTables(),
		agencyTables:  agencyTables{groupParties: &sync.Map{}},
	}
}

func (t *tables) drafts() []*packed.Draft {
	return []*packed.Draft{
		&t.users.stored, &t.registrations.stored, &t.affiliations.stored, &t.activations.stored, &t.aliasVersions.stored,
		&t.locations.stored, &t.tokens.stored, &t.identities, &t.numbers, &t.memberships.pairs, &t.mayCall.pairs, &t.groupCalls.pairs,
		&t.partnerAffiliations, &t.logins.pairs, &t.connected.pairs, &t.behindNAT, &t.expiries, &t.unreadable,
		&t.cells, &t.areas.pairs, &t.signingKeys.stored, &t.accounts.stored, &t.aliasesOf.pairs, &t.emergencyGroups.pairs,
	}
}

// seal finishes all changes, so that reading the tables writes nothing.
func (t *tables) seal() {
	t.roles.seal()
	t.groups.seal()
	t.aliases.seal()
	t.pendingAudit.seal()
	t.webhookCursors.seal()
	t.holds.seal()
	t.regroups.seal()
	t.agencySizes.seal()
	for _, draft := range t.drafts() {
		draft.Map()
	}
}

// Apply takes in committed changes, which readers see all at once. With reset, they replace all that there was.
// It returns the users whom they concern, or Everyone among them; see also [MovedUser]. A record that cannot be read counts as
// absent, and is named in the error; the other changes are applied all the same. See also [Directory.Err].
func (d *Directory) Apply(changes []cluster.Change, reset bool) (users []string, err error) {
	d.write(func(next *tables) {
		if d.overlay != nil {
			users, err = d.overlay.apply(next, changes, reset, d.ahead.Load())
			return
		}
		if reset {
			*next = *newTables()
		}
		users, err = next.apply(changes)
	})
	return users, err
}

// write changes a copy of the tables, and then puts that in their place.
func (d *Directory) write(change func(next *tables)) {
	d.writing.Lock()
	defer d.writing.Unlock()
	next := *d.read()
	change(&next)
	next.seal()
	d.current.Store(&next)
}

// splitKey returns a key's letter and the record's ID.
func splitKey(key string) (kind, id string) {
	if key == "" {
		return "", ""
	}
	return key[:1], key[1:]
}

// maxNamed bounds the unreadable records that one error names.
const maxNamed = 10

func (t *tables) apply(changes []cluster.Change) (users []string, _ error) {
	var faults []error
	members := t.editions.Members
	for _, c := range changes {
		var err error
		users, err = t.applyOne(c, users)
		t.noteEdition(c.Key)
		setMember(&t.unreadable, c.Key, err != nil)
		if err != nil && len(faults) < maxNamed {
			faults = append(faults, fmt.Errorf("directory record %q: %w", c.Key, err))
		}
	}
	if t.editions.Members != members && t.servesHandsets() { // A user's name and priority are in the documents of others.
		users = append(users, Everyone)
	}
	return t.deriveRegroups(users), errors.Join(faults...)
}

// setMember puts a key into a set, or takes it out. It copies no leaf if that changes nothing.
func setMember(set *packed.Draft, key string, isMember bool) {
	switch was := set.Get(key) != ""; {
	case isMember && !was:
		set.Set(key, "1")
	case was && !isMember:
		set.Set(key, "")
	}
}

// applyOne appends to users those whom the change concerns.
func (t *tables) applyOne(c cluster.Change, users []string) (_ []string, err error) {
	switch kind, id := splitKey(c.Key); kind {
	case revisionKey:
		t.revision = bytes.Clone(c.Value)
	case systemKey:
		return append(users, Everyone), t.putSystem(c.Value)
	case roleKey:
		return append(users, Everyone), putDecoded(&t.roles, id, c.Value)
	case userKey:
		return append(users, id), t.putUser(id, c.Value)
	case groupKey:
		old := t.groups.records[id]
		err = t.putGroup(id, c.Value)
		users = append(append(users, old.GetMembers()...), t.groups.records[id].GetMembers()...)
		// A deleted group's emergency belongs to no one user, and nor does a telephone in its call.
		if c.Value == nil || old.GetDialIn() != nil {
			users = append(users, Everyone)
		}
	case aliasKey:
		err = t.putAlias(id, c.Value)
		users = append(users, Everyone) // Its areas may be those of an ad hoc group.
	case auditKey:
		err = putDecoded(&t.pendingAudit, id, c.Value)
	case webhookCursorKey:
		err = putDecoded(&t.webhookCursors, id, c.Value)
	case holdKey:
		err = putDecoded(&t.holds, id, c.Value)
	case locationKey:
		return append(users, movedMark+id), t.putLocation(id, c.Value)
	case regroupKey:
		t.regroupsAreStale = true
		err = putDecoded(&t.regroups, id, c.Value)
	case regroupRevisionKey:
		t.regroupRevision = bytes.Clone(c.Value)
	case groupCallKey:
		users = append(users, t.putGroupCall(id, c.Value))
	case signingKeysKey:
		_, err = t.signingKeys.put(id, c.Value)
	case accountKey:
		_, err = t.accounts.put(id, c.Value)
		users = append(users, id)
	case tokenKey:
		_, err = t.tokens.put(id, c.Value)
	case registrationKey:
		return append(users, id), t.putRegistration(id, c.Value)
	case affiliationKey:
		return append(users, id), t.putAffiliation(id, c.Value)
	case activationKey:
		_, err = t.activations.put(id, c.Value)
		users = append(users, id)
	case aliasVersionKey:
		_, err = t.aliasVersions.put(id, c.Value)
	}
	return users, err
}

func (t *tables) putSystem(value []byte) (err error) {
	old := t.system
	t.system, err = decode[model.System](value)
	sameDomain := func(a, b *model.Partner) bool { return a.Domain == b.Domain }
	if !slices.EqualFunc(old.GetPartners(), t.system.GetPartners(), sameDomain) {
		for user, a := range t.affiliations.from("") {
			t.indexAffiliation(user, a)
		}
	}
	return err
}

func (t *tables) putAffiliation(user string, value []byte) error {
	a, err := t.affiliations.put(user, value)
	t.indexAffiliation(user, a)
	return err
}

func (t *tables) indexAffiliation(user string, a *model.Affiliation) {
	inPartnersDomain := func(group string) bool {
		_, domain := uri.Split(group)
		return t.system.Partner(domain) != nil
	}
	setMember(&t.partnerAffiliations, user, len(t.system.GetPartners()) > 0 && slices.ContainsFunc(a.GetGroups(), inPartnersDomain))
}

func (t *tables) putUser(id string, value []byte) error {
	old := t.users.getOnce(id)
	now, err := t.users.put(id, value)
	t.indexForHandsets(id, old, now)
	moveName(&t.identities, id, old.GetPublicIdentity(), now.GetPublicIdentity())
	moveName(&t.numbers, id, old.GetDialIn().GetNumber(), now.GetDialIn().GetNumber())
	t.indexAgency(old, now)
	for _, callee := range old.GetMayCall() {
		t.mayCall.remove(id, callee)
	}
	for _, callee := range now.GetMayCall() {
		t.mayCall.add(id, callee)
	}
	return err
}

// moveName notes that a record has another name in an index. Either name may be "".
func moveName(index *packed.Draft, id, old, now string) {
	if old != "" && index.Get(old) == id { // Else the same change has given it to another.
		index.Set(old, "")
	}
	if now != "" {
		index.Set(now, id)
	}
}

func (t *tables) putGroup(id string, value []byte) error {
	old := t.groups.records[id]
	now, err := decode[model.Group](value)
	if now != nil {
		shareMemory(now.Members, now.ListenOnly, now.AutoAffiliate)
	}
	t.groups.set(id, now)
	t.groupParties.Delete(id)
	t.regroupsAreStale = t.regroupsAreStale || t.isUsedByRegroup(id)
	moveName(&t.numbers, id, old.GetDialIn().GetNumber(), now.GetDialIn().GetNumber())
	for _, user := range old.GetMembers() {
		if !now.HasMember(user) {
			t.memberships.remove(user, id)
		}
	}
	for _, user := range now.GetMembers() {
		if !old.HasMember(user) {
			t.memberships.add(user, id)
		}
	}
	return err
}

// shareMemory makes the items of each list parts of one string, which is one object for the collector to mark.
func shareMemory(lists ...[]string) {
	for _, list := range lists {
		rest := strings.Join(list, "")
		for i, item := range list {
			list[i], rest = rest[:len(item)], rest[len(item):]
		}
	}
}

func (t *tables) putAlias(id string, value []byte) error {
	var was *model.Alias
	if old := t.aliases.records[id]; old != nil {
		was = old.Alias
		for _, area := range old.Areas {
			t.areas.remove(area.Name, id)
		}
	}
	a, err := decode[model.Alias](value)
	t.indexAliasUsers(id, was, a)
	for _, area := range a.GetAreas() {
		t.areas.add(area.Name, id)
	}
	if a == nil {
		t.aliases.set(id, nil)
		return err
	}
	t.aliases.set(id, alias.New(a))
	return nil
}

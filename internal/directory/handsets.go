package directory

import (
	"context"
	"crypto/rand"
	"slices"
	"sync/atomic"

	"holdfast/internal/directory/document"
	"holdfast/internal/model"
)

// What the directory holds for standard handsets: the keys that sign their tokens, their logins, and what their documents are made from.

const (
	signingKeysKey = "j"
	accountKey     = "i"
	// signingKeysID is that of the one record of its kind.
	signingKeysID = "rsa"

	// maxLogins is for one user. One more ends the oldest.
	maxLogins = 16
	// maxSigningKeys includes the one that signs.
	maxSigningKeys = 8
)

type handsetTables struct {
	signingKeys encodedTable[model.SigningKeys, *model.SigningKeys]
	accounts    encodedTable[model.Account, *model.Account]

	aliasesOf       listTable // By user: the aliases that it may activate.
	emergencyGroups listTable // By group: the users whose emergency button calls it.
	editions        document.Editions
}

func newHandsetTables() handsetTables {
	return handsetTables{signingKeys: newEncodedTable[model.SigningKeys](signingKeysKey), accounts: newEncodedTable[model.Account](accountKey)}
}

// servesHandsets reports whether any node has ever had a port for them.
func (t *tables) servesHandsets() bool { return t.signingKeys.stored.Get(signingKeysID) != "" }

// lastEdition is shared by all tables, so that those of an overlay or a reset never repeat a number.
var lastEdition atomic.Uint64

// noteEdition follows each change of a record.
func (t *tables) noteEdition(key string) {
	switch kind, _ := splitKey(key); kind {
	case systemKey, roleKey:
		t.editions.Members = lastEdition.Add(1)
		t.editions.All = t.editions.Members
	case userKey, groupKey, aliasKey:
		t.editions.All = lastEdition.Add(1)
	}
}

// indexForHandsets follows the change of a user, of whose records either may be nil.
func (t *tables) indexForHandsets(id string, old, now *model.User) {
	if old.GetEmergencyGroup() != "" {
		t.emergencyGroups.remove(old.EmergencyGroup, id)
	}
	if now.GetEmergencyGroup() != "" {
		t.emergencyGroups.add(now.EmergencyGroup, id)
	}
	if old != nil && now != nil && (old.Name != now.Name || old.Role != now.Role || old.Agency != now.Agency) {
		t.editions.Members = lastEdition.Add(1)
	}
}

func (t *tables) indexAliasUsers(id string, old, now *model.Alias) {
	for _, user := range old.GetUsers() {
		if !now.Admits(user) {
			t.aliasesOf.remove(user, id)
		}
	}
	for _, user := range now.GetUsers() {
		if !old.Admits(user) {
			t.aliasesOf.add(user, id)
		}
	}
}

// WithEmergencyGroup implements provision.UserIndex.
func (x userIndex) WithEmergencyGroup(group string) []string { return x.t.emergencyGroups.get(group) }

// Documents returns the documents that handsets read.
func (d *Directory) Documents() *document.Library { return d.documents }

// Editions returns numbers that change whenever a document may have.
func (d *Directory) Editions() document.Editions { return d.read().editions }

// AliasesOf returns the aliases that a user may activate, sorted.
func (d *Directory) AliasesOf(user string) []string { return d.read().aliasesOf.get(user) }

// UserOnce is User for one of many, which must not push the users of calls out of the cache.
func (d *Directory) UserOnce(id string) *model.User { return d.read().users.getOnce(id) }

// RoleNamed returns the role with this name, or nil.
func (d *Directory) RoleNamed(name string) *model.Role { return d.read().roles.records[name] }

// SigningKeys is nil until a node has served handsets.
func (d *Directory) SigningKeys() *model.SigningKeys { return d.read().signingKeys.get(signingKeysID) }

// Account returns a user's logins, expired ones included, or nil.
func (d *Directory) Account(user string) *model.Account { return d.read().accounts.get(user) }

// Rotation is how a new signing key treats the earlier ones.
type Rotation int

// The rotations.
const (
	OnlyIfFirst Rotation = iota
	RetireOthers
	RevokeOthers
)

// AddSigningKey makes a key the one that signs.
func (d *Directory) AddSigningKey(ctx context.Context, key *model.SigningKey, how Rotation, operator string) error {
	return d.transact(ctx, func(tx *transaction) {
		old := observe(tx, &tx.tables.signingKeys, signingKeysID)
		if how == OnlyIfFirst && old != nil {
			return
		}
		keys, detail := []*model.SigningKey{key}, "the key "+key.Id+" now signs the tokens of handsets"
		if how == RevokeOthers {
			old, detail = nil, detail+", and all earlier keys are revoked"
		}
		for _, earlier := range old.CloneVT().Verifying(key.CreatedAt) {
			if earlier.RetiredAt == 0 {
				earlier.PrivateKey, earlier.RetiredAt = nil, key.CreatedAt
			}
			keys = append(keys, earlier)
		}
		tx.drafts[signingKeysKey+signingKeysID] = &model.SigningKeys{Keys: keys[:min(len(keys), maxSigningKeys)]}
		tx.events = append(tx.events, &model.AuditEvent{Kind: model.AuditEvent_SIGNING_KEY_MADE, Operator: operator, Detail: detail})
	})
}

// AddLogin stores the login of a user whose password has been checked. It reports false if that user has since been disabled,
// or been given another password.
func (d *Directory) AddLogin(ctx context.Context, checked *model.User, login *model.Login) (added bool, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		added = !endsLogins(checked, observe(tx, &tx.tables.users, checked.Id))
		if !added {
			return
		}
		a := draft(tx, &tx.tables.accounts, checked.Id)
		if a.Subject == "" {
			a.Subject = rand.Text()
		}
		a.Logins = slices.DeleteFunc(a.Logins, func(l *model.Login) bool { return l.ExpiresAt <= login.CreatedAt })
		if len(a.Logins) >= maxLogins { // A code that was never redeemed goes before a radio that is in use.
			i := max(0, slices.IndexFunc(a.Logins, func(l *model.Login) bool { return l.Code != nil }))
			a.Logins = slices.Delete(a.Logins, i, i+1)
		}
		a.Logins = append(a.Logins, login)
	})
	return added, err
}

// RedeemCode replaces the login that has the same ID, if that still has its code. Of any number of nodes that try, one gets true.
func (d *Directory) RedeemCode(ctx context.Context, user string, redeemed *model.Login, e *model.AuditEvent) (done bool, err error) {
	err = d.transact(ctx, func(tx *transaction) {
		a := observe(tx, &tx.tables.accounts, user).CloneVT()
		i := slices.IndexFunc(a.GetLogins(), func(l *model.Login) bool { return l.Id == redeemed.Id && l.Code != nil })
		done = i >= 0
		if done {
			a.Logins[i] = redeemed
			tx.drafts[accountKey+user], tx.events = a, append(tx.events, e)
		}
	})
	return done, err
}

func endsLogins(old, now *model.User) bool {
	return now == nil || now.Disabled || now.PasswordStamp() != old.PasswordStamp()
}

// endLogins does not observe the account, since logins would then make a large change start again and again.
// A login that is committed first is overwritten here, and a later one has observed the user.
func (tx *transaction) endLogins(id string, old, now *model.User) {
	if old == nil || !tx.tables.servesHandsets() || !endsLogins(old, now) {
		return
	}
	left := &model.Account{}
	if now != nil {
		left.Subject = tx.tables.accounts.getOnce(id).GetSubject()
	}
	tx.drafts[accountKey+id] = left
}

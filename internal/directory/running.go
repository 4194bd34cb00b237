package directory

import (
	"iter"
	"maps"
	"slices"

	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// Running returns the provisioning of this instant. It decodes a user only when that is asked for.
func (d *Directory) Running() *provision.Running { return d.read().running() }

// Provisioned returns all that was provisioned, with each list sorted. It decodes every user. The other records are shared.
func (d *Directory) Provisioned() *model.Provisioning {
	r := d.Running()
	users := slices.Collect(r.Users.After(""))
	return &model.Provisioning{System: r.System, Roles: r.Roles, Users: users, Groups: r.Groups, Aliases: r.Aliases}
}

func (t *tables) running() *provision.Running {
	r := &provision.Running{System: t.system, Roles: sortedByID(t.roles.records), Groups: sortedByID(t.groups.records), Users: userIndex{t}}
	for _, a := range sortedByID(t.aliases.records) {
		r.Aliases = append(r.Aliases, a.Alias)
	}
	return r
}

func sortedByID[V any](records map[string]V) (sorted []V) {
	for _, id := range slices.Sorted(maps.Keys(records)) {
		sorted = append(sorted, records[id])
	}
	return sorted
}

// userIndex is a provision.UserIndex.
type userIndex struct{ t *tables }

func (x userIndex) Count() int                 { return x.t.users.stored.Map().Len() }
func (x userIndex) ByID(id string) *model.User { return x.t.users.getOnce(id) }

func (x userIndex) Agencies() []string { return slices.Collect(maps.Keys(x.t.agencySizes.records)) }

func (x userIndex) ByIdentity(identity string) *model.User {
	return x.ByID(x.t.identities.Get(identity))
}
func (x userIndex) ByNumber(number string) *model.User { return x.ByID(x.t.numbers.Get(number)) }
func (x userIndex) MayCall() iter.Seq2[string, string] { return x.t.mayCall.all() }

// Named relies on the two forms of a canonical identity.
func (x userIndex) Named(userPart string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if id := x.t.identities.Get("tel:" + userPart); id != "" && !yield(id) {
			return
		}
		for _, id := range x.t.identities.Map().Under("sip:" + userPart + "@") {
			if !yield(id) {
				return
			}
		}
	}
}

func (x userIndex) After(last string) iter.Seq[*model.User] {
	return func(yield func(*model.User) bool) {
		for id, u := range x.t.users.from(last) {
			if id != last && !yield(u) {
				return
			}
		}
	}
}

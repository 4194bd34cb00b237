package api

import (
	"context"
	"iter"
	"slices"

	"holdfast/internal/directory"
	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/internal/platform/pace"
)

// scopedDirectory has only the records that are in a scope. Its other methods tell of a record that has been found here.
type scopedDirectory struct {
	*directory.Directory
	scope agency.Scope
}

func scoped(ctx context.Context, d *directory.Directory) scopedDirectory {
	return scopedDirectory{d, scopeOf(ctx)}
}

func (d scopedDirectory) User(id string) *model.User { return d.ifCovered(d.Directory.User(id)) }

func (d scopedDirectory) ifCovered(u *model.User) *model.User {
	if !d.scope.Covers(u.GetAgency()) {
		return nil
	}
	return u
}

// Partner finds none for an agency, since a partner's users belong to none.
func (d scopedDirectory) Partner(id string) *model.Partner {
	if d.scope != nil {
		return nil
	}
	return d.Directory.Partner(id)
}

func (d scopedDirectory) hidesGroup(g *model.Group) bool {
	return !d.scope.Covers(g.GetAgency()) && !d.scope.Covers(d.GroupParties(g.GetId())...)
}

func (d scopedDirectory) Group(id string) *model.Group {
	if g := d.Directory.Group(id); !d.hidesGroup(g) {
		return g
	}
	return nil
}

func (d scopedDirectory) Regroups() []*model.Group {
	return slices.DeleteFunc(d.Directory.Regroups(), d.hidesGroup)
}

func (d scopedDirectory) hidesAlias(a *model.Alias) bool {
	return !d.scope.Covers(a.Agency) && !slices.ContainsFunc(a.AllUsers(), d.coversUser)
}

func (d scopedDirectory) coversUser(id string) bool {
	return d.scope == nil || d.scope.Covers(d.UserAgency(id))
}

func (d scopedDirectory) Alias(id string) *alias.Alias {
	if a := d.Directory.Alias(id); a != nil && !d.hidesAlias(a.Alias) {
		return a
	}
	return nil
}

func (d scopedDirectory) Locations() iter.Seq2[string, *model.Location] {
	return func(yield func(string, *model.Location) bool) {
		var pacer pace.Pacer
		for user, l := range d.Directory.Locations() {
			pacer.Step()
			if d.coversUser(user) && !yield(user, l) {
				return
			}
		}
	}
}

func (d scopedDirectory) Tokens() []*model.Token {
	return slices.DeleteFunc(d.Directory.Tokens(), func(t *model.Token) bool { return !d.scope.Covers(t.Agency) })
}

func (d scopedDirectory) RecordingHolds() []*model.Hold {
	return slices.DeleteFunc(d.Directory.RecordingHolds(), func(h *model.Hold) bool { return !d.scope.Covers(h.Agency) })
}

// Running is for reading only. An edit must be checked against the whole system.
func (d scopedDirectory) Running() *provision.Running {
	r := d.Directory.Running()
	if d.scope != nil {
		r.Groups, r.Aliases = slices.DeleteFunc(r.Groups, d.hidesGroup), slices.DeleteFunc(r.Aliases, d.hidesAlias)
		r.Users = scopedUsers{r.Users, d}
	}
	return r
}

// owned returns an agency's own records, without those that it only shares. For "" that is all.
func (d scopedDirectory) owned(own string) *provision.Running {
	r := d.Running()
	if own != "" {
		r.Agency = own
		r.Groups = slices.DeleteFunc(r.Groups, func(g *model.Group) bool { return g.Agency != own })
		r.Aliases = slices.DeleteFunc(r.Aliases, func(a *model.Alias) bool { return a.Agency != own })
	}
	return r
}

// scopedUsers confines the look-ups that a reader makes.
type scopedUsers struct {
	provision.UserIndex
	d scopedDirectory
}

func (x scopedUsers) Count() int                 { return x.d.UsersIn(x.d.scope) }
func (x scopedUsers) ByID(id string) *model.User { return x.d.ifCovered(x.UserIndex.ByID(id)) }

func (x scopedUsers) After(id string) iter.Seq[*model.User] {
	return func(yield func(*model.User) bool) {
		var pacer pace.Pacer
		for u := range x.UserIndex.After(id) {
			pacer.Step()
			if x.d.ifCovered(u) != nil && !yield(u) {
				return
			}
		}
	}
}

package provision

import (
	"iter"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// userList is a UserIndex that looks at every user. It is sorted.
type userList []*model.User

func (l userList) first(matches func(*model.User) bool) *model.User {
	if i := slices.IndexFunc(l, matches); i >= 0 {
		return l[i]
	}
	return nil
}

func (l userList) Count() int { return len(l) }

func (l userList) Agencies() []string { return mapped(l, (*model.User).GetAgency) }

func (l userList) ByID(id string) *model.User {
	return l.first(func(u *model.User) bool { return u.Id == id })
}

func (l userList) ByIdentity(identity string) *model.User {
	return l.first(func(u *model.User) bool { return u.PublicIdentity == identity })
}

func (l userList) ByNumber(number string) *model.User {
	return l.first(func(u *model.User) bool { return u.DialIn != nil && u.DialIn.Number == number })
}

func (l userList) Named(userPart string) iter.Seq[string] {
	var ids []string
	for _, u := range l {
		if part, _ := uri.Split(u.PublicIdentity); part == userPart {
			ids = append(ids, u.Id)
		}
	}
	return slices.Values(ids)
}

func (l userList) MayCall() iter.Seq2[string, string] {
	return func(yield func(user, callee string) bool) {
		for _, u := range l {
			for _, callee := range u.MayCall {
				if !yield(u.Id, callee) {
					return
				}
			}
		}
	}
}

func (l userList) After(id string) iter.Seq[*model.User] {
	return slices.Values(slices.DeleteFunc(slices.Clone(l), func(u *model.User) bool { return u.Id <= id }))
}

func asRunning(p *model.Provisioning) *Running {
	users := slices.SortedFunc(slices.Values(p.Users), func(a, b *model.User) int { return strings.Compare(a.Id, b.Id) })
	return &Running{System: p.System, Roles: p.Roles, Groups: p.Groups, Aliases: p.Aliases, Users: userList(users)}
}

// whole returns the system that an edit has made of p, with all its users.
func (e *Edited) whole(p *model.Provisioning) *model.Provisioning {
	next := e.CloneVT()
	for _, u := range p.Users {
		if !e.Pruned && u.Id != e.DeletedUser && userList(e.Users).ByID(u.Id) == nil {
			next.Users = append(next.Users, u)
		}
	}
	return next
}

func diffWhole(from, to *model.Provisioning) []Change {
	return Diff(asRunning(from), &Edited{Provisioning: to, Pruned: true})
}

func (l userList) WithEmergencyGroup(group string) (ids []string) {
	for _, u := range l {
		if group != "" && u.EmergencyGroup == group {
			ids = append(ids, u.Id)
		}
	}
	return ids
}

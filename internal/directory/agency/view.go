// Package agency decides who may reach, and who may see, what belongs to another agency. It is pure.
//
// A radio's request is judged in a [View], where all that its agency may not reach does not exist. So no procedure can answer
// differently for an ID that is hidden and one that is unknown. An operator sees whatever has a party in its [Scope].
// lists.go has the lists that narrow this further.
package agency

import (
	"cmp"
	"slices"

	"holdfast/internal/model"
)

// Directory is what the decisions rest on. A look-up that finds nothing returns nil.
type Directory interface {
	System() *model.System
	User(id string) *model.User
	Group(id string) *model.Group
}

// View is the directory as one agency knows it, for one purpose. Whatever has no agency belongs to the whole system:
// it reaches all, and all reach it. Partners and telephones are such.
type View struct {
	directory Directory
	// Own is "" for the whole system.
	Own string
	// user also knows the groups of other agencies that it is a member of.
	user  string
	aid   model.Aid
	rules []*model.MutualAid
}

// NewView returns an agency's view. user may be "".
func NewView(d Directory, own, user string, aid model.Aid) View {
	v := View{directory: d, Own: own, user: user, aid: aid}
	if own != "" {
		v.rules = d.System().AidFrom(own)
	}
	return v
}

// ViewOf returns a user's view.
func ViewOf(d Directory, user string, aid model.Aid) View {
	return NewView(d, d.User(user).GetAgency(), user, aid)
}

// AidFor returns the aid that a call needs.
func AidFor(inDistress bool) model.Aid {
	if inDistress {
		return model.AidEmergency
	}
	return model.AidCall
}

// Reaches reports whether the view has what belongs to an agency.
func (v View) Reaches(agency string) bool {
	if v.Own == "" || agency == "" || agency == v.Own {
		return true
	}
	i, found := slices.BinarySearchFunc(v.rules, agency, func(a *model.MutualAid, to string) int { return cmp.Compare(a.To, to) })
	return found && v.rules[i].Includes(v.aid)
}

// Hides reports whether an ID is that of a user whom the view lacks.
func (v View) Hides(user string) bool {
	return v.Own != "" && !v.Reaches(v.directory.User(user).GetAgency())
}

// User returns nil for a user who is unknown or hidden.
func (v View) User(id string) *model.User { return v.KnownUser(v.directory.User(id)) }

// KnownUser returns nil in place of a hidden user.
func (v View) KnownUser(u *model.User) *model.User {
	if !v.Reaches(u.GetAgency()) {
		return nil
	}
	return u
}

// Group returns nil for a group that is unknown or hidden.
func (v View) Group(id string) *model.Group { return v.KnownGroup(v.directory.Group(id)) }

// KnownGroup returns nil in place of a hidden group.
func (v View) KnownGroup(g *model.Group) *model.Group {
	if !v.Reaches(g.GetAgency()) && !g.HasMember(v.user) {
		return nil
	}
	return g
}

// OrHidden completes a cause that says that something does not exist. It must not tell which is the case,
// since the agency's own operators read it.
func (v View) OrHidden(cause string) string {
	if v.Own == "" {
		return cause
	}
	return cause + ", or none that the agency " + v.Own + " may reach"
}

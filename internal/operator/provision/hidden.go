package provision

import (
	"slices"
	"strings"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// An agency's operator cannot refer to what is hidden from it. It would learn what that is, and would keep its owner from deleting it.

// hides reports whether an identity belongs to an agency with which the operator's has no rule of aid, and is not shared with it.
func (r *Running) hides(id string) bool {
	if r.Agency == "" {
		return false
	}
	holder := r.holderOf(id)
	if other := agencyOf(holder); other == "" || other == r.Agency || r.aids(r.Agency, other) || r.aids(other, r.Agency) {
		return false
	}
	return !slices.ContainsFunc(usersOf(holder), func(user string) bool { return r.Users.ByID(user).GetAgency() == r.Agency })
}

func (r *Running) aids(from, to string) bool {
	return slices.ContainsFunc(r.System.AidFrom(from), func(rule *model.MutualAid) bool { return rule.To == to })
}

// holderOf returns the user, group or alias that has an identity, or nil.
func (r *Running) holderOf(id string) Record {
	if u := r.Users.ByID(id); u != nil {
		return u
	}
	if g := find(r.Groups, (*model.Group).GetId, id); g != nil {
		return g
	}
	if a := find(r.Aliases, (*model.Alias).GetId, id); a != nil {
		return a
	}
	if u := r.Users.ByIdentity(id); u != nil {
		return u
	}
	number, isNumber := strings.CutPrefix(id, "tel:")
	if !isNumber {
		return nil
	}
	if u := r.Users.ByNumber(number); u != nil {
		return u
	}
	if i := slices.IndexFunc(r.Groups, func(g *model.Group) bool { return g.DialIn.GetNumber() == number }); i >= 0 {
		return r.Groups[i]
	}
	return nil
}

// ifVisible returns the record, or nil if it is hidden.
func ifVisible[R any](r *Running, sorted []*R, idOf func(*R) string, id string) *R {
	if r.hides(id) {
		return nil
	}
	return find(sorted, idOf, id)
}

// unlessHidden gives a hidden identity the problem of an unknown one. had is what the key holds already, sorted.
// That may stay, because an operator of the whole system may have put it there.
func (s *system) unlessHidden(had []string, problem func(id string) string) func(id string) string {
	before := &s.unchanged.before
	if before.Agency == "" {
		return problem
	}
	return func(id string) string {
		reason := problem(id)
		isUnknown := reason != "" && !strings.HasPrefix(id, agency.RolePrefix) && s.ownerOf(id).use == ""
		_, isKept := slices.BinarySearch(had, id)
		if isUnknown || !isKept && before.hides(id) {
			return "does not exist, or is hidden from the agency " + before.Agency
		}
		return reason
	}
}

// editableUser returns nil for a user outside the operator's agency, so that no fault can quote that user's record.
func (r *Running) editableUser(id string) *model.User {
	if u := r.Users.ByID(id); r.Agency == "" || u.GetAgency() == r.Agency {
		return u
	}
	return nil
}

func (s *system) formerUser(id string) *model.User { return s.unchanged.before.editableUser(id) }

func (s *system) formerGroup(id string) *model.Group {
	return ifVisible(&s.unchanged.before, s.unchanged.before.Groups, (*model.Group).GetId, id)
}

func (s *system) formerAlias(id string) *model.Alias {
	return ifVisible(&s.unchanged.before, s.unchanged.before.Aliases, (*model.Alias).GetId, id)
}

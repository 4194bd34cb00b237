package agency

import (
	"slices"
	"strings"
)

// A user's may_call and an alias's callers name users, or else groups, roles and agencies, which stand for their users.
// They only narrow a View.

// These begin the items that are not identities.
const (
	RolePrefix   = "role:"
	AgencyPrefix = "agency:"
)

// MayCall reports whether the callee is on the list of the view's user, if that has one.
func (v View) MayCall(callee string) bool {
	list := v.directory.User(v.user).GetMayCall()
	// A hidden user must not match by its role or its group, because an unknown one would not.
	return len(list) == 0 || slices.Contains(list, callee) || !v.Hides(callee) && Lists(v.directory, list, callee)
}

// Lists reports whether a list has a user, or its group, role or agency.
func Lists(d Directory, list []string, user string) bool {
	u := d.User(user)
	return slices.ContainsFunc(list, func(item string) bool {
		if role, is := strings.CutPrefix(item, RolePrefix); is {
			return role == u.GetRole()
		}
		if name, is := strings.CutPrefix(item, AgencyPrefix); is {
			return name == u.GetAgency()
		}
		return item == user || d.Group(item).HasMember(user)
	})
}

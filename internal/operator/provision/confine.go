package provision

import (
	"fmt"
	"slices"

	"holdfast/internal/model"
)

// CheckWithin returns why an agency's operator may not make some changes, or nil. It may change the agency's own users, groups and
// aliases, and which of its own users are in a group or an alias that it shares. It cannot begin to share.
// userAgency tells of the users as they are before the changes.
func CheckWithin(own string, changes []Change, userAgency func(id string) string) error {
	written := map[string]bool{}
	for _, c := range changes {
		if c.Kind == Users.Noun {
			written[c.ID] = true
		}
	}
	confined := confinement{own, func(user string) bool { return written[user] || userAgency(user) == own }}
	for _, c := range changes {
		if err := confined.check(c); err != nil {
			return err
		}
	}
	return nil
}

// checkRowWithin tells an agency's operator each row of a sheet that names another agency. CheckWithin would refuse those too, but it
// sees only the changes, which have no rows.
func checkRowWithin(r *report, own string, row *node) {
	f := mapping{field{r, "a user", row}}.get("agency")
	text, isGiven := f.text()
	if named, err := model.ParseAgency(text); own != "" && isGiven && err == nil && named != own {
		f.fault("the user must belong to the agency %s, as the token does: write that, or leave the cell empty", own)
	}
}

type confinement struct {
	own   string
	isOwn func(user string) bool
}

func (k confinement) check(c Change) error {
	old, now := c.Agencies()
	switch {
	case c.Kind != Users.Noun && c.Kind != Groups.Noun && c.Kind != Aliases.Noun:
		return fmt.Errorf("an operator of the agency %s changes only users, groups and aliases, and this changes the %s %s", k.own, c.Kind, c.ID)
	case c.Action != Added && old != k.own:
		if c.Action == Changed && k.changesOnlyOwnUsers(c) {
			return nil
		}
		return fmt.Errorf("the %s %s does not belong to the agency %s", c.Kind, c.ID, k.own)
	case c.Action != Deleted && now != k.own:
		return fmt.Errorf("the %s %s must belong to the agency %s", c.Kind, c.ID, k.own)
	}
	if added := slices.DeleteFunc(Missing(usersOf(c.New), usersOf(c.Old)), k.isOwn); len(added) > 0 {
		return fmt.Errorf("%s is no user of the agency %s: only an operator of the whole system can add it to %s", added[0], k.own, c.ID)
	}
	return nil
}

// changesOnlyOwnUsers reports whether a group or an alias that had some of the agency's users is the same, apart from those.
func (k confinement) changesOnlyOwnUsers(c Change) bool {
	isShared := slices.ContainsFunc(usersOf(c.Old), k.isOwn)
	switch old := c.Old.(type) {
	case *model.Group:
		return isShared && k.groupOfOthers(old).EqualVT(k.groupOfOthers(c.New.(*model.Group)))
	case *model.Alias:
		return isShared && k.aliasOfOthers(old).EqualVT(k.aliasOfOthers(c.New.(*model.Alias)))
	}
	return false
}

func (k confinement) groupOfOthers(g *model.Group) *model.Group {
	g = g.CloneVT()
	for _, users := range []*[]string{&g.Members, &g.ListenOnly, &g.AutoAffiliate} {
		*users = slices.DeleteFunc(*users, k.isOwn)
	}
	return g
}

func (k confinement) aliasOfOthers(a *model.Alias) *model.Alias {
	a = a.CloneVT()
	a.Users = slices.DeleteFunc(a.Users, k.isOwn)
	for _, area := range a.Areas {
		area.Users = slices.DeleteFunc(area.Users, k.isOwn)
	}
	return a
}

// usersOf returns those of a group or an alias, sorted.
func usersOf(r Record) []string {
	switch r := r.(type) {
	case *model.Group:
		return r.GetMembers()
	case *model.Alias:
		return r.AllUsers()
	}
	return nil
}

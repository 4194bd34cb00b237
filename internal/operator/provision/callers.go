package provision

import (
	"slices"
	"strings"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// The lists may_call and callers name parties to a call, or else sets of users: groups, roles and agencies.

// callParties reads such a list. reaches says whether calls with another agency are allowed at all.
func (s *system) callParties(f field, problem func(id string) string, reaches func(other string) bool) []string {
	return f.uniqueList(func(item field) string {
		text := strings.TrimSpace(item.node.text)
		kind, name, _ := strings.Cut(text, ":")
		switch name = strings.TrimSpace(name); strings.ToLower(kind) + ":" {
		case agency.RolePrefix:
			return agency.RolePrefix + name
		case agency.AgencyPrefix:
			return agency.AgencyPrefix + readListedAgency(item, name, reaches)
		}
		return item.identity()
	}, problem)
}

func readListedAgency(item field, text string, reaches func(other string) bool) string {
	name, err := model.ParseAgency(text)
	switch {
	case err != nil:
		item.fault("%s %s", quote(text), err)
	case name == "":
		item.fault("the users of no agency cannot be listed together: list them, or their group or role")
	case !reaches(name):
		item.warnings.add(item.line, "%s: this has no effect until a rule in mutual_aid allows such calls with %s", item.name, name)
	}
	return name
}

// allowsCalls reports whether one agency may call another, if only in an emergency.
func (s *system) allowsCalls(from, to string) bool {
	return from == "" || to == "" || agency.ScopeOf(s.System, from, model.AidEmergency).Covers(to)
}

// mustBeParty admits whoever can take part in a private call, and the sets.
func (s *system) mustBeParty(id string) (problem string) {
	if role, is := strings.CutPrefix(id, agency.RolePrefix); is && (role == "" || !s.hasRole(role)) {
		return "is not among the roles" + suggest(role, s.roleNames)
	}
	if use := s.owners[id].use; use == aliasID || use == groupID || isNamedSet(id) {
		return ""
	}
	return s.mustBeAnyUser(id)
}

func isNamedSet(item string) bool {
	return strings.HasPrefix(item, agency.RolePrefix) || strings.HasPrefix(item, agency.AgencyPrefix)
}

// listsSets reports whether any list has an item that the first release would not understand.
func listsSets(p *model.Provisioning) bool {
	groups := map[string]bool{}
	for _, g := range p.Groups {
		groups[g.Id] = true
	}
	isSet := func(item string) bool { return isNamedSet(item) || groups[item] }
	return slices.ContainsFunc(p.Users, func(u *model.User) bool { return slices.ContainsFunc(u.MayCall, isSet) }) ||
		slices.ContainsFunc(p.Aliases, func(a *model.Alias) bool { return slices.ContainsFunc(a.Callers, isSet) })
}

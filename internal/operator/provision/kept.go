package provision

import (
	"slices"

	"holdfast/internal/directory/area"
)

// What a change leaves alone was checked when it came, so only its names and its references are looked at again.

// keptLine stands for the line of something that is in no file.
const keptLine = -1

func (s *system) claimKept(top mapping) {
	if was := s.kept.System.GetDomain(); was != "" && s.System.Domain != "" && s.System.Domain != was {
		top.get("domain").fault("this cluster serves %s, and that cannot change: every password digest depends on it", was)
	}
	claim := func(id, use string) {
		if s.owners[id].use == serviceIdentity {
			top.get("settings").fault("%s is already %s in the running system", id, use)
		}
		s.owners[id] = owner{use, keptLine}
	}
	for _, u := range s.kept.Users {
		if claim(u.Id, userID); u.PublicIdentity != u.Id {
			claim(u.PublicIdentity, publicIdentity)
		}
	}
	for _, g := range s.kept.Groups {
		claim(g.Id, groupID)
	}
	for _, a := range s.kept.Aliases {
		claim(a.Id, aliasID)
		s.shapes.points += area.Points(a.AllowedArea)
		for _, each := range a.Areas {
			s.shapes.points += area.Points(each.Shape)
		}
	}
	for _, r := range s.kept.Roles {
		s.roleNames = append(s.roleNames, r.Name)
	}
	for _, p := range s.kept.System.GetPartners() {
		s.partners[p.Domain] = keptLine
	}
}

// addKept completes the result. Only a file that prunes can take a role away, and then nothing is kept.
func (s *system) addKept(r *report) {
	refers := func(holder, key string, ids []string, objection func(string) string) {
		for _, id := range ids {
			if objection(id) != "" {
				r.faults.add(0, "%s is still in the %s of %s: take it out there first", id, key, holder)
			}
		}
	}
	for _, u := range s.kept.Users {
		refers(u.Id, "may_call", u.MayCall, s.mustBeParty)
	}
	for _, g := range s.kept.Groups {
		refers(g.Id, "members", g.Members, s.mustBeAnyUser)
		if !slices.Contains(s.System.Codecs, g.Codec) {
			r.faults.add(0, "the codecs of settings must include %s, which %s uses", g.Codec, g.Id)
		}
	}
	for _, a := range s.kept.Aliases {
		refers(a.Id, "users", a.Users, s.mustBeUser)
		refers(a.Id, "callers", a.Callers, s.mustBeParty)
		for _, each := range a.Areas {
			refers(a.Id, "areas", each.Users, s.mustBeUser)
		}
	}
	s.Roles, s.Users = append(s.Roles, s.kept.Roles...), append(s.Users, s.kept.Users...)
	s.Groups, s.Aliases = append(s.Groups, s.kept.Groups...), append(s.Aliases, s.kept.Aliases...)
	s.System.Partners = append(s.System.Partners, s.kept.System.GetPartners()...)
}

package provision

import (
	"slices"

	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

// What a change leaves alone was checked when it came, so only its names and its references are looked at again.

// noLine stands for the line of something that is in no file.
const noLine = -1

func (s *system) claimUnchanged(top mapping) {
	if was := s.unchanged.System.GetDomain(); was != "" && s.System.Domain != "" && s.System.Domain != was {
		top.get("domain").fault("this cluster serves %s, and that cannot change: every password digest depends on it", was)
	}
	claim := func(id, use string) {
		if s.owners[id].use == serviceIdentity {
			top.get("settings").fault("%s is already %s in the running system", id, use)
		}
		s.owners[id] = owner{use, noLine}
	}
	claimNumber := func(d *model.DialIn) { // It comes first, so that an ID that is the same number keeps its use.
		if d != nil {
			claim("tel:"+d.Number, phoneNumber)
		}
	}
	for _, u := range s.unchanged.Users {
		claimNumber(u.DialIn)
		claim(u.Id, userID)
		if u.PublicIdentity != u.Id {
			claim(u.PublicIdentity, publicIdentity)
		}
	}
	for _, g := range s.unchanged.Groups {
		claimNumber(g.DialIn)
		claim(g.Id, groupID)
	}
	for _, a := range s.unchanged.Aliases {
		claim(a.Id, aliasID)
		s.shapes.points += area.Points(a.AllowedArea)
		for _, each := range a.Areas {
			s.shapes.points += area.Points(each.Shape)
		}
	}
	for _, r := range s.unchanged.Roles {
		s.roleNames = append(s.roleNames, r.Name)
	}
	for _, p := range s.unchanged.System.GetPartners() {
		s.partners[p.Domain] = noLine
	}
}

// addUnchanged completes the result. Only a file that prunes can take a role away, and then nothing is unchanged.
func (s *system) addUnchanged(r *report) {
	refers := func(holder, key string, ids []string, problem func(string) string) {
		for _, id := range ids {
			if problem(id) != "" {
				r.faults.add(0, "%s is still in the %s of %s: take it out there first", id, key, holder)
			}
		}
	}
	for _, u := range s.unchanged.Users {
		refers(u.Id, "may_call", u.MayCall, s.mustBeCallee)
	}
	for _, g := range s.unchanged.Groups {
		refers(g.Id, "members", g.Members, s.mustBeAnyUser)
		if !slices.Contains(s.System.Codecs, g.Codec) {
			r.faults.add(0, "the codecs of settings must include %s, which %s uses", g.Codec, g.Id)
		}
	}
	for _, a := range s.unchanged.Aliases {
		refers(a.Id, "users", a.Users, s.mustBeUser)
		refers(a.Id, "callers", a.Callers, s.mustBeParty)
		for _, each := range a.Areas {
			refers(a.Id, "areas", each.Users, s.mustBeUser)
		}
	}
	s.Roles, s.Users = append(s.Roles, s.unchanged.Roles...), append(s.Users, s.unchanged.Users...)
	s.Groups, s.Aliases = append(s.Groups, s.unchanged.Groups...), append(s.Aliases, s.unchanged.Aliases...)
	s.System.Partners = append(s.System.Partners, s.unchanged.System.GetPartners()...)
}

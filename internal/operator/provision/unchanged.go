package provision

import (
	"slices"
	"strings"

	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

// What a change leaves alone was checked when it came, so only its names, and those of its references
// that the change can break, are looked at again.

// noLine stands for the line of something that is in no file.
const noLine = -1

// unchanged is the running system's records that a file does not replace. They and the file may refer to each other.
type unchanged struct {
	Running
	before        Running         // All that there was, for the keys that a record keeps when a change leaves them out.
	replacedUsers map[string]bool // These are in Users, but count as absent.
	deleted       string          // The ID, or the partner's domain, that the change deletes.
}

// nothingOf is what a file that prunes leaves of a system.
func nothingOf(current *Running) *unchanged {
	return &unchanged{Running: Running{System: &model.System{Domain: current.System.GetDomain()}, Users: noUsers{}}, before: *current}
}

func (u *unchanged) keeps(user *model.User) bool { return user != nil && !u.replacedUsers[user.Id] }

// useOf returns what an identity is to one of the users, or "".
func (u *unchanged) useOf(id string) string {
	number, isNumber := strings.CutPrefix(id, "tel:")
	switch {
	case !u.replacedUsers[id] && u.Users.ByID(id) != nil:
		return userID
	case u.keeps(u.Users.ByIdentity(id)):
		return publicIdentity
	case isNumber && u.keeps(u.Users.ByNumber(number)):
		return phoneNumber
	}
	return ""
}

// sharesName reports whether the public identity of one of the users has this user part.
func (u *unchanged) sharesName(userPart string) bool {
	for id := range u.Users.Named(userPart) {
		if !u.replacedUsers[id] {
			return true
		}
	}
	return false
}

// mayHaveLost reports whether an identity is the deleted one, or is in the deleted partner's domain.
func (u *unchanged) mayHaveLost(id string) bool {
	return u.deleted != "" && strings.HasSuffix(id, u.deleted)
}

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
	for _, id := range [...]string{s.System.ServiceIdentity, s.System.PreestablishedIdentity} {
		if use := s.unchanged.useOf(id); use != "" {
			claim(id, use)
		}
	}
	for _, g := range s.unchanged.Groups {
		if g.DialIn != nil { // It comes first, so that an ID that is the same number keeps its use.
			claim("tel:"+g.DialIn.Number, phoneNumber)
		}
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

// addUnchanged completes the result, but for its users. Only a file that prunes can take a role away, and then nothing is unchanged.
func (s *system) addUnchanged(r *report) {
	broken := func(holder, key, id string) {
		if before := &s.unchanged.before; before.Agency != "" && agencyOf(before.holderOf(holder)) != before.Agency {
			r.faults.add(0, "%s is still named outside the agency %s: ask an operator of the whole system", id, before.Agency)
			return
		}
		r.faults.add(0, "%s is still in the %s of %s: take it out there first", id, key, holder)
	}
	refers := func(holder, key string, ids []string, problem func(string) string) {
		for _, id := range ids {
			if s.unchanged.mayHaveLost(id) && problem(id) != "" {
				broken(holder, key, id)
			}
		}
	}
	for user, callee := range s.unchanged.Users.MayCall() {
		// A telephone is also lost if its gateway's prefixes change, or if its number is given to somebody.
		isInDoubt := s.unchanged.mayHaveLost(callee) || strings.HasPrefix(callee, "tel:")
		if isInDoubt && !s.unchanged.replacedUsers[user] && s.mustBeCallee(callee) != "" {
			broken(user, "may_call", callee)
		}
	}
	s.keepEmergencyGroup(broken)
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
	s.Roles = append(s.Roles, s.unchanged.Roles...)
	s.Groups, s.Aliases = append(s.Groups, s.unchanged.Groups...), append(s.Aliases, s.unchanged.Aliases...)
	s.System.Partners = append(s.System.Partners, s.unchanged.System.GetPartners()...)
}

package provision

import (
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

var userKeys = []string{
	"id", "public_identity", "name", "role", "disabled", "password", "password_digest", "may_call", "private_call_device",
	"phone_number", "phone_callers", "organization", "agency", "emergency_group",
}

// user keeps an entry at hand for the keys that can be read only when all users are known.
type user struct {
	*model.User
	source field // Unopened, if it was, so that the trees of a million users are not in memory together.
	// namesOthers says that the entry has a key which names an identity, besides its own ID.
	namesOthers bool
}

var namingKeys = []string{"public_identity", "may_call", "phone_number", "phone_callers", "emergency_group"}

func (u user) entry() mapping {
	return mapping{field{u.source.report, u.source.name, u.source.opened()}}
}

func (s *system) readUsers(f field) (users []user) {
	users = make([]user, 0, len(f.items))
	for _, entry := range f.entries("a user") {
		s.pacer.Step()
		if f.faults.isFull() {
			break
		}
		m, ok := entry.mapping(userKeys...)
		if !ok {
			continue
		}
		u := &model.User{
			Id:                s.claim(m.require("id"), userID),
			Role:              s.role(m.get("role")),
			Disabled:          m.get("disabled").boolean(false),
			PrivateCallDevice: readInstance(m.get("private_call_device")),
		}
		u.Agency = s.userAgency(m, u.Id)
		u.Name, _ = m.get("name").text()
		u.Organization, _ = m.get("organization").text()
		s.Users, users = append(s.Users, u), append(users, user{u, entry, slices.ContainsFunc(namingKeys, m.has)})
	}
	// IDs have the first claim, so that a clash is reported once, and not at each reference.
	for _, u := range users {
		if !u.namesOthers {
			u.PublicIdentity = u.Id
			continue
		}
		s.pacer.Step()
		entry := u.entry()
		f := entry.get("public_identity")
		if id, _ := uri.Canonical(f.node.text); f.empty() || id != "" && id == u.Id {
			u.PublicIdentity = u.Id
		} else {
			u.PublicIdentity = s.claim(f, publicIdentity)
		}
		u.DialIn = s.readDialIn(entry, u.Id, u.PublicIdentity)
	}
	return users
}

// readInstance reads a +sip.instance (RFC 5626 4.1), with or without its brackets.
func readInstance(f field) string {
	text, ok := f.text()
	instance := strings.TrimSuffix(strings.TrimPrefix(text, "<"), ">")
	if ok && (!strings.HasPrefix(strings.ToLower(instance), "urn:") || strings.ContainsAny(instance, ` "<>`)) {
		f.fault("%s is not the URN of a +sip.instance, such as urn:uuid:...", quote(text))
	}
	return instance
}

func (s *system) readMayCall(users []user) {
	for _, u := range users {
		if !u.namesOthers || !u.entry().has("may_call") {
			continue
		}
		s.pacer.Step()
		f := u.entry().get("may_call")
		if f.empty() || f.kind == listKind && len(f.items) == 0 {
			f.fault("the list is empty; leave it out to allow anyone, or give the user a role without private-call")
		}
		mustBeCallee := s.unlessHidden(s.formerUser(u.Id).GetMayCall(), s.mustBeCallee)
		u.MayCall = s.callParties(f, mustBeCallee, func(other string) bool { return s.allowsCalls(u.Agency, other) })
	}
}

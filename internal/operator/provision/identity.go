package provision

import (
	"slices"
	"strings"
	"unicode"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// A request names its target by one URI, so all identities share one name space.
// These are the uses of one.
const (
	userID          = "the ID of a user"
	publicIdentity  = "the public identity of a user"
	groupID         = "the ID of a group"
	aliasID         = "the ID of an alias"
	serviceIdentity = "the service identity"
	phoneNumber     = "the phone_number of a user or group"
)

type owner struct {
	use  string
	line int
}

// ownerOf returns the zero value for an identity that is free.
func (s *system) ownerOf(id string) owner {
	if claimed, found := s.owners[id]; found {
		return claimed
	}
	if use := s.unchanged.useOf(id); use != "" {
		return owner{use, noLine}
	}
	return owner{}
}

// identity returns the canonical form, or "".
func (f field) identity() string {
	text, ok := f.text()
	if !ok {
		return ""
	}
	text = strings.TrimSpace(text)
	if strings.ContainsFunc(text, unicode.IsSpace) {
		f.fault("%s is not one URI: it holds a space", quote(text))
		return ""
	}
	id, err := uri.Canonical(text)
	if err != nil {
		f.fault("%v", err)
	}
	return id
}

// claim reads an identity that nothing else may have.
func (s *system) claim(f field, use string) string {
	id := f.identity()
	user, _ := uri.Split(id)
	earlier := s.ownerOf(id)
	switch taken := earlier.use != ""; {
	case id == "":
	case s.unchanged.before.hides(id):
		f.fault("%s is in use outside the agency %s", id, s.unchanged.before.Agency)
	case taken && earlier.use == serviceIdentity:
		f.fault("%s is already %s", id, earlier.use)
	case taken && earlier.line == noLine:
		f.fault("%s is already %s in the running system", id, earlier.use)
	case taken:
		f.fault("%s is already %s, on %s", id, earlier.use, nameLine(earlier.line))
	case model.ParseSessionUser(user) != 0:
		f.fault("%s has the form of a session identity", id)
	default:
		s.owners[id] = owner{use, f.line}
	}
	return id
}

// identities reads a list without repeats, and sorts it. problem says what is
// wrong with an identity, or returns "".
func (f field) identities(problem func(id string) string) []string {
	return f.uniqueList(field.identity, problem)
}

// uniqueList returns the items sorted. read gives "" for one that it has found faulty.
func (f field) uniqueList(read func(field) string, problem func(id string) string) []string {
	items := f.list()
	var ids []string
	lines := make(map[string]int, len(items))
	for _, item := range items {
		id := read(item)
		if id == "" {
			continue
		}
		if lines[id] != 0 {
			item.fault("%s is already listed on %s", id, nameLine(lines[id]))
			continue
		}
		if reason := problem(id); reason != "" {
			item.fault("%s %s", id, reason)
		}
		ids, lines[id] = append(ids, id), item.line
	}
	slices.Sort(ids)
	return ids
}

func (s *system) mustBeUser(id string) (problem string) {
	s.pacer.Step() // This is the work for each member of each group.
	switch use := s.ownerOf(id).use; use {
	case userID:
		return ""
	case "":
		return "is not among the users"
	default:
		return "is " + use + ", not " + userID
	}
}

// mustBeAnyUser admits a partner's users too, whom only the partner can list.
func (s *system) mustBeAnyUser(id string) (problem string) {
	if _, host := uri.Split(id); s.partners[host] != 0 {
		return ""
	}
	return s.mustBeUser(id)
}

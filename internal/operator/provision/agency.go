package provision

import (
	"strings"

	"holdfast/internal/model"
)

// readAgency gives the agency that the record had if the key is left out or empty. A record of no agency belongs to the
// whole system, so an older file or script that knows nothing of agencies would otherwise widen what its users may reach.
func readAgency(f field, had func() string) string {
	text, _ := f.text()
	if strings.TrimSpace(text) == "" {
		return had()
	}
	agency, err := model.ParseAgency(text)
	if err != nil {
		f.fault("%s %s", quote(strings.TrimSpace(text)), err)
	}
	return agency
}

// agencyOfRecord gives a new record the agency of the operator who makes it.
func agencyOfRecord[T any, R interface {
	*T
	GetAgency() string
}](s *system, m mapping, old R) string {
	return readAgency(m.get("agency"), func() string {
		if old == nil {
			return s.unchanged.before.Agency
		}
		return old.GetAgency()
	})
}

// userAgency refuses another agency's user even where nothing would change. That would otherwise confirm a guessed password.
func (s *system) userAgency(m mapping, id string) string {
	before := s.unchanged.before
	old := before.Users.ByID(id)
	if old != nil && before.Agency != "" && old.Agency != before.Agency {
		m.get("id").fault("%s is in use outside the agency %s", id, before.Agency)
	}
	return agencyOfRecord(s, m, old)
}

func (s *system) groupAgency(m mapping, id string) string {
	return agencyOfRecord(s, m, find(s.unchanged.before.Groups, (*model.Group).GetId, id))
}

func (s *system) aliasAgency(m mapping, id string) string {
	return agencyOfRecord(s, m, find(s.unchanged.before.Aliases, (*model.Alias).GetId, id))
}

// Agencies returns the agency that the record had, and the one that it has. Either is "" if it has none, or is not there.
func (c Change) Agencies() (old, now string) { return agencyOf(c.Old), agencyOf(c.New) }

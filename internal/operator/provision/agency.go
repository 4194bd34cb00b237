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

func (s *system) userAgency(m mapping, id string) string {
	return readAgency(m.get("agency"), func() string { return s.unchanged.before.Users.ByID(id).GetAgency() })
}

func (s *system) groupAgency(m mapping, id string) string {
	return readAgency(m.get("agency"), func() string { return find(s.unchanged.before.Groups, (*model.Group).GetId, id).GetAgency() })
}

func (s *system) aliasAgency(m mapping, id string) string {
	return readAgency(m.get("agency"), func() string { return find(s.unchanged.before.Aliases, (*model.Alias).GetId, id).GetAgency() })
}

package provision

import (
	"fmt"
	"slices"

	"holdfast/internal/model"
)

const maxAliasHolders = 10_000

func (s *system) readAliases(f field) {
	var entries []mapping
	for _, entry := range f.entries("an alias") {
		if m, ok := entry.mapping("id", "users", "fallback", "max_holders", "takeover", "callers", "allowed_area", "areas", "agency"); ok {
			s.Aliases = append(s.Aliases, &model.Alias{Id: s.claim(m.require("id"), aliasID)})
			entries = append(entries, m)
		}
	}
	for i, m := range entries { // A second pass, because a caller may be an alias that comes later in the file.
		a := s.Aliases[i]
		a.Agency = s.aliasAgency(m, a.Id)
		former := s.formerAlias(a.Id)
		mustBeUser := s.unlessHidden(usersOf(former), s.mustBeUser)
		a.Users = m.get("users").identities(mustBeUser)
		a.Callers = s.readCallers(m, a.Agency, former.GetCallers())
		a.Fallback = m.get("fallback").boolean(false)
		a.Takeover = m.get("takeover").boolean(false)
		a.MaxHolders = m.get("max_holders").number(0, 0, maxAliasHolders)
		a.Areas = s.readAreas(m.get("areas"), mustBeUser)
		a.AllowedArea = s.readAllowedArea(m.get("allowed_area"), a.Areas)
	}
}

// readCallers refuses an empty list, which reads as nobody and would be stored as anyone.
func (s *system) readCallers(alias mapping, own string, had []string) []string {
	f := alias.get("callers")
	if alias.has("callers") && (f.empty() || f.kind == listKind && len(f.items) == 0) {
		f.fault("the list is empty; leave it out to allow anyone")
	}
	return s.callParties(f, s.unlessHidden(had, s.mustBeParty), func(other string) bool { return s.allowsCalls(other, own) })
}

func (s *system) readAreas(f field, mustBeUser func(id string) string) (areas []*model.Area) {
	lines := map[string]int{}
	for i, entry := range f.entries("an area") {
		m, ok := entry.mapping("name", "users", "geometry", "file", "width", "features", "name_property", "users_property")
		if !ok {
			continue
		}
		if m.has("features") || m.has("name_property") || m.has("users_property") {
			m.require("features")
			for _, a := range s.readFeatures(m, mustBeUser) {
				if lines[a.Name] != 0 {
					m.get("features").fault("the area on line %d is named %.40q too", lines[a.Name], a.Name)
				}
				areas, lines[a.Name] = append(areas, a), m.line
			}
			continue
		}
		name := m.get("name")
		text, ok := name.text()
		switch {
		case !ok:
			text = fmt.Sprint("#", i+1)
		case lines[text] != 0:
			name.fault("the area on line %d has the same", lines[text])
		default:
			lines[text] = name.line
		}
		areas = append(areas, &model.Area{
			Name:  text,
			Users: m.get("users").identities(mustBeUser),
			Shape: s.shapes.read(fmt.Sprintf("area %q", text), m),
		})
	}
	return areas
}

// readAllowedArea takes GeoJSON, a mapping like an area's, a file's name, or the name of one of the areas.
func (s *system) readAllowedArea(f field, areas []*model.Area) *model.Shape {
	switch m := (mapping{f}); {
	case f.empty():
		return nil
	case m.has("type") || f.holdsJSON():
		return s.shapes.inline(f.name, f, 0)
	case f.kind != scalarKind:
		if _, ok := f.mapping("geometry", "file", "width"); !ok {
			return nil
		}
		return s.shapes.read(f.name, m)
	}
	if i := slices.IndexFunc(areas, func(a *model.Area) bool { return a.Name == f.node.text }); i >= 0 {
		return s.shapes.count(f, areas[i].Shape)
	}
	return s.shapes.file(f.name+" names none of the alias's areas, and as a file", f, 0)
}

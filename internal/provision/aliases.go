package provision

const maxAliasHolders = 10_000

// checkAliases checks the structure and references of functional aliases, but not their geometry.
func (s *system) checkAliases(f field) {
	var aliases []mapping
	for _, entry := range f.entries("an alias") {
		if m, ok := entry.mapping("id", "users", "fallback", "max_holders", "takeover", "callers", "allowed_area", "areas"); ok {
			s.claim(m.require("id"), aliasID)
			aliases = append(aliases, m)
		}
	}
	for _, m := range aliases { // Callers may be aliases that come later.
		m.get("users").identities(s.mustBeUser)
		m.get("callers").identities(s.mustBeParty)
		m.get("fallback").boolean(false)
		m.get("takeover").boolean(false)
		m.get("max_holders").number(1, 1, maxAliasHolders)
		if area := m.get("allowed_area"); area.kind != scalarKind {
			area.is(mappingKind)
		}
		s.checkAreas(m.get("areas"))
	}
	if len(aliases) > 0 {
		f.warnings.add(f.line, "aliases are checked, but this version does not serve them")
	}
}

func (s *system) checkAreas(f field) {
	lines := map[string]int{}
	for _, entry := range f.entries("an area") {
		m, ok := entry.mapping("name", "users", "geometry", "file")
		if !ok {
			continue
		}
		name := m.get("name")
		if text, ok := name.text(); ok && lines[text] != 0 {
			name.fault("the area on line %d has the same", lines[text])
		} else if ok {
			lines[text] = name.line
		}
		m.get("users").identities(s.mustBeUser)
		m.get("geometry").is(mappingKind)
		m.get("file").text()
		if m.get("geometry").empty() == m.get("file").empty() {
			f.faults.add(m.line, "an area has either a geometry or a file")
		}
	}
}

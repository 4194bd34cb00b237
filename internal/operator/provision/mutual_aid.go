package provision

import (
	"fmt"
	"slices"

	"holdfast/internal/model"
)

// maxMutualAid counts each pair of agencies once for each direction, so a hundred agencies can all aid each other.
const maxMutualAid = 10_000

// readMutualAid stores one rule for each pair. Those that the file gives for the same pair add up.
func (s *system) readMutualAid(f field) {
	allowed := map[[2]string]uint32{}
	for _, entry := range f.entries("a rule") {
		m, ok := entry.mapping("from", "to", "between", "allow")
		if !ok {
			continue
		}
		from, to := readAidParties(m)
		aid := readAid(m.get("allow"))
		for _, a := range from {
			for _, b := range to {
				if a != b {
					allowed[[2]string{a, b}] |= aid
				}
			}
			if len(allowed) > maxMutualAid {
				f.fault("the rules may join at most %d pairs of agencies, counting each direction", maxMutualAid)
				return
			}
		}
	}
	for pair, aid := range allowed {
		s.System.MutualAid = append(s.System.MutualAid, &model.MutualAid{From: pair[0], To: pair[1], Allows: aid})
	}
	slices.SortFunc(s.System.MutualAid, (*model.MutualAid).Compare)
}

func readAidParties(m mapping) (from, to []string) {
	if !m.has("between") {
		return readAgencies(m.require("from"), 1), readAgencies(m.require("to"), 1)
	}
	if m.has("from") || m.has("to") {
		m.get("between").fault("a rule has either this, or from and to")
	}
	all := readAgencies(m.get("between"), 2)
	return all, all
}

// readAgencies takes one name, or a list.
func readAgencies(f field, least int) (names []string) {
	for _, item := range oneOrMany(f) {
		name := readAgency(item, func() string { return "" })
		if name == "" {
			item.fault("a rule needs the name of an agency here: what has none reaches all, and all reach it")
		}
		names = append(names, name)
	}
	slices.Sort(names)
	names = slices.Compact(names)
	if len(names) < least {
		f.fault("name at least %d", least)
	}
	return names
}

func oneOrMany(f field) []field {
	if f.kind == scalarKind {
		return []field{f}
	}
	return f.list()
}

func readAid(f field) (aid uint32) {
	if f.empty() {
		return uint32(model.AidCall)
	}
	items := oneOrMany(f)
	if len(items) == 0 {
		f.fault("the list is empty; leave the rule out to allow nothing")
	}
	for _, item := range items {
		if i := slices.Index(model.AidNames, item.oneOf(model.AidNames...)); i >= 0 {
			aid |= 1 << i
		}
	}
	return aid
}

// describeMutualAid joins the neighbouring rules that differ only in whom they are to.
func describeMutualAid(rules []*model.MutualAid) (entries []Entry) {
	for len(rules) > 0 {
		first := rules[0]
		var to, allow []string
		for ; len(rules) > 0 && rules[0].From == first.From && rules[0].Allows == first.Allows; rules = rules[1:] {
			to = append(to, rules[0].To)
		}
		for i, name := range model.AidNames {
			if first.Allows&(1<<i) != 0 {
				allow = append(allow, name)
			}
		}
		entries = append(entries, Entry{{"from", first.From}, {"to", to}, {"allow", allow}})
	}
	return entries
}

// grantsOf takes the entries of describeMutualAid apart for a diff, because a rule has no name to be compared by.
func grantsOf(entries any) (grants []string) {
	rules, _ := entries.([]Entry)
	for _, rule := range rules {
		for _, to := range rule.get("to").([]string) {
			for _, aid := range rule.get("allow").([]string) {
				grants = append(grants, fmt.Sprintf("%s(%s to %s)", aid, rule.get("from"), to))
			}
		}
	}
	return grants
}

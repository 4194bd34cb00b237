package provision

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// AgencyRisks words what the changes do to the walls between agencies, although none of them says so.
func AgencyRisks(before *Running, changes []Change) (risks []string) {
	known, given := before.Agencies(), map[string]bool{}
	for _, c := range changes {
		if now := agencyOf(c.New); now != "" && c.Kind != Webhooks.Noun {
			given[now] = true
		}
	}
	add := func(text string, items []string) {
		if len(items) > 0 {
			risks = append(risks, text+": "+someOf(items))
		}
	}
	if len(known)+len(given) > 0 {
		add("this shares groups or aliases with further agencies, whose operators then see them, with their calls and recordings",
			newlyShared(before, changes))
		add("this adds users of no agency, who can call every agency", addedWithoutAgency(changes))
		add("this removes members that only an operator of the whole system can put back", removedOfOthers(before, changes))
	}
	var strange []string
	for _, c := range changes {
		strange = append(strange, Missing(agenciesReferredTo(c.New), agenciesReferredTo(c.Old))...)
	}
	strange = Missing(strange, slices.Collect(maps.Keys(given)))
	if len(known) > 0 { // The first agencies of a system are all new.
		strange = slices.AppendSeq(strange, maps.Keys(given))
	}
	add("this names agencies that have had no user, group or alias, so check their spelling", Missing(strange, known))
	return risks
}

// Agencies returns those that have a user, a group or an alias, sorted.
func (r *Running) Agencies() []string {
	names := agency.With(nil, r.Users.Agencies()...)
	for _, g := range r.Groups {
		names = agency.With(names, g.Agency)
	}
	for _, a := range r.Aliases {
		names = agency.With(names, a.Agency)
	}
	return names
}

// agenciesReferredTo returns those that a record names without making them.
func agenciesReferredTo(r Record) (names []string) {
	switch r := r.(type) {
	case *model.Webhook:
		names = agency.With(names, r.GetAgency())
	case *model.System:
		for _, rule := range r.GetMutualAid() {
			names = agency.With(names, rule.From, rule.To)
		}
	}
	return names
}

func addedWithoutAgency(changes []Change) (ids []string) {
	for _, c := range changes {
		if c.Kind == Users.Noun && c.Action == Added && agencyOf(c.New) == "" {
			ids = append(ids, c.ID)
		}
	}
	return ids
}

// removedOfOthers lists what an agency's operator takes out of a group or an alias, apart from its own users.
func removedOfOthers(before *Running, changes []Change) (items []string) {
	for _, c := range changes {
		if before.Agency == "" || c.Action == Added {
			continue
		}
		for _, user := range Missing(usersOf(c.Old), usersOf(c.New)) {
			if before.Users.ByID(user).GetAgency() != before.Agency {
				items = append(items, user+" from "+c.ID)
			}
		}
	}
	return items
}

// newlyShared lists the groups and aliases that gain a party, and then have several. A user who moves to another agency
// stays in its groups, so they need not be among the changes.
func newlyShared(before *Running, changes []Change) (items []string) {
	arrived, changed := map[string]string{}, map[string]Change{}
	isAnyMoved := false
	for _, c := range changes {
		switch old, now := c.Agencies(); {
		case c.Kind == Groups.Noun || c.Kind == Aliases.Noun:
			changed[c.ID] = c
		case c.Kind == Users.Noun && old != now:
			arrived[c.ID] = now
			isAnyMoved = isAnyMoved || c.Action == Changed
		}
	}
	was := func(user string) string { return before.Users.ByID(user).GetAgency() }
	is := func(user string) string {
		if name, found := arrived[user]; found {
			return name
		}
		return was(user)
	}
	check := func(id string, old Record) {
		now := old
		if c, isChanged := changed[id]; isChanged {
			now = c.New
		} else if !isAnyMoved {
			return
		}
		parties := partiesOf(now, is)
		if len(parties) < 2 {
			return
		}
		if gained := Missing(parties, partiesOf(old, was)); len(gained) > 0 {
			items = append(items, fmt.Sprintf("%s (with %s)", id, strings.Join(gained, " and ")))
		}
	}
	for _, g := range before.Groups {
		check(g.Id, g)
	}
	for _, a := range before.Aliases {
		check(a.Id, a)
	}
	return items
}

func partiesOf(r Record, agencyOfUser func(id string) string) agency.Parties {
	parties := agency.With(nil, agencyOf(r))
	for _, user := range usersOf(r) {
		parties = agency.With(parties, agencyOfUser(user))
	}
	return parties
}

package agency

import (
	"slices"

	"holdfast/internal/model"
)

// Parties is the agencies that something concerns, sorted. Those of a group are its own and its members'.
// Those of a call, an emergency, an event or a recording are its group's and its users'.
type Parties = []string

// With returns the parties and some more. It leaves its arguments as they are, and passes over "".
func With(parties Parties, more ...string) Parties {
	for _, name := range more {
		if i, found := slices.BinarySearch(parties, name); !found && name != "" {
			parties = slices.Insert(slices.Clip(parties), i, name)
		}
	}
	return parties
}

// Scope is the agencies whose affairs an operator may see or control, sorted. Nil is the whole system.
type Scope []string

// ScopeOf returns that of an agency's operators, for one purpose.
func ScopeOf(system *model.System, own string, aid model.Aid) Scope {
	scope := With(nil, own)
	for _, rule := range system.AidFrom(own) {
		if rule.Includes(aid) {
			scope = With(scope, rule.To)
		}
	}
	return scope
}

// Covers reports whether the scope has any of the parties. What has none is only for the whole system's operators.
func (s Scope) Covers(parties ...string) bool {
	return len(s) == 0 || slices.ContainsFunc(parties, func(party string) bool {
		_, found := slices.BinarySearch(s, party)
		return found
	})
}

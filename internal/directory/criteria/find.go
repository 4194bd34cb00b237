package criteria

import (
	"cmp"
	"fmt"
	"iter"
	"math"
	"regexp"
	"slices"
	"strings"

	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/alias"
	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

const (
	// MaxExamined bounds the users that one search looks at, since a shard does nothing else meanwhile.
	MaxExamined = 50_000
	// margin is how far a member may stray beyond a distance, in metres. The jitter of a satellite fix would
	// otherwise take a user who stands on the edge in and out of the call.
	margin = 50
	// maxShrinks takes the largest bound down to one that is smaller than a cell of the index.
	maxShrinks = 16
)

// Places is what the directory has of places.
type Places interface {
	// UsersWithin yields the users whose last report lies in a bound, and perhaps others.
	UsersWithin(area.Bound) iter.Seq[string]
	// AliasesWithArea returns a list that its caller may change.
	AliasesWithArea(name string) []*alias.Alias
	Aliases() []*alias.Alias
}

// Users is the rest of what a match depends on. A look-up that finds nothing returns nil.
type Users interface {
	alias.Directory
	Alias(id string) *alias.Alias
	Affiliation(user string) *model.Affiliation
}

// Search applies criteria for one caller.
type Search struct {
	*Criteria
	Users  Users
	Places Places
	// View is the caller's. Nothing that it hides matches, or can be named.
	View agency.View
	// Origin is where the caller is, or nil.
	Origin *model.Position
	// Caller must be among the callers of an alias for that to match anybody. With "", every alias does.
	Caller string
}

// alias returns nil unless the caller may call it.
func (s Search) alias(id string) *alias.Alias {
	a := s.Users.Alias(id).In(s.View)
	if a == nil || s.Caller != "" && !a.MayBeCalledBy(s.Users, s.Caller) {
		return nil
	}
	return a
}

// Check returns an error that names an item which refers to nothing, or to an alias that the caller may not call.
func (s Search) Check() error {
	for _, name := range s.areas {
		if len(s.aliasesWithArea(name)) == 0 {
			return fmt.Errorf("there is no area named '%s'", name)
		}
	}
	for _, id := range slices.Concat(s.members, s.affiliated) {
		if s.View.Group(id) == nil {
			return fmt.Errorf("there is no group %s", id)
		}
	}
	for _, id := range s.included {
		switch {
		case s.View.User(id) != nil:
		case s.Users.Alias(id).In(s.View) == nil:
			return fmt.Errorf("there is no user or alias %s", id)
		case s.alias(id) == nil:
			return fmt.Errorf("the user is not among the callers of the alias %s", id)
		}
	}
	return nil
}

func (s Search) aliasesWithArea(name string) []*alias.Alias {
	return slices.DeleteFunc(s.Places.AliasesWithArea(name), func(a *alias.Alias) bool { return a.In(s.View) == nil })
}

// LacksOrigin reports whether the criteria ask for a distance from a caller whose position is not known.
func (s Search) LacksOrigin() bool {
	return s.Origin == nil && slices.ContainsFunc(s.circles, func(c circle) bool { return c.centre == nil })
}

// Matches judges one user. One that is a member already stays so when its last report has gone stale.
func (s Search) Matches(user string, isMember bool) bool {
	matches := s.passes(user, isMember) || slices.ContainsFunc(s.included, func(id string) bool { return s.standsFor(user, id) })
	return matches && !s.View.Hides(user)
}

func (s Search) standsFor(user, id string) bool {
	a := s.Users.Alias(id).In(s.View)
	return user == id || a != nil && a.Includes(user) && slices.Contains(s.reachedBy(id), user)
}

// reachedBy returns the user, or those whom the caller would reach from where it is by calling the alias.
func (s Search) reachedBy(id string) (users []string) {
	if s.Users.Alias(id).In(s.View) == nil {
		return []string{id}
	}
	a := s.alias(id)
	if a == nil {
		return nil
	}
	for _, candidate := range a.Resolve(s.Users, alias.Call{At: s.Origin}).Suitable {
		users = append(users, candidate.User)
	}
	return users
}

// passes applies all kinds but include.
func (s Search) passes(user string, isMember bool) bool {
	if len(s.areas)+len(s.circles)+len(s.aliases)+len(s.members)+len(s.affiliated) == 0 {
		return false
	}
	return s.isInPlace(user, isMember) &&
		anyOf(s.members, func(id string) bool { return s.View.Group(id).HasMember(user) }) &&
		anyOf(s.affiliated, func(id string) bool { return s.View.Group(id).Affiliates(user, s.Users.Affiliation(user)) }) &&
		anyOf(s.aliases, func(pattern *regexp.Regexp) bool {
			return slices.ContainsFunc(s.Users.Holdings(user), func(h *model.ActiveAlias) bool {
				return pattern.MatchString(h.Alias) && s.alias(h.Alias) != nil
			})
		})
}

// anyOf holds for a kind that the list does not have.
func anyOf[T any](items []T, matches func(T) bool) bool {
	return len(items) == 0 || slices.ContainsFunc(items, matches)
}

func (s Search) isInPlace(user string, isMember bool) bool {
	if len(s.areas)+len(s.circles) == 0 {
		return true
	}
	at, fresh := s.Users.Whereabouts(user)
	if at == nil || !fresh && !isMember {
		return false
	}
	slack := 0.0
	if isMember {
		slack = margin
	}
	inCircle := func(c circle) bool {
		centre := cmp.Or(c.centre, s.Origin)
		return centre != nil && area.Distance(centre, at) <= c.radius+slack
	}
	inArea := func(name string) bool {
		return slices.ContainsFunc(s.aliasesWithArea(name), func(a *alias.Alias) bool { return a.AreaHolds(name, at) })
	}
	return anyOf(s.circles, inCircle) && anyOf(s.areas, inArea)
}

// Find returns the users who match: first the included ones, and then the nearest first. If the criteria cover more
// than MaxExamined users, it has looked only at the nearest of those, and isWhole is false.
func (s Search) Find() (users []string, isWhole bool) {
	candidates, isWhole := s.candidates()
	type match struct {
		user     string
		distance float64
	}
	var matches []match
	for _, id := range s.included {
		for _, user := range s.reachedBy(id) {
			matches = append(matches, match{user, -1})
		}
	}
	focus := s.focus()
	for _, user := range candidates {
		if !s.passes(user, false) {
			continue
		}
		m := match{strings.Clone(user), math.Inf(1)}
		if at, _ := s.Users.Whereabouts(user); at != nil && focus != nil {
			m.distance = area.Distance(focus, at)
		}
		matches = append(matches, m)
	}
	slices.SortFunc(matches, func(a, b match) int { return cmp.Or(cmp.Compare(a.distance, b.distance), cmp.Compare(a.user, b.user)) })
	isListed := map[string]bool{}
	for _, m := range matches {
		if !isListed[m.user] && !s.View.Hides(m.user) {
			users, isListed[m.user] = append(users, m.user), true
		}
	}
	return users, isWhole
}

// focus returns the place that "nearest" is measured from, or nil.
func (s Search) focus() *model.Position {
	if len(s.circles) > 0 {
		return cmp.Or(s.circles[0].centre, s.Origin)
	}
	if bounds := s.bounds(); s.Origin == nil && len(bounds) > 0 {
		return bounds[0].Centre()
	}
	return s.Origin
}

// candidates returns a superset of those who pass, perhaps with repeats. It takes them from the first kind that has few enough.
func (s Search) candidates() (users []string, isWhole bool) {
	hasPlaces := len(s.areas)+len(s.circles) > 0
	bounds := s.bounds()
	if hasPlaces {
		users, isWhole = s.usersWithin(bounds)
	}
	if isWhole {
		return users, true
	}
	if listed, hasLists := s.listed(); hasLists && len(listed) <= MaxExamined || !hasPlaces {
		return listed[:min(len(listed), MaxExamined)], len(listed) <= MaxExamined
	}
	for shrinks, fits := 0, false; !fits && shrinks < maxShrinks; shrinks++ {
		focus := cmp.Or(s.focus(), bounds[0].Centre())
		for i := range bounds {
			bounds[i] = bounds[i].Shrunk(focus)
		}
		users, fits = s.usersWithin(bounds)
	}
	return users, false
}

func (s Search) bounds() (bounds []area.Bound) {
	for _, c := range s.circles {
		if centre := cmp.Or(c.centre, s.Origin); centre != nil {
			bounds = append(bounds, area.Around(centre, c.radius))
		}
	}
	if len(s.circles) > 0 {
		return bounds
	}
	for _, name := range s.areas {
		for _, a := range s.aliasesWithArea(name) {
			bounds = append(bounds, a.AreaBound(name))
		}
	}
	return bounds
}

func (s Search) usersWithin(bounds []area.Bound) (users []string, isWhole bool) {
	for _, bound := range bounds {
		for user := range s.Places.UsersWithin(bound) {
			if len(users) == MaxExamined {
				return users, false
			}
			users = append(users, user)
		}
	}
	return users, true
}

// listed returns the members of the groups of one kind, or else those who may hold the aliases.
func (s Search) listed() (users []string, hasLists bool) {
	groups := s.members
	if len(groups) == 0 {
		groups = s.affiliated
	}
	for _, id := range groups {
		users = append(users, s.View.Group(id).GetMembers()...)
	}
	if len(groups) > 0 || len(s.aliases) == 0 {
		return users, len(groups) > 0
	}
	for _, a := range s.Places.Aliases() {
		if slices.ContainsFunc(s.aliases, func(pattern *regexp.Regexp) bool { return pattern.MatchString(a.Id) }) {
			users = append(users, a.Users...)
		}
	}
	slices.Sort(users)
	return slices.Compact(users), true
}

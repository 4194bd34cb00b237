// Package alias decides whom a call to a functional alias reaches (TS 24.379 9A,
// TS 22.280 R-5.9a-019). It is pure, and gives its reasons, so that a call and an
// operator's question get the same answer from the same code.
package alias

import (
	"cmp"
	"math"
	"slices"

	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

// MaxCallees limits whom one call to an alias rings: the most suitable.
const MaxCallees = 256

// Alias is a functional alias with its areas indexed.
type Alias struct {
	*model.Alias
	areas, allowed *area.Index
	areaUsers      map[string]bool // The users of all its areas.
	areaNumbers    map[string]int  // By name.
}

// New indexes an alias.
func New(record *model.Alias) *Alias {
	shapes, tied := make([]*model.Shape, len(record.Areas)), map[string]bool{}
	numbers := map[string]int{}
	for i, a := range record.Areas {
		shapes[i], numbers[a.Name] = a.Shape, i
		for _, user := range a.Users {
			tied[user] = true
		}
	}
	return &Alias{record, area.NewIndex(shapes...), area.NewIndex(record.AllowedArea), tied, numbers}
}

// Directory is what a choice depends on.
type Directory interface {
	agency.Directory
	Role(user string) *model.Role
	// Reachable reports whether a private call to the user would ring a device.
	Reachable(user string) bool
	Holdings(user string) []*model.ActiveAlias
	// Whereabouts returns where the user was last seen, or nil, and whether that still counts.
	Whereabouts(user string) (last *model.Position, fresh bool)
}

// Call is a call to an alias.
type Call struct {
	Caller        string          // "" for no caller in particular.
	At            *model.Position // nil to take the caller's last report.
	InDistress    bool
	ActivatedOnly bool
}

// Verdict says whether a user is suitable, and if not, why.
type Verdict string

// The verdicts, in the order in which they are checked.
const (
	IsCaller      Verdict = "is the caller"
	OtherAgency   Verdict = "is of an agency that the caller's may not call"
	Unregistered  Verdict = "is not registered"
	MayNotReceive Verdict = "may not be called"
	OffCallerList Verdict = "is not among those whom the caller may call"
	OutsideArea   Verdict = "was last seen outside the alias's allowed area"
	NotActivated  Verdict = "has not activated the alias"
	CallerInNone  Verdict = "holds the alias, but the caller is in none of its areas"
	Holder        Verdict = "holds the alias"
	Fallback      Verdict = "stands in, as nobody suitable holds the alias"
)

// Candidate is a user who was considered.
type Candidate struct {
	User     string
	Verdict  Verdict
	Distance float64 // Metres from the caller; +Inf if either's position is not known.
	Since    int64   // When it activated the alias; 0 if it has not.
}

// Resolution is a choice with its reasons.
type Resolution struct {
	At   *model.Position
	Area *model.Area // The one that holds At, or nil.
	// Suitable is in the order of preference: the nearest, then the longest active.
	Suitable, Others []Candidate
}

// In returns nil if the alias is nil, or is hidden from a view.
func (a *Alias) In(view agency.View) *Alias {
	if a == nil || !view.Reaches(a.Agency) {
		return nil
	}
	return a
}

// Includes reports whether the user can stand for the alias anywhere.
func (a *Alias) Includes(user string) bool { return a.areaUsers[user] || a.Admits(user) }

// AreaHolds reports whether the alias's area with this name holds a position.
func (a *Alias) AreaHolds(name string, p *model.Position) bool {
	i, found := a.areaNumbers[name]
	return found && a.areas.Holds(i, p)
}

// AreaBound returns the bound of an area that the alias has.
func (a *Alias) AreaBound(name string) area.Bound {
	return area.BoundOf(a.Areas[a.areaNumbers[name]].Shape)
}

// MayBeCalledBy reports whether the user is among the alias's callers, or holds an alias that is.
func (a *Alias) MayBeCalledBy(d Directory, user string) bool {
	listed := func(id string) bool { _, found := slices.BinarySearch(a.Callers, id); return found }
	return len(a.Callers) == 0 || agency.Lists(d, a.Callers, user) ||
		slices.ContainsFunc(d.Holdings(user), func(h *model.ActiveAlias) bool { return listed(h.Alias) })
}

// Resolve returns whom the call would reach.
func (a *Alias) Resolve(d Directory, call Call) Resolution {
	r, users := Resolution{At: call.At}, a.Users
	if last, fresh := d.Whereabouts(call.Caller); r.At == nil && fresh {
		r.At = last
	}
	if r.At != nil {
		if i, found := a.areas.Smallest(r.At); found {
			r.Area, users = a.Areas[i], a.Areas[i].Users
		}
	}
	candidates, view := make([]Candidate, len(users)), agency.ViewOf(d, call.Caller, agency.AidFor(call.InDistress))
	for i, user := range users {
		candidates[i] = a.consider(d, view, user, call.Caller, &r)
	}
	standIns := a.Fallback && !call.ActivatedOnly && !slices.ContainsFunc(candidates, func(c Candidate) bool { return c.Verdict == Holder })
	for _, c := range candidates {
		if standIns && (c.Verdict == NotActivated || c.Verdict == CallerInNone) {
			c.Verdict = Fallback
		}
		if c.Verdict == Holder || c.Verdict == Fallback {
			r.Suitable = append(r.Suitable, c)
		} else {
			r.Others = append(r.Others, c)
		}
	}
	slices.SortStableFunc(r.Suitable, func(a, b Candidate) int {
		return cmp.Or(cmp.Compare(a.Distance, b.Distance), cmp.Compare(cmp.Or(a.Since, math.MaxInt64), cmp.Or(b.Since, math.MaxInt64)))
	})
	return r
}

func (a *Alias) consider(d Directory, view agency.View, user, caller string, r *Resolution) Candidate {
	c := Candidate{User: user, Distance: math.Inf(1), Since: model.FindActiveAlias(d.Holdings(user), a.Id).GetSince()}
	last, fresh := d.Whereabouts(user)
	if fresh && r.At != nil {
		c.Distance = area.Distance(r.At, last)
	}
	switch {
	case user == caller:
		c.Verdict = IsCaller
	case view.Hides(user):
		c.Verdict = OtherAgency
	case !d.Reachable(user):
		c.Verdict = Unregistered
	case d.User(user).GetDisabled() || !d.Role(user).Allows(model.ReceivePrivateCall):
		c.Verdict = MayNotReceive
	case !view.MayCall(user):
		c.Verdict = OffCallerList
	case a.excludes(last):
		c.Verdict = OutsideArea
	case c.Since == 0:
		c.Verdict = NotActivated
	case len(a.Areas) > 0 && r.Area == nil:
		c.Verdict = CallerInNone
	default:
		c.Verdict = Holder
	}
	return c
}

func (a *Alias) excludes(p *model.Position) bool {
	if a.AllowedArea == nil || p == nil {
		return false
	}
	_, inside := a.allowed.Smallest(p)
	return !inside
}

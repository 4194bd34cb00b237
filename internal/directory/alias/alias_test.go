package alias

import (
	"cmp"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

const signaller = "signaller"

// person is registered, may be called, and holds nothing, unless it says otherwise.
type person struct {
	since                         int64 // Of holding the signaller.
	holds                         string
	at                            *model.Position
	stale, absent, disabled, deaf bool
	mayCall                       []string
}

type people map[string]person

func (p people) User(id string) *model.User {
	return &model.User{Id: id, Disabled: p[id].disabled, MayCall: p[id].mayCall}
}

func (people) System() *model.System     { return nil }
func (people) Group(string) *model.Group { return nil }

func (p people) Role(user string) *model.Role {
	if p[user].deaf {
		return nil
	}
	return &model.Role{Rights: uint64(model.AllRights)}
}

func (p people) Reachable(user string) bool { return !p[user].absent }

func (p people) Holdings(user string) []*model.ActiveAlias {
	if p[user].since == 0 {
		return nil
	}
	return []*model.ActiveAlias{{Alias: cmp.Or(p[user].holds, signaller), Since: p[user].since}}
}

func (p people) Whereabouts(user string) (*model.Position, bool) {
	return p[user].at, p[user].at != nil && !p[user].stale
}

// mark is a place on a line that runs east along the equator, in tenths of a degree.
func mark(n float64) *model.Position { return &model.Position{Longitude: n / 10} }

func stretch(from, to float64) *model.Shape {
	west, east := mark(from).Longitude, mark(to).Longitude
	return &model.Shape{Polygons: []*model.Polygon{{Rings: []*model.Ring{{Coordinates: []float64{west, -1, east, -1, east, 1, west, 1, west,
		-1}}}}}}
}

func desk() *model.Alias { return &model.Alias{Id: signaller, Users: []string{"ann", "bob", "cat"}} }

func line() *model.Alias {
	a := desk()
	a.Areas = []*model.Area{
		{Name: "west", Users: []string{"ann"}, Shape: stretch(0, 10)},
		{Name: "east", Users: []string{"bob", "dan"}, Shape: stretch(10, 30)},
		{Name: "yard", Users: []string{"cat"}, Shape: stretch(14, 16)},
	}
	return a
}

func withFallback(a *model.Alias) *model.Alias { a.Fallback = true; return a }

func fenced(a *model.Alias) *model.Alias { a.AllowedArea = stretch(0, 10); return a }

func TestWhomACallReaches(t *testing.T) {
	allHold := people{"ann": {since: 3}, "bob": {since: 2}, "cat": {since: 1}}
	for name, c := range map[string]struct {
		alias    *model.Alias
		people   people
		call     Call
		area     string
		suitable []string
		verdicts map[string]Verdict
	}{
		"only holders": {
			alias: desk(), people: people{"bob": {since: 1}, "cat": {since: 1, holds: "guard"}},
			suitable: []string{"bob"}, verdicts: map[string]Verdict{"ann": NotActivated, "bob": Holder, "cat": NotActivated},
		},
		"no holder who cannot be called": {
			alias: desk(), people: people{"ann": {since: 1, absent: true}, "bob": {since: 1, disabled: true}, "cat": {since: 1, deaf: true}},
			verdicts: map[string]Verdict{"ann": Unregistered, "bob": MayNotReceive, "cat": MayNotReceive},
		},
		"neither the caller nor anyone off its list": {
			alias: desk(), people: people{"ann": {since: 1, mayCall: []string{"cat"}}, "bob": {since: 1},
				"cat": {since: 1}}, call: Call{Caller: "ann"},
			suitable: []string{"cat"}, verdicts: map[string]Verdict{"ann": IsCaller, "bob": OffCallerList},
		},
		"the holders of the caller's area": {
			alias: line(), people: allHold, call: Call{At: mark(5)}, area: "west", suitable: []string{"ann"},
		},
		"the smallest of overlapping areas": {
			alias: line(), people: allHold, call: Call{At: mark(15)}, area: "yard", suitable: []string{"cat"},
		},
		"the caller's last report stands for its position": {
			alias: line(), people: people{"driver": {at: mark(20)}, "bob": {since: 1}}, call: Call{Caller: "driver"},
			area: "east", suitable: []string{"bob"},
		},
		"the position in the request comes before the last report": {
			alias: line(), people: people{"driver": {at: mark(20)}, "ann": {since: 1}}, call: Call{Caller: "driver", At: mark(5)},
			area: "west", suitable: []string{"ann"},
		},
		"a stale report puts the caller in no area": {
			alias: line(), people: people{"driver": {at: mark(20), stale: true}, "bob": {since: 1}}, call: Call{Caller: "driver"},
			verdicts: map[string]Verdict{"bob": CallerInNone},
		},
		"the nearest first, and then those whose position is stale": {
			alias: desk(), call: Call{At: mark(5)}, suitable: []string{"cat", "bob", "ann"},
			people: people{"ann": {since: 1, at: mark(5), stale: true}, "bob": {since: 2, at: mark(8)}, "cat": {since: 3, at: mark(4)}},
		},
		"the longest active first, when no distance is known": {
			alias: desk(), people: allHold, suitable: []string{"cat", "bob", "ann"},
		},
		"equals in the order of their IDs": {
			alias: desk(), people: people{"ann": {since: 1}, "bob": {since: 1}, "cat": {since: 1}}, suitable: []string{"ann", "bob", "cat"},
		},
		"nobody stands in without fallback": {
			alias: line(), call: Call{At: mark(20)}, area: "east",
		},
		"the area's registered users stand in": {
			alias: withFallback(line()), people: people{"ann": {since: 1}, "bob": {absent: true}}, call: Call{At: mark(20)},
			area: "east", suitable: []string{"dan"}, verdicts: map[string]Verdict{"dan": Fallback},
		},
		"the alias's own users stand in when it has no areas": {
			alias: withFallback(desk()), suitable: []string{"ann", "bob", "cat"},
		},
		"the alias's own users stand in for a caller in no area, holders first": {
			alias: withFallback(line()), people: people{"bob": {since: 1}}, call: Call{At: mark(99)}, suitable: []string{"bob", "ann", "cat"},
		},
		"nobody stands in beside a suitable holder": {
			alias: withFallback(desk()), people: people{"bob": {since: 1}}, suitable: []string{"bob"},
		},
		"nobody stands in for a caller who wants only holders": {
			alias: withFallback(line()), call: Call{At: mark(20), ActivatedOnly: true}, area: "east",
		},
		"no holder last seen outside the allowed area, however long ago": {
			alias: fenced(desk()), people: people{"ann": {since: 1, at: mark(11), stale: true}, "bob": {since: 2, at: mark(9)}, "cat": {since: 3}},
			suitable: []string{"bob", "cat"}, verdicts: map[string]Verdict{"ann": OutsideArea},
		},
		"no stand-in from outside the allowed area": {
			alias: withFallback(fenced(desk())), people: people{"ann": {since: 1, at: mark(11)}, "bob": {at: mark(11)}}, suitable: []string{"cat"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := New(c.alias).Resolve(c.people, c.call)
			var suitable []string
			for _, candidate := range r.Suitable {
				suitable = append(suitable, candidate.User)
			}
			require.Equal(t, c.area, r.Area.GetName())
			require.Equal(t, c.suitable, suitable)
			verdicts := map[string]Verdict{}
			for _, candidate := range append(r.Suitable, r.Others...) {
				verdicts[candidate.User] = candidate.Verdict
			}
			require.Subset(t, verdicts, c.verdicts)
		})
	}
}

func TestCallersAreUsersOrTheHoldersOfAliases(t *testing.T) {
	d, a := people{"bob": {since: 1, holds: "driver"}, "cat": {since: 1, holds: "guard"}}, New(desk())
	require.True(t, a.MayBeCalledBy(d, "cat"), "no list admits anyone")
	a.Callers = []string{"ann", "driver"}
	for user, want := range map[string]bool{"ann": true, "bob": true, "cat": false, "dan": false} {
		require.Equal(t, want, a.MayBeCalledBy(d, user), user)
	}
}

func TestAnAliasIncludesItsOwnUsersAndThoseOfItsAreas(t *testing.T) {
	for user, want := range map[string]bool{"ann": true, "dan": true, "eve": false} {
		require.Equal(t, want, New(line()).Includes(user), user)
	}
}

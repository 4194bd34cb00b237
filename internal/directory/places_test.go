package directory

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/cluster"
	"holdfast/internal/directory/area"
	"holdfast/internal/directory/criteria"
	"holdfast/internal/model"
)

// locatedUsers takes every report for fresh.
type locatedUsers struct{ *Directory }

func (locatedUsers) Reachable(string) bool                { return true }
func (locatedUsers) Holdings(string) []*model.ActiveAlias { return nil }
func (u locatedUsers) Whereabouts(user string) (*model.Position, bool) {
	return u.Location(user).GetPosition(), true
}

func place(t require.TestingT, d *Directory, positions map[string]*model.Position) {
	var changes []cluster.Change
	for user, at := range positions {
		changes = append(changes, change(locationKey+user, &model.Location{Position: at}))
	}
	_, err := d.Apply(changes, false)
	require.NoError(t, err)
}

func findWithin(t require.TestingT, d *Directory, centre *model.Position, metres float64) (users []string, isWhole bool) {
	within, err := criteria.Parse(fmt.Sprint("within:", metres), "x")
	require.NoError(t, err)
	return criteria.Search{Criteria: within, Users: locatedUsers{d}, Places: d, Origin: centre}.Find()
}

// Users move about near the poles, the equator and the antimeridian.
func TestASearchByDistanceFindsWhomAScanWould(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		latitude := rapid.SampledFrom([]float64{-90, -89.9, -33, 0, 50, 89.99}).Draw(t, "latitude")
		longitude := rapid.SampledFrom([]float64{-180, -179.99, 0, 8, 180}).Draw(t, "longitude")
		degrees := rapid.SampledFrom([]float64{0.02, 0.5, 12}).Draw(t, "spread")
		nearby := rapid.Custom(func(t *rapid.T) *model.Position {
			step := rapid.Float64Range(-degrees, degrees)
			return &model.Position{
				Latitude: min(max(latitude+step.Draw(t, "north"), -90), 90), Longitude: math.Remainder(longitude+step.Draw(t, "east"), 360),
			}
		})
		d, positions := New(nil), map[string]*model.Position{}
		for range 40 {
			user, at := fmt.Sprint("u", rapid.IntRange(0, 20).Draw(t, "user")), nearby.Draw(t, "at")
			positions[user] = at
			place(t, d, map[string]*model.Position{user: at})
		}
		centre, metres := nearby.Draw(t, "centre"), rapid.Float64Range(1, degrees*80_000).Draw(t, "metres")
		var want []string
		for user, at := range positions {
			if area.Distance(centre, at) <= metres {
				want = append(want, user)
			}
		}
		found, isWhole := findWithin(t, d, centre, metres)
		require.True(t, isWhole)
		require.ElementsMatch(t, want, found)
		require.Equal(t, len(positions), d.read().cells.Map().Len(), "a user who has moved is in one cell")
	})
}

func TestASearchThatCoversTooManyFindsTheNearest(t *testing.T) {
	const side = 240
	d, positions := New(nil), map[string]*model.Position{}
	for i := range side * side {
		positions[fmt.Sprint(i/side, " ", i%side)] = &model.Position{Latitude: float64(i/side) / 100, Longitude: float64(i%side) / 100}
	}
	place(t, d, positions)
	found, isWhole := findWithin(t, d, positions["200 30"], criteria.MaxRadius)
	require.False(t, isWhole)
	require.Equal(t, "200 30", found[0])
	require.ElementsMatch(t, []string{"199 30", "201 30", "200 29", "200 31"}, found[1:5])
	require.True(t, len(found) <= criteria.MaxExamined && slices.Contains(found, "180 10"))
}

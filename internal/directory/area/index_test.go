package area

import (
	"math"
	"slices"
	"testing"

	"github.com/paulmach/orb/geo"
	"github.com/paulmach/orb/planar"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

// Whole degrees on a small map make overlaps, equal sizes and points on an edge common.
var degrees = rapid.Map(rapid.IntRange(-8, 8), func(n int) float64 { return float64(n) })

// anyPolygon is a star that may be wound either way, and may have a hole.
var anyPolygon = rapid.Custom(func(t *rapid.T) *model.Polygon {
	x, y := degrees.Draw(t, "x"), degrees.Draw(t, "y")
	radii := rapid.SliceOfN(rapid.IntRange(2, 6), 4, 8).Draw(t, "radii")
	turn := rapid.SampledFrom([]float64{2 * math.Pi, -2 * math.Pi}).Draw(t, "winding") / float64(len(radii))
	p := &model.Polygon{}
	for _, scale := range []float64{1, 0.5}[:rapid.IntRange(1, 2).Draw(t, "rings")] {
		var points []float64
		for i, radius := range radii {
			sin, cos := math.Sincos(turn * float64(i))
			points = append(points, x+scale*math.Round(float64(radius)*cos), y+scale*math.Round(float64(radius)*sin))
		}
		p.Rings = append(p.Rings, &model.Ring{Coordinates: slices.Concat(points, points[:2])})
	}
	return p
})

func TestIndexAgreesWithTryingEveryShape(t *testing.T) {
	anyShape := rapid.Map(rapid.SliceOfN(anyPolygon, 1, 3), func(p []*model.Polygon) *model.Shape { return &model.Shape{Polygons: p} })
	rapid.Check(t, func(t *rapid.T) {
		shapes := rapid.SliceOfN(anyShape, 0, 40).Draw(t, "shapes")
		shapes = append(shapes, shapes[:len(shapes)/4]...)
		index := NewIndex(shapes...)
		for range 30 {
			at := &model.Position{Latitude: degrees.Draw(t, "latitude") * 1.25, Longitude: degrees.Draw(t, "longitude") * 1.25}
			want, least := -1, math.Inf(1)
			for i, shape := range shapes {
				if polygons := polygonsOf(shape); planar.MultiPolygonContains(polygons, point(at)) && geo.Area(polygons) < least {
					want, least = i, geo.Area(polygons)
				}
			}
			got, found := index.Smallest(at)
			require.Equal(t, want >= 0, found)
			require.Equal(t, max(want, 0), got)
		}
	})
}

func TestSizeIsOnTheGroundNotInDegrees(t *testing.T) {
	south, err := Parse([]byte(polygon(`[[0, 50], [1, 50], [1, 61], [0, 61], [0, 50]]`)))
	require.NoError(t, err)
	north, err := Parse([]byte(polygon(`[[0, 60], [0, 73], [1, 73], [1, 60], [0, 60]]`)))
	require.NoError(t, err)
	got, _ := NewIndex(south, north).Smallest(&model.Position{Latitude: 60.5, Longitude: 0.5})
	require.Equal(t, 1, got)
}

func TestDistanceCrossesTheAntimeridian(t *testing.T) {
	require.InEpsilon(t, 111_300, Distance(&model.Position{Longitude: 179.5}, &model.Position{Longitude: -179.5}), 0.005)
}

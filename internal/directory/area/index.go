// Package area reads areas from GeoJSON, and finds the one that holds a position.
package area

import (
	"cmp"
	"slices"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/geo"
	"github.com/paulmach/orb/planar"

	"holdfast/internal/model"
)

// Index is a fixed set of shapes in a tree of bounding boxes, so that a search costs the logarithm of their number.
type Index struct{ root *box }

// box is a leaf with one polygon, or has two halves.
type box struct {
	bound     orb.Bound
	low, high *box

	polygon orb.Polygon
	shape   int
	size    float64 // Of the whole shape.
}

// NewIndex indexes the shapes.
func NewIndex(shapes ...*model.Shape) *Index {
	var leaves []*box
	for i, shape := range shapes {
		polygons := polygonsOf(shape)
		size := geo.Area(polygons)
		for _, polygon := range polygons {
			leaves = append(leaves, &box{bound: polygon.Bound(), polygon: polygon, shape: i, size: size})
		}
	}
	return &Index{build(leaves)}
}

func polygonsOf(shape *model.Shape) (polygons orb.MultiPolygon) {
	for _, p := range shape.GetPolygons() {
		var polygon orb.Polygon
		for _, r := range p.Rings {
			ring := make(orb.Ring, len(r.Coordinates)/2)
			for i := range ring {
				ring[i] = orb.Point(r.Coordinates[2*i : 2*i+2])
			}
			polygon = append(polygon, ring)
		}
		polygons = append(polygons, polygon)
	}
	return polygons
}

// build halves the leaves across the longer side of their bound.
func build(leaves []*box) *box {
	switch len(leaves) {
	case 0:
		return nil
	case 1:
		return leaves[0]
	}
	b := &box{bound: leaves[0].bound}
	for _, leaf := range leaves {
		b.bound = b.bound.Union(leaf.bound)
	}
	axis := 0
	if b.bound.Top()-b.bound.Bottom() > b.bound.Right()-b.bound.Left() {
		axis = 1
	}
	slices.SortFunc(leaves, func(a, b *box) int { return cmp.Compare(a.bound.Center()[axis], b.bound.Center()[axis]) })
	b.low, b.high = build(leaves[:len(leaves)/2]), build(leaves[len(leaves)/2:])
	return b
}

// Smallest returns the number of the smallest shape that holds the position, and of equal ones the first.
func (x *Index) Smallest(p *model.Position) (shape int, found bool) {
	if best := x.root.search(point(p), nil); best != nil {
		return best.shape, true
	}
	return 0, false
}

func (b *box) search(p orb.Point, best *box) *box {
	switch {
	case b == nil || !b.bound.Contains(p):
	case b.polygon == nil:
		return b.high.search(p, b.low.search(p, best))
	case (best == nil || cmp.Or(cmp.Compare(b.size, best.size), cmp.Compare(b.shape, best.shape)) < 0) && planar.PolygonContains(b.polygon, p):
		return b
	}
	return best
}

// Distance returns the metres between two positions.
func Distance(a, b *model.Position) float64 { return geo.DistanceHaversine(point(a), point(b)) }

func point(p *model.Position) orb.Point { return orb.Point{p.Longitude, p.Latitude} }

// Holds reports whether one of the shapes holds the position.
func (x *Index) Holds(shape int, p *model.Position) bool { return x.root.holds(shape, point(p)) }

func (b *box) holds(shape int, p orb.Point) bool {
	switch {
	case b == nil || !b.bound.Contains(p):
		return false
	case b.polygon == nil:
		return b.low.holds(shape, p) || b.high.holds(shape, p)
	}
	return b.shape == shape && planar.PolygonContains(b.polygon, p)
}

package area

import (
	"errors"
	"math"
	"slices"

	"github.com/paulmach/orb"
)

// A line with a width becomes a rectangle for each segment, and a slice of a circle at each end and outside each bend.
// One outline would cross itself inside a sharp bend. Whole circles would count many times in the size that ranks areas.

const (
	metresPerDegree = orb.EarthRadius * math.Pi / 180
	// arcStep keeps a slice's edge within 2% of the circle.
	arcStep = math.Pi / 8
	// leastBend leaves a gap of a two-thousandth of the width at most.
	leastBend = 0.001
	// maxLineLatitude keeps the widest line away from the poles, where a metre has no size in degrees of longitude.
	maxLineLatitude = 85
)

func (d *drawing) addLine(points [][]float64) error {
	if err := each("point", points, checkPoint); err != nil || len(points) == 0 {
		return err
	}
	if slices.ContainsFunc(points, func(p []float64) bool { return math.Abs(p[1]) > maxLineLatitude }) {
		return errors.New("a line with a width must stay within 85 degrees of the equator")
	}
	// Points closer than about a centimetre have no direction between them.
	points = slices.CompactFunc(points, func(a, b []float64) bool { return math.Hypot(a[0]-b[0], a[1]-b[1]) < 1e-7 })
	if len(points) < 2 {
		return errors.New("a line needs two different points")
	}
	var rings [][][]float64
	before := heading(points[0], points[1])
	rings = append(rings, d.slice(points[0], before+math.Pi/2, math.Pi))
	for i, from := range points[:len(points)-1] {
		to := points[i+1]
		now := heading(from, to)
		if bend := math.Remainder(now-before, 2*math.Pi); math.Abs(bend) > leastBend {
			rings = append(rings, d.slice(from, before-math.Copysign(math.Pi/2, bend), bend))
		}
		left, right := now+math.Pi/2, now-math.Pi/2
		rings = append(rings, [][]float64{d.edge(from, right), d.edge(to, right), d.edge(to, left), d.edge(from, left), d.edge(from, right)})
		before = now
	}
	rings = append(rings, d.slice(points[len(points)-1], before-math.Pi/2, math.Pi))
	for _, ring := range rings {
		if err := addPolygon(d.Shape, [][][]float64{ring}); err != nil {
			return err
		}
	}
	return nil
}

// heading is an angle on the ground, counted from east towards north.
func heading(from, to []float64) float64 {
	return math.Atan2(to[1]-from[1], (to[0]-from[0])*math.Cos((from[1]+to[1])/2*math.Pi/180))
}

// edge returns the point that is half the width away in a direction.
func (d *drawing) edge(p []float64, angle float64) []float64 {
	degrees := d.width / 2 / metresPerDegree
	return []float64{p[0] + degrees*math.Cos(angle)/math.Cos(p[1]*math.Pi/180), p[1] + degrees*math.Sin(angle)}
}

func (d *drawing) slice(centre []float64, from, sweep float64) [][]float64 {
	ring, steps := [][]float64{centre}, math.Ceil(math.Abs(sweep)/arcStep)
	for i := range int(steps) + 1 {
		ring = append(ring, d.edge(centre, from+sweep*float64(i)/steps))
	}
	return append(ring, centre)
}

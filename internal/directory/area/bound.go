package area

import (
	"math"

	"github.com/paulmach/orb"

	"holdfast/internal/model"
)

// Bound is a range of latitudes and of longitudes, in degrees. One that crosses the antimeridian reaches past 180 or -180.
type Bound struct{ South, North, West, East float64 }

// BoundOf returns the smallest bound that holds a shape.
func BoundOf(shape *model.Shape) Bound {
	b := polygonsOf(shape).Bound()
	return Bound{South: b.Bottom(), North: b.Top(), West: b.Left(), East: b.Right()}
}

// Around returns a bound that holds all that is within a distance of a position, in metres.
func Around(p *model.Position, metres float64) Bound {
	const degree = math.Pi / 180
	angle := metres / orb.EarthRadius
	b := Bound{South: p.Latitude - angle/degree, North: p.Latitude + angle/degree, West: -180, East: 180}
	if b.South > -90 && b.North < 90 { // Else it holds a pole, and so every longitude.
		width := math.Asin(math.Sin(angle)/math.Cos(p.Latitude*degree)) / degree
		b.West, b.East = p.Longitude-width, p.Longitude+width
	}
	return b
}

// Centre returns the middle of the bound.
func (b Bound) Centre() *model.Position {
	return &model.Position{Latitude: (b.South + b.North) / 2, Longitude: math.Remainder((b.West+b.East)/2, 360)}
}

// Shrunk returns the part of the bound that is half as wide and half as high, and keeps the point of it that is nearest to a position.
func (b Bound) Shrunk(towards *model.Position) Bound {
	middle := (b.West + b.East) / 2
	latitude := min(max(towards.Latitude, b.South), b.North)
	longitude := min(max(middle+math.Remainder(towards.Longitude-middle, 360), b.West), b.East)
	return Bound{
		South: (b.South + latitude) / 2, North: (b.North + latitude) / 2, West: (b.West + longitude) / 2, East: (b.East + longitude) / 2,
	}
}

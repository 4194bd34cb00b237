package area

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/planar"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"holdfast/internal/model"
)

const (
	minRingPoints = 4 // A triangle, closed (RFC 7946 3.1.6).
	// No slip with degrees gives a number this large, and nearly every projection does.
	leastProjected = 1000
	reproject      = "export it as EPSG:4326 (WGS 84)"
)

// object is any GeoJSON object.
type object struct {
	Type        string
	Coordinates json.RawMessage
	Geometry    *object
	Geometries  []*object
	Features    []*object
	Properties  json.RawMessage
	// CRS is from the GeoJSON of 2008, which QGIS still writes.
	CRS *struct {
		Properties struct {
			Name, Href string
			Code       json.Number
		}
	}
}

// Parse returns all the polygons of a GeoJSON text (RFC 7946) as one shape. Points
// and lines beside them are left out, since a drawing often has its labels and tracks.
func Parse(data []byte) (*model.Shape, error) { return ParseWithLines(data, 0) }

// drawing is a shape that is being read.
type drawing struct {
	*model.Shape
	width    float64 // Of lines, in metres. With 0 they are left out.
	hasLines bool
}

// ParseWithLines is Parse, but each line is an area that is so many metres wide.
func ParseWithLines(data []byte, width float64) (*model.Shape, error) {
	root, err := decode(data)
	if err != nil {
		return nil, err
	}
	d := &drawing{Shape: &model.Shape{}, width: width}
	if err := root.addTo(d); err != nil {
		return nil, err
	}
	if len(d.Polygons) == 0 {
		return nil, errors.New("it has no Polygon or MultiPolygon; points and lines enclose nothing, unless a line is given a width")
	}
	return d.Shape, nil
}

func decode(data []byte) (*object, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return nil, err
	}
	var root *object
	if err := json.Unmarshal(data, &root); err != nil {
		return nil, explain(data, err)
	}
	return root, nil
}

// Points counts the points of a shape.
func Points(shape *model.Shape) (n int) {
	for _, polygon := range shape.GetPolygons() {
		for _, ring := range polygon.Rings {
			n += len(ring.Coordinates) / 2
		}
	}
	return n
}

// explain words an error of package json for someone who has not seen our types.
func explain(data []byte, err error) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("not valid JSON on its line %d: %w", 1+bytes.Count(data[:syntax.Offset], []byte("\n")), err)
	}
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("not GeoJSON: %s cannot be a JSON %s", cmp.Or(strings.ToLower(mismatch.Field), "the whole"), mismatch.Value)
	}
	return fmt.Errorf("not GeoJSON: %w", err)
}

func (o *object) addTo(d *drawing) error {
	if o == nil { // A feature may have no geometry.
		return nil
	}
	if err := o.checkCRS(); err != nil {
		return err
	}
	switch o.Type {
	case "FeatureCollection":
		return each("feature", o.Features, func(feature *object) error { return feature.addTo(d) })
	case "GeometryCollection":
		return each("geometry", o.Geometries, func(geometry *object) error { return geometry.addTo(d) })
	case "Feature":
		return o.Geometry.addTo(d)
	case "MultiPolygon":
		var polygons [][][][]float64
		if !o.readCoordinates(&polygons) {
			return errors.New("a MultiPolygon needs coordinates that are numbers, four lists deep: [[[[longitude, latitude], ...]]]")
		}
		return each("polygon", polygons, func(rings [][][]float64) error { return addPolygon(d.Shape, rings) })
	case "Polygon":
		var rings [][][]float64
		if !o.readCoordinates(&rings) {
			return errors.New("a Polygon needs coordinates that are numbers, three lists deep: [[[longitude, latitude], ...]]")
		}
		return addPolygon(d.Shape, rings)
	case "LineString", "MultiLineString":
		return o.addLinesTo(d)
	case "Point", "MultiPoint":
		return nil
	case "":
		return errors.New("not GeoJSON: it has no type, such as Polygon")
	}
	return fmt.Errorf("%.40q is not a GeoJSON type, such as Polygon, MultiPolygon, Feature or FeatureCollection", o.Type)
}

func (o *object) addLinesTo(d *drawing) error {
	d.hasLines = true
	lines := make([][][]float64, 1)
	switch {
	case d.width == 0:
		return nil
	case o.Type == "LineString" && !o.readCoordinates(&lines[0]):
		return errors.New("a LineString needs coordinates that are numbers, two lists deep: [[longitude, latitude], ...]")
	case o.Type == "MultiLineString" && !o.readCoordinates(&lines):
		return errors.New("a MultiLineString needs coordinates that are numbers, three lists deep: [[[longitude, latitude], ...]]")
	}
	return each("line", lines, d.addLine)
}

// each stops at the first error, and says which of several items has it.
func each[T any](noun string, items []T, do func(T) error) error {
	for i, item := range items {
		if err := do(item); err != nil && len(items) > 1 {
			return fmt.Errorf("%s %d: %w", noun, i+1, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// readCoordinates refuses null, which package json would take for 0.
func (o *object) readCoordinates(into any) bool {
	return !bytes.Contains(o.Coordinates, []byte("null")) && json.Unmarshal(o.Coordinates, into) == nil
}

// wgs84 matches the names, URNs and URLs of WGS 84 in degrees, with or without height.
var wgs84 = regexp.MustCompile(`(?i)(^|[:/])(CRS:?84h?|4326|4979)(/|$)`)

func (o *object) checkCRS() error {
	if o.CRS == nil {
		return nil
	}
	p := o.CRS.Properties
	if name := cmp.Or(p.Name, p.Href, p.Code.String()); !wgs84.MatchString(name) {
		return fmt.Errorf("its CRS is %.80q, which is projected or has another datum: %s", name, reproject)
	}
	return nil
}

func addPolygon(shape *model.Shape, rings [][][]float64) error {
	if len(rings) == 0 { // An empty geometry (RFC 7946 3.1).
		return nil
	}
	polygon := &model.Polygon{}
	shape.Polygons = append(shape.Polygons, polygon)
	return each("ring", rings, func(points [][]float64) error {
		ring, err := readRing(points)
		polygon.Rings = append(polygon.Rings, ring)
		return err
	})
}

func readRing(points [][]float64) (*model.Ring, error) {
	if err := each("point", points, checkPoint); err != nil {
		return nil, err
	}
	ring, coordinates := make(orb.Ring, len(points)), make([]float64, 0, 2*len(points))
	for i, p := range points {
		ring[i], coordinates = orb.Point(p[:2]), append(coordinates, p[:2]...)
	}
	switch last := len(ring) - 1; {
	case len(ring) >= minRingPoints-1 && ring[0] != ring[last]:
		return nil, fmt.Errorf("the ring is open: it ends at [%v, %v], and must end where it begins, at [%v, %v]", ring[last][0], ring[last][1],
			ring[0][0], ring[0][1])
	case len(ring) < minRingPoints:
		return nil, fmt.Errorf("the ring has too few points: %d, where even a triangle has %d, as the last repeats the first", len(ring),
			minRingPoints)
	case planar.Area(ring) == 0:
		return nil, errors.New("the ring encloses nothing: its points are in one line, or it crosses itself")
	}
	return &model.Ring{Coordinates: coordinates}, nil
}

func checkPoint(p []float64) error {
	if len(p) < 2 {
		return errors.New("it needs a longitude and a latitude")
	}
	switch longitude, latitude := math.Abs(p[0]), math.Abs(p[1]); {
	case max(longitude, latitude) >= leastProjected:
		return fmt.Errorf("[%.8g, %.8g] is not in degrees, so the CRS seems to be projected: %s", p[0], p[1], reproject)
	case latitude > 90:
		return fmt.Errorf("the latitude %v is past 90; GeoJSON has the longitude first", p[1])
	case longitude > 180:
		return fmt.Errorf("the longitude %v is past 180; cut an area in two where it crosses the antimeridian", p[0])
	}
	return nil
}

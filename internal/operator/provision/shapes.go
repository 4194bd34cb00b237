package provision

import (
	"encoding/json"
	"math"
	"strconv"
	"strings"

	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

// maxPoints bounds all the areas of a system together, because every node holds them in memory.
const maxPoints = 2_500_000

// shapes reads the geometry of areas. Its methods take a label, which names the area in a fault.
type shapes struct {
	files  opener
	points int
}

// read takes a mapping with either a geometry or a file.
func (s *shapes) read(label string, m mapping) *model.Shape {
	switch geometry, file := m.get("geometry"), m.get("file"); {
	case geometry.empty() == file.empty():
		m.faults.add(m.line, "%s needs either a geometry or a file", label)
		return nil
	case file.empty():
		return s.inline(label, geometry, m.get("width").width())
	default:
		return s.file(label, file, m.get("width").width())
	}
}

// inline takes GeoJSON written as YAML, or pasted in as text.
func (s *shapes) inline(label string, f field, width float64) *model.Shape {
	data := []byte(f.node.text)
	if !f.holdsJSON() {
		if !f.is(mappingKind) {
			return nil
		}
		data, _ = json.Marshal(f.plain()) // It has only finite numbers, text, lists and maps.
	}
	if s.points > maxPoints || !f.fitsGeoJSON(data, width) {
		return nil
	}
	shape, err := area.ParseWithLines(data, width)
	if err != nil {
		f.faults.add(f.line, "%s: %v", label, err)
	}
	return s.count(f, shape)
}

func (s *shapes) file(label string, f field, width float64) *model.Shape {
	name, ok := f.text()
	if !ok || s.points > maxPoints {
		return nil
	}
	var shape *model.Shape
	path, data, err := s.files(name)
	if err == nil && f.fitsGeoJSON(data, width) {
		shape, err = area.ParseWithLines(data, width)
	}
	if err != nil {
		f.faults.add(f.line, "%s: %s: %v", label, path, err)
	}
	return s.count(f, shape)
}

// count reports the one shape that takes the system past its limit.
func (s *shapes) count(f field, shape *model.Shape) *model.Shape {
	before := s.points
	s.points += area.Points(shape)
	if before <= maxPoints && s.points > maxPoints {
		f.fault("with this one, the areas have more than %d points in all: simplify their outlines", maxPoints)
	}
	return shape
}

func (n *node) holdsJSON() bool { return strings.HasPrefix(strings.TrimSpace(n.text), "{") }

// plain returns the value in the types of package json.
func (n *node) plain() any {
	switch n.kind {
	case scalarKind:
		if number, err := strconv.ParseFloat(n.text, 64); err == nil && math.Abs(number) <= math.MaxFloat64 {
			return number
		}
		return n.text
	case listKind:
		if n.json != "" {
			return json.RawMessage(n.json)
		}
		items := make([]any, len(n.items))
		for i, item := range n.items {
			items[i] = item.plain()
		}
		return items
	case mappingKind:
		members := make(map[string]any, len(n.pairs))
		for _, p := range n.pairs {
			members[p.key] = p.value.plain()
		}
		return members
	default:
		return nil
	}
}

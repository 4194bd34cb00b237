package provision

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

// The widths of a line, in metres.
const (
	minWidth = 1
	maxWidth = 20_000
)

// width reads metres, and gives 0 for none.
func (f field) width() float64 {
	text, ok := f.text()
	metres, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(text, "m")), 64)
	if ok && (err != nil || math.IsNaN(metres) || metres < minWidth || metres > maxWidth) {
		f.fault("%s is not a width in metres from %d to %d, such as 50 or 50m", quote(text), minWidth, maxWidth)
		return minWidth
	}
	return metres
}

// readFeatures returns an area for each name among the features of a file.
func (s *system) readFeatures(m mapping, mustBeUser func(id string) string) (areas []*model.Area) {
	if m.has("name") || m.has("geometry") || m.has("file") {
		m.get("features").fault("each feature has its own name and shape, so leave out name, geometry and file")
	}
	f := m.get("features")
	name, ok := f.text()
	if !ok || s.shapes.points > maxPoints {
		return nil
	}
	nameProperty, _ := m.get("name_property").text()
	usersProperty, _ := m.get("users_property").text()
	var features []area.Feature
	path, data, err := s.shapes.files(name)
	if err == nil && f.fitsGeoJSON(data, m.get("width").width()) {
		features, err = area.ParseFeatures(data, cmp.Or(nameProperty, "name"), usersProperty, m.get("width").width())
	}
	if err != nil {
		f.fault("%s: %v", path, err)
	}
	common := m.get("users").identities(mustBeUser)
	for i, feature := range features {
		if !f.mayGoOn(i) || !f.fits(len(features)*len(common)*cellCost) {
			return nil
		}
		label := fmt.Sprintf("%s: the feature %.40q", path, feature.Name)
		own := treeOf(Entry{{"users", feature.Users}}, f.line)
		expandNames(own, s.System.Domain)
		text, _ := field{f.report, label, treeOf(feature.Name, f.line)}.text()
		users := field{f.report, label, own.pairs[0].value}.identities(mustBeUser)
		areas = append(areas, &model.Area{Name: text, Users: union(common, users), Shape: s.shapes.count(f, feature.Shape)})
	}
	return areas
}

// fitsGeoJSON allows for the polygons that each point of a line becomes.
func (r *report) fitsGeoJSON(data []byte, width float64) bool {
	cost := countAny(string(data), ",[{ ;") * cellCost
	if width > 0 {
		cost *= 8
	}
	return r.fits(cost + 2*len(data))
}

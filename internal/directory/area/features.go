package area

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"holdfast/internal/model"
)

// Feature is all the features of a collection that have one name.
type Feature struct {
	Name  string
	Users []string
	Shape *model.Shape
}

// ParseFeatures returns the named features of a GeoJSON text in their order. It passes over points, which are a drawing's labels.
// With a usersProperty, that property lists each feature's users.
func ParseFeatures(data []byte, nameProperty, usersProperty string, width float64) (named []Feature, _ error) {
	root, err := decode(data)
	if err != nil {
		return nil, err
	}
	features := []*object{root}
	switch {
	case root == nil || root.Type != "FeatureCollection" && root.Type != "Feature":
		return nil, errors.New("it is not a FeatureCollection, so it has no names")
	case root.Type == "FeatureCollection":
		features = root.Features
	}
	if err := root.checkCRS(); err != nil {
		return nil, err
	}
	places, hasUsers := map[string]int{}, false
	err = each("feature", features, func(o *object) error {
		f, err := o.feature(nameProperty, usersProperty, width)
		if err != nil || f.Shape == nil {
			return err
		}
		hasUsers = hasUsers || len(f.Users) > 0
		if i, isKnown := places[f.Name]; isKnown {
			named[i].Shape.Polygons = append(named[i].Shape.Polygons, f.Shape.Polygons...)
			named[i].Users = slices.Compact(slices.Sorted(slices.Values(append(named[i].Users, f.Users...))))
			return nil
		}
		places[f.Name], named = len(named), append(named, f)
		return nil
	})
	switch {
	case err != nil:
		return nil, err
	case len(named) == 0:
		return nil, errors.New("no feature has a polygon or a line")
	case usersProperty != "" && !hasUsers:
		return nil, fmt.Errorf("no feature has a value in the property %.40q", usersProperty)
	}
	return named, nil
}

// feature has no shape if it is only a point.
func (o *object) feature(nameProperty, usersProperty string, width float64) (Feature, error) {
	d := &drawing{Shape: &model.Shape{}, width: width}
	if err := o.addTo(d); err != nil {
		return Feature{}, err
	}
	if len(d.Polygons) == 0 && d.hasLines {
		return Feature{}, errors.New("it is a line, which is an area only with a width, such as width: 50m")
	} else if len(d.Polygons) == 0 {
		return Feature{}, nil
	}
	var properties map[string]json.RawMessage
	_ = json.Unmarshal(o.Properties, &properties) // Anything but an object has no name, which is reported below.
	f := Feature{Name: strings.TrimSpace(property(properties, nameProperty)), Shape: d.Shape}
	if f.Name == "" {
		keys := strings.Join(slices.Sorted(maps.Keys(properties)), ", ")
		return f, fmt.Errorf("it has no name in the property %.40q: give it one, or set name_property; it has %.200q", nameProperty, keys)
	}
	if usersProperty != "" {
		isSeparator := func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;|", r) }
		f.Users = strings.FieldsFunc(property(properties, usersProperty), isSeparator)
	}
	return f, nil
}

// property returns a text, a number as it was written, or a list of texts with spaces between.
// The key may have any letter case, since a layer that came from a shapefile or KML has NAME or Name.
func property(properties map[string]json.RawMessage, key string) string {
	raw, isExact := properties[key]
	for _, other := range slices.Sorted(maps.Keys(properties)) {
		if !isExact && strings.EqualFold(other, key) {
			raw = properties[other]
		}
	}
	var value any
	decoder := json.NewDecoder(bytes.NewReader(raw))
	decoder.UseNumber()
	_ = decoder.Decode(&value) // A key that is missing leaves it nil.
	switch value := value.(type) {
	case string, json.Number:
		return fmt.Sprint(value)
	case []any:
		return strings.TrimSpace(fmt.Sprintln(value...))
	}
	return ""
}

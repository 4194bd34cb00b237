package body

import (
	"math"
	"strconv"
	"strings"

	"holdfast/internal/model"
)

// Geolocation returns where a SIP phone says that it is: the point, or the centre of the shape, in
// the PIDF-LO of a body (RFC 6442, RFC 5491 5.2). It returns nil for a body that has none that can be read.
func Geolocation(contentType string, data []byte) (position *model.Position) {
	d := decoder{body: &model.Body{}, undecoded: true}
	if len(data) > maxSize || d.decode(contentType, data, 0) != nil {
		return nil
	}
	err := walkXML(Other(d.body, presenceFormat.contentType).GetContent(), "presence", func(path []element) error {
		last := len(path) - 1
		// The pos elements of a polygon lie deeper, and none of them is its centre.
		if position == nil && last >= 2 && path[last].is("pos") && isWGS84(path[last-1].attribute("srsName")) {
			position = parsePos(string(path[last].text))
		}
		return nil
	})
	if err != nil {
		return nil
	}
	return position
}

// isWGS84 holds for the two reference systems that RFC 5491 3 allows, of which one has a height.
func isWGS84(name string) bool {
	return strings.HasSuffix(name, "EPSG::4326") || strings.HasSuffix(name, "EPSG::4979")
}

// parsePos reads a latitude and then a longitude, in degrees.
func parsePos(text string) *model.Position {
	fields := strings.Fields(text)
	if len(fields) < 2 {
		return nil
	}
	latitude, badLatitude := strconv.ParseFloat(fields[0], 64)
	longitude, badLongitude := strconv.ParseFloat(fields[1], 64)
	onEarth := math.Abs(latitude) <= 90 && math.Abs(longitude) <= 180 // It is false for NaN too.
	if badLatitude != nil || badLongitude != nil || !onEarth {
		return nil
	}
	return &model.Position{Latitude: latitude, Longitude: longitude}
}

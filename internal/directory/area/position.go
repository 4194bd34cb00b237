package area

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"holdfast/internal/model"
)

// ParsePosition reads a position as people type it: LAT,LON.
func ParsePosition(text string) (*model.Position, error) {
	first, second, _ := strings.Cut(text, ",")
	latitude, longitude := parseDegrees(first), parseDegrees(second)
	switch {
	case math.IsNaN(latitude) || math.IsNaN(longitude):
		return nil, fmt.Errorf("%q is not LAT,LON in decimal degrees, like 51.5,-0.12", text)
	case math.Abs(latitude) > 90:
		return nil, fmt.Errorf("the latitude %v is past 90; it comes first here, unlike in GeoJSON", latitude)
	case math.Abs(longitude) > 180:
		return nil, fmt.Errorf("the longitude %v is past 180", longitude)
	}
	return &model.Position{Latitude: latitude, Longitude: longitude}, nil
}

// parseDegrees returns NaN for what is not a number.
func parseDegrees(text string) float64 {
	if degrees, err := strconv.ParseFloat(strings.TrimSpace(text), 64); err == nil {
		return degrees
	}
	return math.NaN()
}

package body

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func located(shape string) []byte {
	return []byte(`<presence><device><geopriv><location-info>` + shape + `</location-info></geopriv></device></presence>`)
}

const inDegrees = ` srsName="urn:ogc:def:crs:EPSG::4326">`

var geolocations = map[string]*model.Position{
	`<Point` + inDegrees + `<pos>-34.5 150.25</pos></Point>`:                                          {Latitude: -34.5, Longitude: 150.25},
	`<Circle` + inDegrees + `<pos>1 2</pos><radius>9</radius></Circle>`:                               {Latitude: 1, Longitude: 2},
	`<Point srsName="urn:ogc:def:crs:EPSG::4979"><pos>1 2 30</pos></Point>`:                           {Latitude: 1, Longitude: 2},
	`<Point srsName="urn:ogc:def:crs:EPSG::3857"><pos>1 2</pos></Point>`:                              nil,
	`<Polygon` + inDegrees + `<exterior><LinearRing><pos>1 2</pos></LinearRing></exterior></Polygon>`: nil,
	`<Point` + inDegrees + `<pos>91 2</pos></Point>`:                                                  nil,
	`<Point` + inDegrees + `<pos>NaN 2</pos></Point>`:                                                 nil,
	`<civicAddress><country>DE</country></civicAddress>`:                                              nil,
}

func TestGeolocation(t *testing.T) {
	for shape, want := range geolocations {
		require.Equal(t, want, Geolocation(presenceFormat.contentType, located(shape)), shape)
	}
}

func FuzzGeolocation(f *testing.F) {
	for shape := range geolocations {
		f.Add(presenceFormat.contentType, located(shape))
	}
	f.Fuzz(func(t *testing.T, contentType string, data []byte) {
		p := Geolocation(contentType, data)
		require.True(t, math.Abs(p.GetLatitude()) <= 90 && math.Abs(p.GetLongitude()) <= 180)
	})
}

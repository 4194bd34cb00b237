package area

import (
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"holdfast/internal/model"
)

const (
	outline = `[[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]]`
	hole    = `[[1, 1], [1, 2], [2, 2], [2, 1], [1, 1]]`
	island  = `[[-9, -9], [-7, -9], [-8, -7], [-9, -9]]`
)

func polygon(rings string) string { return `{"type": "Polygon", "coordinates": [` + rings + `]}` }

func feature(geometry string) string {
	return `{"type": "Feature", "id": 7, "properties": {"type": 1, "name": null}, "geometry": ` + geometry + `}`
}

func collection(features string) string {
	return `{"type": "FeatureCollection", "features": [` + features + `]}`
}

func withCRS(properties, geoJSON string) string {
	return `{"crs": {"type": "name", "properties": {` + properties + `}}, ` + geoJSON[1:]
}

// spellings all mean an outline with a hole, and an island.
func spellings() map[string]string {
	main, other := polygon(outline+","+hole), polygon(island)
	multi := `{"type": "MultiPolygon", "coordinates": [[` + outline + "," + hole + `], [` + island + `]]}`
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(multi)
	return map[string]string{
		"MultiPolygon":       multi,
		"Feature":            feature(multi),
		"FeatureCollection":  collection(feature(main) + "," + feature(other)),
		"GeometryCollection": `{"geometries": [` + main + "," + other + `], "bbox": [-9, -9, 4, 4], "type": "GeometryCollection"}`,
		"with labels, tracks and empty features": collection(feature(`{"type": "Point", "coordinates": [1, 1]}`) + "," + feature("null") + "," +
			feature(`{"type": "LineString", "coordinates": `+hole+`}`) + "," + feature(polygon("")) + "," + feature(multi)),
		"the other winding": collection(feature(polygon(`[[0, 0], [0, 4], [4, 4], [4, 0], [0, 0]], [[1, 1], [2, 1], [2, 2], [1, 2], [1, 1]]`)) +
			"," + feature(other)),
		"heights":           collection(feature(main) + "," + feature(polygon(`[[-9, -9, 3000], [-7, -9, 0], [-8, -7, 0], [-9.0, -9e0, 12]]`))),
		"byte-order mark":   "\ufeff" + multi + "\r\n",
		"UTF-16":            utf16,
		"CRS84":             withCRS(`"name": "urn:ogc:def:crs:OGC:1.3:CRS84"`, multi),
		"EPSG:4326":         withCRS(`"name": "EPSG:4326"`, multi),
		"EPSG:4326 as URN":  withCRS(`"name": "urn:ogc:def:crs:EPSG::4326"`, multi),
		"EPSG:4326 as code": withCRS(`"code": 4326`, multi),
		"no CRS":            `{"crs": null, ` + multi[1:],
	}
}

func TestEverySpellingGivesTheSameArea(t *testing.T) {
	for name, text := range spellings() {
		t.Run(name, func(t *testing.T) {
			shape, err := Parse([]byte(text))
			require.NoError(t, err)
			require.Equal(t, 14, Points(shape))
			for at, want := range map[[2]float64]bool{{3, 3}: true, {-8, -8.5}: true, {1.5, 1.5}: false, {-8.9, -7.1}: false, {5, 3}: false} {
				_, inside := NewIndex(shape).Smallest(&model.Position{Longitude: at[0], Latitude: at[1]})
				require.Equal(t, want, inside, at)
			}
		})
	}
}

var refusals = map[string]string{
	polygon(`[[0, 0], [4, 0], [4, 4], [0, 4]]`): "the ring is open: it ends at [0, 4], " +
		"and must end where it begins, at [0, 0]",
	polygon(`[[0, 0], [4, 0], [4, 4]]`):                         "the ring is open",
	polygon(`[[0, 0], [4, 0], [0, 0]]`):                         "too few points: 3",
	polygon(`[]`):                                               "too few points: 0",
	polygon(`[[0, 0], [1, 1], [2, 2], [0, 0]]`):                 "encloses nothing",
	polygon(`[[-33, 151], [-34, 151], [-34, 152], [-33, 151]]`): "point 1: the latitude 151 is past 90; GeoJSON has the longitude first",
	polygon(`[[179, 0], [181, 0], [179, 1], [179, 0]]`):         "point 2: the longitude 181 is past 180",
	polygon(`[[890555.9, 6446275.8], [0, 0], [1, 1], [0, 1]]`): "[890555.9, 6446275.8] is not in degrees, " +
		"so the CRS seems to be projected",
	polygon(`[[0, 0], [4], [4, 4], [0, 0]]`):                         "point 2: it needs a longitude and a latitude",
	polygon(`[[0, 0], [4, null], [4, 4], [0, 0]]`):                   "coordinates that are numbers",
	polygon(`[[0, 0], [4, "0"], [4, 4], [0, 0]]`):                    "coordinates that are numbers",
	polygon(`[0, 0], [4, 0], [4, 4], [0, 0]`):                        "three lists deep",
	`{"type": "MultiPolygon", "coordinates": [` + outline + `]}`:     "four lists deep",
	withCRS(`"name": "urn:ogc:def:crs:EPSG::3857"`, polygon(island)): `its CRS is "urn:ogc:def:crs:EPSG::3857", which is projected`,
	withCRS(`"name": "EPSG:24326"`, polygon(island)):                 "export it as EPSG:4326",
	collection(""): "no Polygon or MultiPolygon",
	feature(`{"type": "LineString", "coordinates": ` + outline + `}`): "no Polygon or MultiPolygon",
	collection(feature(polygon(island)) + "," +
		feature(polygon(outline+`, [[1, 1], [2, 2]]`))): "feature 2: ring 2: the ring has too few points",
	`{"type": "Topology"}`:      `"Topology" is not a GeoJSON type`,
	`{"rings": []}`:             "it has no type",
	`{"features": {}}`:          "features cannot be a JSON object",
	outline:                     "the whole cannot be a JSON array",
	"{\n\"type\": 'Polygon'\n}": "not valid JSON on its line 2",
	"":                          "not valid JSON",
}

func TestRefusalsNameTheCause(t *testing.T) {
	for text, want := range refusals {
		_, err := Parse([]byte(text))
		require.ErrorContains(t, err, want, text)
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range spellings() {
		f.Add([]byte(text))
	}
	for text := range refusals {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		shape, err := Parse(data)
		if err != nil {
			require.NotContains(t, err.Error(), "\n")
			return
		}
		for _, p := range polygonsOf(shape) {
			for _, ring := range p {
				require.True(t, ring.Closed())
				b := ring.Bound()
				require.True(t, max(-b.Left(), b.Right()) <= 180 && max(-b.Bottom(), b.Top()) <= 90, b)
			}
		}
		corner := shape.Polygons[0].Rings[0].Coordinates
		NewIndex(shape).Smallest(&model.Position{Longitude: corner[0], Latitude: corner[1]})
	})
}

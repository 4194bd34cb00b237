package provision

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

const (
	oneAlias = "domain: x.org\naliases:\n  - id: tel:1\n"
	yardJSON = `{"type":"Polygon","coordinates":[[[8,50],[9,50],[9,51.5],[8,50]]]}`
)

func TestAnAliasHasNoLimitsByDefault(t *testing.T) {
	for _, more := range []string{"", "    max_holders: 0\n    allowed_area:\n"} {
		requireSame(t, &model.Alias{Id: "tel:1"}, parse(t, oneAlias+more).Aliases[0])
	}
}

func TestCallersMayBeAliasesThatComeLater(t *testing.T) {
	p := parse(t, oneAlias+"    callers: [tel:3, tel:2]\n  - id: tel:2\nusers: [{id: tel:3}]")
	require.Equal(t, []string{"tel:2", "tel:3"}, p.Aliases[0].Callers)
}

func TestEveryWayToWriteAnAllowedArea(t *testing.T) {
	for _, value := range []string{
		yardJSON,
		"'" + yardJSON + "'",
		"|\n      " + yardJSON,
		"\n      type: Feature\n      properties: {name: .nan, depth: Inf}\n      geometry:\n        type: Polygon\n        coordinates:\n" +
			"          - - [8, 50]\n            - [+9, 50.]\n            - [9, 5.15e1]\n            - [08, 50]",
		"{geometry: " + yardJSON + "}",
		"{file: testdata/yard.geojson}",
		"testdata/yard.geojson",
		"yard\n    areas: [{name: yard, geometry: " + yardJSON + "}]",
	} {
		requireSame(t, yard, parse(t, oneAlias+"    allowed_area: "+value+"\n").Aliases[0].AllowedArea)
	}
}

func TestAreaFilesAreFoundBesideTheProvisioningFile(t *testing.T) {
	dir := t.TempDir()
	beside, system := filepath.Join(dir, "north yard.json"), filepath.Join(dir, "system.yaml")
	require.NoError(t, os.WriteFile(beside, []byte(yardJSON), 0o600))
	require.NoError(t, os.WriteFile(system, []byte(oneAlias+"    areas:\n      - file: north yard.json\n      - file: "+beside), 0o600))
	p, _, err := Load(system)
	require.NoError(t, err)
	requireSame(t, &model.Alias{Id: "tel:1", Areas: []*model.Area{{Name: "#1", Shape: yard}, {Name: "#2", Shape: yard}}}, p.Aliases[0])
}

func TestAFaultyAreaIsNamedWithTheCause(t *testing.T) {
	requireFaults(t, oneAlias+`    callers: [] #! leave it out to allow anyone
    allowed_area: yadr #! allowed_area names none of the alias's areas, and as a file: yadr: no such file
    areas:
      - name: north yard
        geometry: {type: Polygon, coordinates: [[[8, 50], [9, 50], [9, 51], [8, 51]]]} #! area "north yard": the ring is open
      - name: pole
        geometry:
          type: Polygon #! area "pole": point 3: the latitude 91 is past 90
          coordinates: [[[8, 50], [9, 50], [9, 91], [8, 50]]]
      - {name: gap, geometry: {type: Polygon, coordinates: [[[8, 50], [9, ~], [9, 51], [8, 50]]]}} `+
		`#! area "gap": a Polygon needs coordinates that are numbers
      - {name: folder, file: testdata} #! area "folder": testdata: not a regular file
      - {name: source, file: aliases.go} #! area "source": aliases.go: not valid JSON on its line 1
      - {name: word, geometry: yard.geojson} #! geometry must be a mapping
      - {name: both, file: a, geometry: b} #! area "both" needs either a geometry or a file
  - id: tel:2
    allowed_area: [a, b] #! allowed_area must be a mapping
`)
}

func TestAreasHaveALimitOfPointsInAll(t *testing.T) {
	r := &report{faults: faultSet{}}
	s := shapes{points: maxPoints - 4}
	for line := range 3 {
		s.count(field{r, "file", &node{line: line + 1}}, yard)
	}
	require.Equal(t, []Fault{{2, "file: with this one, the areas have more than 2500000 points in all: simplify their outlines"}},
		r.faults.sorted())
}

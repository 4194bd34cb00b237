package provision

import (
	"fmt"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

const twoGroups = `
users: [{id: sip:ann@x.org}, {id: sip:bob@x.org, disabled: true}]
groups:
  - {id: sip:a@x.org, members: &both [sip:ann@x.org, sip:bob@x.org], auto_affiliate: *both, listen_only: sip:ann@x.org}
  - {id: sip:b@x.org}`

func TestASheetMovesUsersBetweenGroups(t *testing.T) {
	const (
		leftA    = "changed sip:a@x.org: members: -sip:ann@x.org; auto_affiliate: -sip:ann@x.org; listen_only: -sip:ann@x.org"
		joinedB  = "changed sip:b@x.org: members: +sip:ann@x.org"
		followsB = joinedB + "; auto_affiliate: +sip:ann@x.org"
		quietInA = "changed sip:a@x.org: auto_affiliate: -sip:ann@x.org"
	)
	for cells, want := range map[string][]string{
		",,": {}, "b,,": {joinedB}, "b,a,": {leftA, joinedB}, "b@x.org,All,TRUE": {leftA, followsB}, "a,all,": {},
		",,b": {quietInA, followsB}, ",,no": {quietInA}, ",b,a": {},
	} {
		before := parsed(t, twoGroups)
		next, err := edited(t, before, importing("id,groups,Leave groups,auto_affiliate\nsip:ann@x.org,"+cells))
		require.NoError(t, err, cells)
		assert.Equal(t, want, describeChanges(diffWhole(before, next)), cells)
	}
	for cells, cause := range map[string]string{"a,a,": "the same row puts", ",c,": "no group sip:c@x.org", ",,yes": "name the groups"} {
		_, err := edited(t, parsed(t, twoGroups), importing("id,groups,leave_groups,auto_affiliate\nsip:ann@x.org,"+cells))
		assert.ErrorContains(t, err, cause)
	}
}

func TestABodyMayUseBareNames(t *testing.T) {
	next, err := edited(t, parsed(t, twoGroups), Groups.Put("sip:b@x.org", []byte(`{"id": "b", "members": ["ann"]}`), false))
	require.NoError(t, err)
	require.Equal(t, []string{"sip:ann@x.org"}, next.Groups[1].Members)
}

func TestAFileAndItsSheetAreReadAsOne(t *testing.T) {
	apply := func(sheet string) (*model.Provisioning, error) {
		file := "domain: x.org\nusers_file: staff.csv\nroles: {crew: }\ngroups: [{id: sip:g@x.org}]\n" +
			"aliases: [{id: sip:desk@x.org, users: sip:ann@x.org}]"
		return edited(t, parsed(t, ""), File("f", []byte(file), map[string][]byte{"staff.csv": []byte(sheet)}, true))
	}
	next, err := apply("id,role,groups\nsip:ann@x.org,crew,g\n")
	require.NoError(t, err)
	require.Equal(t, next.Aliases[0].Users, next.Groups[0].Members)
	_, err = apply("id,groups\nsip:ann@x.org,h\nsip:ann@x.org,\n")
	require.EqualError(t, err, "staff.csv:2: groups: there is no group sip:h@x.org: make it first\n"+
		"staff.csv:3: id: sip:ann@x.org is already the ID of a user, on row 2 of the sheet")
}

func TestWhatIsEasilyDoneByAccidentIsARisk(t *testing.T) {
	before := parsed(t, twoGroups)
	require.Equal(t, []string{"this removes 2 members from groups: sip:a@x.org (2 of 2)", "this lets disabled users back in: sip:bob@x.org"},
		Risks(diffWhole(before, parsed(t, "users: [{id: sip:ann@x.org}, {id: sip:bob@x.org}]\ngroups: [{id: sip:a@x.org}]"))))
	next, err := edited(t, before, Membership("sip:a@x.org", "sip:ann@x.org", false))
	require.NoError(t, err)
	require.Empty(t, Risks(diffWhole(before, next)))
}

const track = `{"type": "FeatureCollection", "features": [
  {"type": "Feature", "properties": {"NAME": "North", "who": "ann"},
   "geometry": {"type": "LineString", "coordinates": [[8, 60], [8.01, 60], [8.01, 60], [8.01, 60.01]]}},
  {"type": "Feature", "properties": null, "geometry": {"type": "Point", "coordinates": [8, 60]}},
  {"type": "Feature", "properties": {"name": 7},
   "geometry": {"type": "Polygon", "coordinates": [[[9, 60], [9.1, 60], [9, 60.1], [9, 60]]]}}]}`

func withFeatures(keys, geoJSON string) Edit {
	file := "aliases: [{id: sip:desk@x.org, areas: [{features: t.json" + keys + "}]}]"
	return File("f", []byte(file), map[string][]byte{"t.json": []byte(geoJSON)}, false)
}

func TestEachNamedFeatureIsAnAreaAndALineHasItsWidth(t *testing.T) {
	next, err := edited(t, parsed(t, twoGroups), withFeatures(", width: 100m, users: sip:bob@x.org, users_property: who", track))
	require.NoError(t, err)
	requireRoundTrip(t, next)
	areas := next.Aliases[0].Areas
	require.Equal(t, []string{"North [sip:ann@x.org sip:bob@x.org]", "7 [sip:bob@x.org]"},
		mapped(areas, func(a *model.Area) string { return fmt.Sprint(a.Name, " ", a.Users) }))
	const metre = 1 / 111_319.5 // In degrees of latitude. At 60 degrees north, one of longitude is half as long.
	index := area.NewIndex(areas[0].Shape)
	for metres, want := range map[float64]bool{47: true, 53: false} {
		for name, p := range map[string][2]float64{
			"beside the first leg": {8.005, 60 + metres*metre}, "beside the second": {8.01 - 2*metres*metre, 60.005},
			"before the start": {8 - 2*metres*metre, 60}, "outside the bend": {8.01 + 2*0.707*metres*metre, 60 - 0.707*metres*metre},
		} {
			assert.Equal(t, want, index.Holds(0, &model.Position{Longitude: p[0], Latitude: p[1]}), "%v m %s", metres, name)
		}
	}
	for keys, cause := range map[string]string{
		"": "feature 1: it is a line", ", width: 1km": "not a width in metres", ", width: 9, name_property: id": `it has "NAME, who"`,
	} {
		_, err := edited(t, parsed(t, twoGroups), withFeatures(keys, track))
		assert.ErrorContains(t, err, cause)
	}
}

func FuzzFeatures(f *testing.F) {
	f.Add(track)
	f.Fuzz(func(t *testing.T, geoJSON string) {
		if next, err := edited(t, parsed(t, twoGroups), withFeatures(", width: 50, users_property: who", geoJSON)); err == nil {
			requireRoundTrip(t, next)
		}
	})
}

func TestAFileThatWouldTakeTooMuchMemoryIsRefused(t *testing.T) {
	manyMarks := "- id: '" + strings.Repeat(":", 1000) + "'\n"
	for cause, file := range map[string]string{
		"would have to be parsed at once": strings.Repeat("- a\n", maxMarks),
		"are too long, or too deep":       "x-" + strings.Repeat("k", 1<<20) + ": [" + strings.Repeat("1,", 500) + "1]",
		"keys have no colon":              "x-a: [" + strings.Repeat("{a},", 2*maxMissing) + "]",
		"entries are empty":               "users:\n" + strings.Repeat("-\n", 2*maxMissing),
		"f:3: not valid YAML":             "domain: x.org\nusers:\n- id: [\n" + strings.Repeat(manyMarks, maxMarks/1000),
	} {
		_, _, err := Parse("f", []byte(file))
		assert.ErrorContains(t, err, cause)
	}
	_, err := edited(t, parsed(t, ""), importing("id,disabled\n"+strings.Repeat("tel:1,maybe\n", 2*maxFaults)))
	assert.ErrorContains(t, err, "only the first 10000")

	defer debug.SetMemoryLimit(debug.SetMemoryLimit(256 << 20))
	_, err = edited(t, parsed(t, ""), importing("id"+strings.Repeat(",", 4<<20)))
	assert.ErrorContains(t, err, ShortOfMemory)
}

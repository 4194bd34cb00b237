package criteria

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

func TestAFaultyListNamesItsCause(t *testing.T) {
	for text, cause := range map[string]string{
		"":                                 "there are no criteria",
		"near:5":                           "'near:5' cannot be read: write area:NAME",
		"within:":                          "write area:NAME",
		"within:5km":                       "a number of metres",
		"within:0":                         "from 1 to 1000000",
		"within:NaN":                       "a number of metres",
		"within:5000,circle:50/8":          "'circle:50/8' cannot be read: write circle:LATITUDE/LONGITUDE/METRES",
		"circle:91/8/100":                  "a latitude is from -90 to 90",
		"member:a b":                       "has no valid user part",
		"area:100%":                        "invalid URL escape",
		"FRMCS_CallType=REC":               "write area:NAME",
		strings.Repeat("within:1,", 17):    "more than 16 criteria",
		"area:" + strings.Repeat("x", 996): "longer than 1000 bytes",
	} {
		_, err := Parse(text, "x")
		assert.ErrorContains(t, err, cause, text)
	}
}

func TestAListMayHaveSpacesAndCapitals(t *testing.T) {
	c, err := Parse(" Within: 5000 , area:North%2C line,MEMBER:fire,", "x")
	require.NoError(t, err)
	assert.Equal(t, &Criteria{circles: []circle{{radius: 5000}}, areas: []string{"North, line"}, members: []string{"sip:fire@x"}}, c)
}

func TestWhichAliasesAPatternMatches(t *testing.T) {
	for _, c := range []struct {
		pattern, alias string
		matches        bool
	}{
		{"driver.*", "sip:driver.7.north@x", true},
		{"driver.###", "sip:driver.7@x", true},
		{"driver.###", "sip:driver.7.north@x", false},
		{"driver.7", "sip:driverx7@x", false},
		{"sip:###.DRIVER@x", "sip:7.driver@x", true},
		{"*", "sip:driver@y", false},
		{"(a|b)", "sip:a@x", false},
	} {
		pattern, err := compile(c.pattern, "x")
		require.NoError(t, err)
		assert.Equal(t, c.matches, pattern.MatchString(c.alias), "%s and %s", c.pattern, c.alias)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("within:5000,alias:driver.###,include:signaller")
	f.Add("circle:50.5/-8/100,area:a%2Cb,member:g,affiliated:sip:g@x")
	f.Add("alias:\xff(")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse(text, "x")
		if err != nil {
			require.Less(t, len(err.Error()), 6*MaxLength)
			return
		}
		items := len(c.areas) + len(c.circles) + len(c.aliases) + len(c.members) + len(c.affiliated) + len(c.included)
		require.True(t, items >= 1 && items <= MaxItems)
		for _, circle := range c.circles {
			require.True(t, circle.radius >= 1 && circle.radius <= MaxRadius)
		}
	})
}

func TestTheQuickTestRulesOutNobodyWhoIsWithinTheDistance(t *testing.T) {
	position := rapid.Custom(func(t *rapid.T) *model.Position {
		latitude := rapid.Float64Range(-90, 90).Draw(t, "latitude")
		return &model.Position{Latitude: latitude, Longitude: rapid.Float64Range(-1, 1).Draw(t, "longitude")}
	})
	rapid.Check(t, func(t *rapid.T) {
		at, origin := position.Draw(t, "at"), position.Draw(t, "origin")
		distance := area.Distance(at, origin)
		require.False(t, (&Criteria{circles: []circle{{radius: distance + 1}}}).RulesOut(at, origin))
	})
	near := &Criteria{circles: []circle{{radius: 5000}}}
	require.True(t, near.RulesOut(&model.Position{Latitude: 50.05}, &model.Position{Latitude: 50}))
}

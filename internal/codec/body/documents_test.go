package body

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

func report(latitude, longitude string) *model.Part {
	return &model.Part{ContentType: locationType,
		Content: []byte(`<l:location-info xmlns:l="x"><l:Report ReportType="NonEmergency"><l:TriggerId>t</l:TriggerId>` +
			`<l:CurrentLocation><l:CurrentCoordinate><l:longitude>` + longitude + `</l:longitude><l:latitude type="Normal">` + latitude +
			`</l:latitude></l:CurrentCoordinate></l:CurrentLocation></l:Report></l:location-info>`)}
}

func TestCoordinatesInAllFourHemispheres(t *testing.T) {
	for _, c := range []struct {
		latitude, longitude string
		north, east         float64
	}{
		{"<threebytes>4194304</threebytes>", "<threebytes> 4194304 </threebytes>", 45, 90},
		{"4194304", "12582912", 45, -90},
		{"12582912", "4194304", -45, 90},
		{"10485760", "16777215", -22.5, -360.0 / (1 << 24)},
		{"0", "8388608", 0, -180},
	} {
		p, err := DecodePosition(report(c.latitude, c.longitude))
		require.NoError(t, err)
		require.Equal(t, []float64{c.north, c.east}, []float64{p.Latitude, p.Longitude})
	}
}

func TestAPositionSurvivesItsCodingWithinOneStep(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := &model.Position{Latitude: rapid.Float64Range(-90, 90).Draw(t, "north"),
			Longitude: rapid.Float64Range(-180, 179.9999).Draw(t, "east")}
		got, err := DecodePosition(LocationReport(want, false))
		require.NoError(t, err)
		require.InDelta(t, want.Latitude, got.Latitude, 1.001*90/halfRange)
		require.InDelta(t, want.Longitude, got.Longitude, 1.001*360/fullRange)
	})
}

func TestAFaultyCoordinateIsNamed(t *testing.T) {
	for cause, part := range map[string]*model.Part{
		"latitude is not a whole number":  report("50.5", "1"),
		"longitude is not a whole number": report("1", "16777216"),
		"needs both":                      report("", "1"),
	} {
		_, err := DecodePosition(part)
		require.ErrorContains(t, err, cause)
	}
	p, err := DecodePosition(LocationConfiguration(30))
	require.NoError(t, err)
	require.Nil(t, p)
}

func TestAnEmptyListTellsItsKindByItsNamespace(t *testing.T) {
	for declared, want := range map[string]bool{
		``: false, `xmlns:a="` + affiliations.namespace + `"`: false, `xmlns:f="` + aliases.namespace + `"`: true,
	} {
		b, err := Decode("application/pidf+xml", []byte(`<presence `+declared+`><tuple id="c"><status/></tuple></presence>`))
		require.NoError(t, err)
		require.Equal(t, want, b.Presence.Aliases)
	}
	_, err := Decode("application/pidf+xml", []byte(`<presence><affiliation group="g"/><functionalAlias functionalAliasID="f"/></presence>`))
	require.ErrorContains(t, err, "a PUBLISH each")
}

func TestDocumentsKeepUsersTextAsText(t *testing.T) {
	text := rapid.StringMatching(`[a-z][a-z<>&"' é]{0,9}[a-z]`)
	list := rapid.SliceOfN(text, 1, 3)
	rapid.Check(t, func(t *rapid.T) {
		want := &model.Body{
			Info: &model.Info{CallToAlias: model.True, CalledAlias: text.Draw(t, "alias"), ReleaseReason: text.Draw(t, "reason")},
			Presence: &model.Presence{
				Entity: text.Draw(t, "entity"), ClientId: text.Draw(t, "client"), PublicationId: text.Draw(t, "p-id"), Listed: list.Draw(t, "listed"),
				Aliases: rapid.Bool().Draw(t, "aliases"), Confirmed: rapid.Bool().Draw(t, "confirmed"),
				TakeOver: rapid.Bool().Draw(t, "take-over"), TakeoverPossible: list.Draw(t, "possible"),
			},
			Conference: &model.Conference{Entity: text.Draw(t, "group"), Version: 7, Partial: true, Connected: list.Draw(t, "in"),
				Departed: list.Draw(t, "out")},
		}
		contentType, data := Encode(want)
		require.Equal(t, 1, strings.Count(string(data), "<anyExt>"))
		got, err := Decode(contentType, data)
		require.NoError(t, err)
		require.True(t, want.EqualVT(got), got)
	})
}

func FuzzDocuments(f *testing.F) {
	f.Add(report("1", "2").Content)
	f.Add(encodePresence(nil, &model.Body{Presence: &model.Presence{Listed: []string{"a"}, Aliases: true, TakeOver: true}}))
	f.Add(encodeConference(nil, &model.Body{Conference: &model.Conference{Connected: []string{"a"}, Departed: []string{"b"}}}))
	f.Add([]byte("<poc-settings><entity><am-settings><answer-mode>automatic</answer-mode></am-settings></entity></poc-settings>"))
	f.Fuzz(func(t *testing.T, data []byte) {
		settings := &model.Part{ContentType: "application/poc-settings+xml", Content: data}
		if automatic, err := AutomaticAnswer(&model.Body{Others: []*model.Part{settings}}); err != nil {
			require.Nil(t, automatic)
		}
		if p, _ := DecodePosition(&model.Part{Content: data}); p != nil {
			require.InDelta(t, 0, p.Latitude, 90)
			require.InDelta(t, 0, p.Longitude, 180)
		}
		for _, format := range []format{presenceFormat, conferenceFormat} {
			if b, err := Decode(format.contentType, data); err == nil {
				_, err = Decode(Encode(b))
				require.NoError(t, err)
			}
		}
	})
}

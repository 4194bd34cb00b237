package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/directory"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

const (
	signaller = "sip:signaller@x.org"
	ann       = "sip:ann@x.org" // Holds the alias.
	bob       = "sip:bob@x.org"
	off       = "sip:off@x.org" // Is not registered.
)

// railway has one alias, with one area south-west of where the equator meets the meridian.
type railway struct {
	Source
	domain string
	fault  error
}

func (r railway) Domain() string { return r.domain }

func (r railway) Alias(_ context.Context, id string) (*alias.Alias, alias.Directory, error) {
	if id != signaller {
		return nil, staff{}, r.fault
	}
	square := &model.Ring{Coordinates: []float64{-2, -2, 0, -2, 0, 0, -2, 0, -2, -2}}
	return alias.New(&model.Alias{
		Id: id, Fallback: true, Users: []string{ann, bob}, Callers: []string{"sip:driver@x.org", "sip:guard@x.org"},
		Areas: []*model.Area{{
			Name: "junction", Users: []string{ann, bob, off},
			Shape: &model.Shape{Polygons: []*model.Polygon{{Rings: []*model.Ring{square}}}},
		}},
	}), staff{}, r.fault
}

func (railway) OwnCopy() *directory.Directory { return directory.New(nil) }

type staff struct{}

func (staff) System() *model.System     { return nil }
func (staff) Group(string) *model.Group { return nil }

var rights = map[string]model.Right{
	ann: model.AllRights, bob: model.AllRights, off: model.AllRights,
	"sip:driver@x.org":  model.AllRights,
	"sip:retired@x.org": model.AllRights,
	"sip:guard@x.org":   model.AliasCall | model.PrivateCall,
	"sip:porter@x.org":  model.AliasCall,
	"sip:visitor@x.org": model.PrivateCall,
}

func (staff) User(id string) *model.User {
	if rights[id] == 0 {
		return nil
	}
	return &model.User{Id: id, Disabled: id == "sip:retired@x.org"}
}

func (staff) Role(user string) *model.Role { return &model.Role{Rights: uint64(rights[user])} }
func (staff) Reachable(user string) bool   { return user != off }

func (staff) Holdings(user string) []*model.ActiveAlias {
	return map[string][]*model.ActiveAlias{ann: {{Alias: signaller, Since: 1_700_000_000_000}}}[user]
}

func (staff) Whereabouts(user string) (*model.Position, bool) {
	at := map[string]*model.Position{ann: {Latitude: -1, Longitude: -1}, "sip:driver@x.org": {Latitude: -0.5, Longitude: -1}}[user]
	return at, at != nil
}

func get(source Source, path string) *httptest.ResponseRecorder {
	req, res := httptest.NewRequest(http.MethodGet, "/v1/aliases/"+path, nil), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer token")
	New(source, []string{"token"}, http.NotFoundHandler(), http.NotFoundHandler()).ServeHTTP(res, req)
	return res
}

func TestRouteGivesEveryReason(t *testing.T) {
	for _, path := range []string{
		"signaller/route?at=-0.5,-1&caller=driver",
		"signaller@X.org/route?at=-0.5,+-1.0&caller=driver@x.org",
		"sip%3Asignaller%40x.org/route?caller=sip:driver@x.org",
	} {
		require.JSONEq(t, `{
			"alias": "sip:signaller@x.org", "caller": "sip:driver@x.org",
			"at": {"latitude": -0.5, "longitude": -1}, "area": "junction", "refusal": "",
			"private_call": "sip:ann@x.org", "first_to_answer": ["sip:ann@x.org"],
			"suitable": [{"user": "sip:ann@x.org", "verdict": "holds the alias", "distance_metres": 55660, "active_since": "2023-11-14T22:13:20Z"}],
			"others": [
				{"user": "sip:bob@x.org", "verdict": "has not activated the alias"},
				{"user": "sip:off@x.org", "verdict": "is not registered"}
			]
		}`, get(railway{domain: "x.org"}, path).Body.String(), path)
	}
}

func TestRouteNamesOnlyWhomTheCallerWouldReach(t *testing.T) {
	for query, want := range map[string]Route{
		"":                           {PrivateCall: ann, FirstToAnswer: []string{ann, bob}},
		"at=1,1":                     {PrivateCall: ann, FirstToAnswer: []string{ann, bob}},
		"at=1,1&activated_only=true": {FirstToAnswer: []string{}},
		"at=-1,-1&caller=guard":      {PrivateCall: ann, FirstToAnswer: []string{}},
		"caller=retired":             {FirstToAnswer: []string{}, Refusal: "the caller is disabled"},
		"caller=visitor":             {FirstToAnswer: []string{}, Refusal: "the caller's role does not allow alias-call"},
		"caller=porter": {FirstToAnswer: []string{},
			Refusal: "the caller's role allows neither private-call nor first-to-answer-call"},
		"caller=bob": {FirstToAnswer: []string{},
			Refusal: "the caller is not among the alias's callers, and holds no alias that is"},
	} {
		var got Route
		require.NoError(t, json.Unmarshal(get(railway{domain: "x.org"}, "signaller/route?"+query).Body.Bytes(), &got))
		require.Equal(t, want, Route{PrivateCall: got.PrivateCall, FirstToAnswer: got.FirstToAnswer, Refusal: got.Refusal}, query)
	}
}

func TestRouteRefusesWithTheCause(t *testing.T) {
	for _, c := range []struct {
		path   string
		status int
		cause  string
	}{
		{"shunter/route", 404, "there is no alias sip:shunter@x.org"},
		{"http:x/route", 404, "not a sip: or tel: URI"},
		{"signaller/route?caller=zed", 404, "there is no user sip:zed@x.org"},
		{"signaller/route?caller=", 400, "caller: "},
		{"signaller/route?at=", 400, "not LAT,LON"},
		{"signaller/route?at=51.5", 400, "not LAT,LON"},
		{"signaller/route?at=51,5,0,12", 400, "not LAT,LON"},
		{"signaller/route?at=NaN,0", 400, "not LAT,LON"},
		{"signaller/route?at=151.2,-33.9", 400, "latitude 151.2 is past 90"},
		{"signaller/route?at=0,-181", 400, "longitude -181 is past 180"},
		{"signaller/route?at=1;2", 400, "semicolon"},
		{"signaller/route?activated_only=perhaps", 400, "neither true nor false"},
		{"signaller/route?lat=1", 400, "is unknown; use at, caller or activated_only"},
	} {
		res := get(railway{domain: "x.org"}, c.path)
		require.Equal(t, c.status, res.Code, c.path)
		require.Contains(t, res.Body.String(), c.cause, c.path)
	}
}

func TestRouteIsUnavailableWithoutADirectory(t *testing.T) {
	for _, source := range []railway{{}, {domain: "x.org", fault: errors.New("no quorum")}} {
		require.Equal(t, http.StatusServiceUnavailable, get(source, "signaller/route").Code)
	}
}

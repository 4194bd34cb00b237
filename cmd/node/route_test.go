package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/operator/api"
)

func route(t *testing.T, server *httptest.Server, line string) (string, error) {
	var out strings.Builder
	cmd := routeCommand()
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	cmd.SetArgs(append([]string{"--server", server.URL + "/"}, strings.Fields(line)...))
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

func TestRouteAsksANodeAndPrintsItsAnswer(t *testing.T) {
	want := api.Route{
		Alias: "sip:signaller@x.org", Caller: "sip:driver@x.org", At: &api.Position{Latitude: -33.9, Longitude: -70.7}, Area: "north yard",
		PrivateCall: "sip:ann@x.org", FirstToAnswer: []string{"sip:ann@x.org"},
		Suitable: []api.Candidate{{User: "sip:ann@x.org", Verdict: "holds the alias", Distance: new(120.0),
			ActiveSince: time.Unix(1_700_000_000, 0).UTC()}},
		Others: []api.Candidate{{User: "sip:robert@x.org", Verdict: "is not registered"}},
	}
	asked := make(chan string, 2)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r.RequestURI + " " + r.Header.Get("Authorization")
		_ = json.NewEncoder(w).Encode(want)
	}))
	defer server.Close()

	out, err := route(t, server, "signaller --at -33.9,-70.7 --caller driver --activated-only --token t")
	require.NoError(t, err)
	require.Equal(t, "/v1/aliases/signaller/route?activated_only=true&at=-33.9%2C-70.7&caller=driver Bearer t", <-asked)
	require.Equal(t, `Alias            sip:signaller@x.org
Caller           sip:driver@x.org
Position         -33.90000,-70.70000, in the area "north yard"
Private call     sip:ann@x.org
First to answer  sip:ann@x.org

sip:ann@x.org     holds the alias; 120 m away; active since 2023-11-14T22:13:20Z
sip:robert@x.org  is not registered
`, out)

	out, err = route(t, server, "a/b? --json --token t")
	require.NoError(t, err)
	require.Equal(t, "/v1/aliases/a%2Fb%3F/route? Bearer t", <-asked)
	var got api.Route
	require.NoError(t, json.Unmarshal([]byte(out), &got))
	require.Equal(t, want, got)
}

func TestRouteSaysWhyNobodyIsCalled(t *testing.T) {
	for want, r := range map[string]api.Route{
		"not known, so no area applies":                                 {},
		"No user stands for the alias there.":                           {},
		"in no area of the alias":                                       {At: &api.Position{}},
		"Refused   the caller is disabled":                              {Refusal: "the caller is disabled"},
		"nobody: the caller's role does not allow first-to-answer-call": {PrivateCall: "tel:1", Suitable: []api.Candidate{{User: "tel:1"}}},
	} {
		var out strings.Builder
		rows := newTable(&out)
		writeRoute(rows, r)
		require.NoError(t, rows.Flush())
		require.Contains(t, out.String(), want)
	}
}

func TestRouteFailsWithTheCause(t *testing.T) {
	routes := http.NewServeMux()
	routes.Handle("/v1/aliases/guarded/", api.New(nil, []string{"right"}, http.NotFoundHandler(), http.NotFoundHandler()))
	routes.HandleFunc("/v1/aliases/unknown/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, `{"error": "there is no alias"}`, http.StatusNotFound)
	})
	server := httptest.NewServer(routes)
	defer server.Close()
	silent := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer silent.Close()

	for line, want := range map[string]string{
		"guarded":                                "give --token",
		"guarded --token wrong":                  "refuses the token",
		"unknown --token t":                      "there is no alias",
		"other --token t":                        "answered 404 Not Found, but not as a Holdfast node would",
		"other --token t --server http://[":      "is not a URL",
		"other --token t --server " + silent.URL: "no node answers at " + silent.URL,
	} {
		_, err := route(t, server, line)
		require.ErrorContains(t, err, want, line)
	}
}

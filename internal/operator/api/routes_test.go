package api

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/stretchr/testify/require"
)

// The end-to-end tests hold each route's answers to the file.
func TestTheOpenAPIFileHasJustTheRoutesThatAreServed(t *testing.T) {
	spec, err := openapi3.NewLoader().LoadFromData(openAPI)
	require.NoError(t, err)
	require.NoError(t, spec.Validate(t.Context()))
	type terms struct {
		needs      access
		parameters []string
	}
	described, served := map[string]terms{}, map[string]terms{}
	for path, item := range spec.Paths.Map() {
		for method, operation := range item.Operations() {
			needs := reader
			switch {
			case operation.Security != nil:
				needs = anyone
			case operation.Extensions["x-admin"] == true:
				named, _ := operation.Extensions["x-role"].(string)
				needs = map[string]access{"": admin, "dispatcher": dispatcher, "auditor": auditor, "provisioner": provisioner}[named]
			case operation.Extensions["x-listen"] == true:
				needs = listener
			}
			var parameters []string
			for _, p := range operation.Parameters {
				if p.Value.In == openapi3.ParameterInQuery {
					parameters = append(parameters, p.Value.Name)
					require.Equal(t, p.Value.Schema.Value.Type.Is(openapi3.TypeBoolean), slices.Contains(booleanParameters, p.Value.Name), p.Value.Name)
				}
			}
			described[method+" "+path] = terms{needs, slices.Sorted(slices.Values(parameters))}
		}
	}
	for _, e := range (server{}).endpoints(http.NotFoundHandler()) {
		served[e.pattern] = terms{e.needs, slices.Sorted(strings.FieldsSeq(e.parameters))}
	}
	require.Equal(t, served, described)
}

// refused returns the answer of an API with no Source, so the request must not reach its route.
func refused(t *testing.T, route string) (res *httptest.ResponseRecorder, cause string) {
	method, path, _ := strings.Cut(route, " ")
	req, res := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer right")
	New(nil, []string{"right"}, http.NotFoundHandler(), http.NotFoundHandler()).ServeHTTP(res, req)
	var answer struct{ Error string }
	require.NoError(t, json.Unmarshal(res.Body.Bytes(), &answer), route)
	return res, answer.Error
}

func TestNoRouteIgnoresAParameter(t *testing.T) {
	for _, e := range (server{}).endpoints(http.NotFoundHandler()) {
		if e.needs == anyone {
			continue
		}
		queries := []string{"dryrun=true", "dry_run=yes", "dry_run=false&dry_run=true", "dry_run=true;x"}
		if !strings.Contains(e.parameters, "dry_run") {
			queries = append(queries, "dry_run=true")
		}
		for _, query := range queries {
			res, _ := refused(t, e.pattern+"?"+query)
			require.Equal(t, http.StatusBadRequest, res.Code, "%s?%s", e.pattern, query)
		}
	}
}

func TestAWrongPathOrMethodIsAnErrorLikeAnyOther(t *testing.T) {
	res, cause := refused(t, "GET /v1/calls")
	require.Equal(t, http.StatusNotFound, res.Code)
	require.Contains(t, cause, "no such route")

	res, cause = refused(t, "POST /v1/users/ann")
	require.Equal(t, http.StatusMethodNotAllowed, res.Code)
	require.Equal(t, "GET, PUT, PATCH, DELETE", res.Header().Get("Allow"))
	require.Equal(t, "this route takes GET, PUT, PATCH or DELETE", cause)
}

func TestAnAgeMayBeInDays(t *testing.T) {
	for text, want := range map[string]time.Duration{"90m": 90 * time.Minute, "7d": 7 * day} {
		got, err := parseDuration(text)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	for _, text := range []string{"d", "1.5d", "-1d", "99999d", "7"} {
		_, err := parseDuration(text)
		require.Error(t, err, text)
	}
}

// The end-to-end tests hold each route to its extent.
func TestEachRouteSaysHowFarItReachesForAnAgency(t *testing.T) {
	var patterns []string
	for _, e := range (server{}).endpoints(http.NotFoundHandler()) {
		_, isListed := extentOf(e.pattern)
		require.Equal(t, e.needs != anyone, isListed, e.pattern)
		patterns = append(patterns, e.pattern)
	}
	for pattern := range extents {
		require.Contains(t, patterns, pattern)
	}
}

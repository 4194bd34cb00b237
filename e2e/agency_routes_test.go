package e2e

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

// probeBodies has the bodies of each route that takes one. $ stands for the ID that is tried.
var probeBodies = map[string][]string{
	"POST /v1/messages": {`{"from": "$", "to": "ann", "text": "Hello"}`, `{"from": "ann", "to": "$", "text": "Hello"}`},
	"POST /v1/remote-requests": {
		`{"from": "$", "to": "ann", "kind": "call-back"}`, `{"from": "dispatcher", "to": "$", "kind": "call-back"}`,
		`{"from": "dispatcher", "to": "ann", "kind": "group-change", "group": "$"}`,
	},
	"POST /v1/adhoc/calls": {
		`{"from": "$", "users": ["ann"]}`, `{"from": "ann", "users": ["$"]}`, `{"from": "ann", "criteria": "member:$"}`,
	},
	"POST /v1/adhoc/alerts":       {`{"from": "$", "users": ["ann"]}`, `{"from": "ann", "criteria": "include:$"}`},
	"POST /v1/adhoc/{id}/members": {`{"add": ["ann"]}`},
	"POST /v1/regroups":           {`{"id": "p", "groups": ["fire", "$"]}`, `{"id": "p", "users": ["ann", "$"]}`},
	"PUT /v1/holds/{name}":        {`{"from": "soon"}`},
	"POST /v1/tokens":             {`{"name": "wider", "agency": "rail"}`},
	"POST /v1/restore":            {"none"},
	"POST /v1/apply":              {"settings: {record: off}"},
	"POST /v1/import/users":       {"id,agency\n" + ann + ",rail\n"},
	"PATCH /v1/users/{id}":        {`{"name": "Taken"}`},
	"PATCH /v1/groups/{id}":       {`{"name": "Taken"}`},
	"PATCH /v1/aliases/{id}":      {`{"takeover": true}`},
}

// probe is a request with $ wherever an ID can stand.
type probe struct{ route, body string }

func probesOf(t *testing.T, method, path string, operation *openapi3.Operation) (probes []probe) {
	bodies := probeBodies[method+" "+path]
	switch isRecord := strings.Count(path, "/") == 3 && strings.HasSuffix(path, "{id}"); {
	case operation.RequestBody == nil:
		bodies = []string{""}
	case bodies == nil && isRecord:
		bodies = []string{"{}"}
	}
	require.NotEmpty(t, bodies, "%s %s needs an entry in probeBodies", method, path)
	paths := []string{strings.NewReplacer("{id}", "$", "{name}", "$", "{user}", "ann").Replace(path)}
	if strings.Contains(path, "{user}") {
		paths = append(paths, strings.NewReplacer("{id}", "fire", "{user}", "$").Replace(path))
	}
	always := ""
	if path == "/v1/events" {
		always = "follow=false&from=1h&"
	}
	queries := []string{always}
	for _, p := range operation.Parameters {
		switch name := p.Value.Name; {
		case p.Value.In != openapi3.ParameterInQuery:
		case slices.Contains([]string{"user", "group", "ids", "search", "caller"}, name):
			queries = append(queries, always+name+"=$")
		case name == "partial" || name == "local" || name == "brief":
			queries = append(queries, name+"=true")
		}
	}
	for _, path := range paths {
		for _, query := range queries {
			for _, body := range bodies {
				probes = append(probes, probe{method + " " + path + "?" + query, body})
			}
		}
	}
	return probes
}

// busyRailway gives rail one of everything, and returns each ID with an unknown one of the same form.
func busyRailway(tc *testCluster, admin string) map[string]string {
	n := tc.Nodes[0]
	d, g := tc.registerAt(railDriver, n, north(0), pcmu), tc.registerAt(railGuard, n, north(1), pcmu)
	tc.must(g.Activate(tc.ctx, signallerOfRail))
	tc.must(g.RegroupGroups(tc.ctx, patchOfRail, "", railYard))
	listener, inLine := g.join(railLine), d.join(railLine, radio.Emergency(), radio.Alert())
	inLine.takeFloor().reaches(listener)
	private := g.leg(g.CallUser(tc.ctx, railDriver, radio.Emergency(), radio.AutomaticCommencement()))
	adHoc, err := d.AlertAdHoc(tc.ctx, "within:5000", radio.Saying("secret"))
	tc.must(err)
	tc.refusal(errorOf(d.Join(tc.ctx, railYard)), 403)
	tc.answerTo(admin, n, 200, "PUT /v1/holds/secret-hold", `{"from": "1h"}`)
	tc.answerTo(admin, n, 200, "POST /v1/tokens", `{"name": "secret-token"}`)
	var recorded api.RecordingList
	tc.eventually(func() error {
		answer := tc.answerTo(admin, n, 200, "GET /v1/recordings?group=secret-line", "")
		tc.must(json.Unmarshal([]byte(answer), &recorded))
		return mentions(answer, railDriver)
	})
	identityOf := func(l leg) string { return model.SessionIdentity(model.SessionIn(l.Identity()), testbed.Domain) }
	nobody, noCall := testbed.ID("nobody"), model.SessionIdentity(1, testbed.Domain)
	return map[string]string{
		railDriver: nobody, railLine: nobody, signallerOfRail: nobody, patchOfRail: nobody, adHoc: model.AdHocGroupID(1, testbed.Domain),
		identityOf(inLine): noCall, identityOf(private): noCall, "secret-hold": "nothing", "secret-token": "nothing",
		recorded.Recordings[0].ID: strings.Repeat("0", 20),
	}
}

// It takes the routes from the OpenAPI file, which another test holds to the table that is served.
func TestNoRouteTellsAnyRoleOfAnotherAgencyOrChangesIt(t *testing.T) {
	tc := startAgencies(t, 1)
	n := tc.Nodes[0]
	railAdmin := tc.tokenOf("rail", "admin")
	ids := busyRailway(tc, railAdmin)
	stateOfRail := func() (state string) {
		for _, path := range []string{"export", "regroups", "holds", "tokens", "adhoc", "groups/secret-line", "audit?kind=call-ended,listened"} {
			state += tc.answerTo(railAdmin, n, 200, "GET /v1/"+path, "")
		}
		return state
	}
	before := stateOfRail()
	spec, err := openapi3.NewLoader().LoadFromData([]byte(tc.answer(n, 200, "GET /openapi.yaml", "")))
	tc.must(err)
	var probes []probe
	for _, path := range slices.Sorted(maps.Keys(spec.Paths.Map())) {
		for method, operation := range spec.Paths.Value(path).Operations() {
			if operation.Security == nil {
				probes = append(probes, probesOf(t, method, path, operation)...)
			}
		}
	}
	ask := func(token string, p probe, id string) (status int, answer string) {
		route, body := strings.ReplaceAll(p.route, "$", url.PathEscape(id)), strings.ReplaceAll(p.body, "$", id)
		status, _, answer = tc.fetch(tc.request(n, token, route, body))
		return status, strings.NewReplacer(testbed.ID(id), "$", id, "$").Replace(answer)
	}

	var tokens []string
	for _, role := range model.OperatorRoles {
		tokens = append(tokens, tc.tokenOf("fire", role))
	}
	for _, p := range probes {
		// IDs are unique in the whole system, so whoever may make one learns that it is taken.
		makesRecord := strings.HasPrefix(p.route, "PUT ") && strings.HasSuffix(p.route, "/$?") && strings.Count(p.route, "/") == 3
		for _, token := range tokens {
			for hidden, unknown := range ids {
				if makesRecord && !strings.Contains(hidden, "sip:secret") {
					continue
				}
				status, answer := ask(token, p, hidden)
				if !strings.Contains(p.route, "/audit") && !strings.Contains(p.route, "/events") { // Those have what fire itself has asked for.
					assert.NotContains(t, answer, "secret", "%v with %s", p, hidden)
				}
				assert.NotContains(t, answer, `"rail"`, "%v with %s", p, hidden)
				if makesRecord {
					assert.GreaterOrEqual(t, status, 400, "%v with %s", p, hidden)
					continue
				}
				if !strings.Contains(p.route+p.body, "$") {
					break
				}
				if wantStatus, want := ask(token, p, unknown); !strings.Contains(p.route, "/inquiry") {
					assert.Equal(t, []any{wantStatus, withoutCursors(want)}, []any{status, withoutCursors(answer)}, "%v with %s", p, hidden)
				}
			}
		}
	}
	assert.Equal(t, before, stateOfRail())

	for _, p := range probes { // So that the probes are known to find what is there.
		shows := func(id string) bool {
			status, answer := ask(railAdmin, p, id)
			ifUnknown, _ := ask(railAdmin, p, ids[id])
			return status == http.StatusForbidden || status == http.StatusOK && (len(answer) > 50 || ifUnknown == http.StatusNotFound)
		}
		if strings.HasPrefix(p.route, "GET ") && !strings.Contains(p.route, "caller=") && p.route != "GET /v1/inquiry?" {
			assert.True(t, slices.ContainsFunc(slices.Collect(maps.Keys(ids)), shows), "%v", p)
		}
	}
}

// withoutCursors leaves out the places in the event feed, which move with every event of the system.
func withoutCursors(answer string) string {
	isCursor := func(line string) bool { return strings.HasPrefix(line, "id: ") }
	return strings.Join(slices.DeleteFunc(strings.Split(answer, "\n"), isCursor), "\n")
}

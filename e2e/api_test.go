package e2e

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers/legacy"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/recording"
	"holdfast/internal/testbed"
)

func init() {
	openapi3filter.RegisterBodyDecoder("application/gzip", openapi3filter.FileBodyDecoder)
	openapi3filter.RegisterBodyDecoder("application/x-ndjson", openapi3filter.JSONBodyDecoder)
	for _, kind := range []string{"text/event-stream", "audio/wav", "application/vnd.tcpdump.pcap", "application/zip"} {
		openapi3filter.RegisterBodyDecoder(kind, openapi3filter.FileBodyDecoder)
	}
}

func TestEveryRouteDoesAsTheOpenAPIFileSays(t *testing.T) {
	tc := start(t, 3, recordingAll, testbed.ServeHandsets)
	n := tc.Nodes[0]
	spec, err := openapi3.NewLoader().LoadFromData([]byte(tc.answer(n, 200, "GET /openapi.yaml", "")))
	tc.must(err)
	router, err := legacy.NewRouter(spec)
	tc.must(err)
	untried := map[string]bool{}
	for _, item := range spec.Paths.Map() {
		for _, operation := range item.Operations() {
			untried[operation.OperationID] = true
		}
	}
	viewer := strings.TrimSpace(tc.operate(n, "token", "create", "viewer"))
	// try makes a request with no token, a read-only one and the root's, and checks it and each answer.
	try := func(line, contentType, body string) (answer string) {
		t.Helper()
		for _, token := range []string{"", viewer, tc.Token} {
			req := tc.request(n, token, line, body)
			req.Header.Set("Content-Type", contentType)
			route, params, err := router.FindRoute(req)
			require.NoError(t, err, line)
			input := &openapi3filter.RequestValidationInput{Request: req, PathParams: params, Route: route, Options: &openapi3filter.Options{
				AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, IncludeResponseStatus: true, SkipSettingDefaults: true,
			}}
			require.NoError(t, openapi3filter.ValidateRequest(tc.ctx, input), line)
			want := http.StatusOK
			if token == "" && route.Operation.Security == nil {
				want = http.StatusUnauthorized
			} else if needs := route.Operation.Extensions; token == viewer && (needs["x-admin"] == true || needs["x-listen"] == true) {
				want = http.StatusForbidden
			}
			output := &openapi3filter.ResponseValidationInput{RequestValidationInput: input, Options: input.Options}
			output.Status, output.Header, answer = tc.fetch(req)
			require.Equal(t, want, output.Status, "%s: %s", line, answer)
			require.NoError(t, openapi3filter.ValidateResponse(tc.ctx, output.SetBodyBytes([]byte(answer))), line)
			delete(untried, route.Operation.OperationID)
		}
		return answer
	}
	call := func(line, body string) string { t.Helper(); return try(line, "application/json", body) }

	here := &model.Position{Latitude: 50, Longitude: 8}
	call("PUT /v1/users/eve",
		`{"name": "Eve", "password": "x", "role": "member", "public_identity": "tel:+15550100", `+
			`"may_call": ["`+ann+`"], "private_call_device": "urn:uuid:1"}`)
	call("PUT /v1/groups/night", `{"name": "Night", "members": ["`+ann+`"], "listen_only": ["`+ann+`"], "auto_affiliate": ["`+ann+`"]}`)
	call("PUT /v1/groups/night/members/eve", "")
	call("PUT /v1/aliases/desk", jsonOf(map[string]any{"users": []string{ann, bob}, "callers": []string{bob}, "allowed_area": "yard",
		"areas": []any{map[string]any{"name": "yard", "users": []string{ann, bob}, "geometry": testbed.Square(here, 1)}}}))
	call("PUT /v1/partners/partner.test", jsonOf(map[string]any{"addresses": []string{tc.ClientAddress(9).String()},
		"ca": string(testbed.NewAuthority().PEM()), "role": "member"}))
	call("PUT /v1/gateways/pstn", jsonOf(map[string]any{"addresses": []string{tc.ClientAddress(8).String()}, "prefixes": []string{"+1"}}))
	call("PUT /v1/webhooks/cad", jsonOf(map[string]any{"url": "http://" + tc.gatewayAt(closedPort).String(), "secret": webhookSecret}))
	call("PUT /v1/recorders/main", jsonOf(map[string]any{"addresses": []string{"tcp://" + tc.gatewayAt(closedPort).String()}}))
	call("PATCH /v1/groups/night", `{"phone_number": "+15550101", "phone_callers": ["+1555*"], "media_encryption": "off", "record": false}`)
	call("PATCH /v1/groups/night", `{"short_data": false, "statuses": {"1": "Available"}}`)
	a := tc.register(ann, n)
	tc.must(errors.Join(a.Activate(tc.ctx, desk), a.ReportLocation(tc.ctx, here)))
	l := a.join(fire, radio.Emergency(), radio.Alert())
	tc.eventually(func() error { return mentions(tc.answer(n, 200, "GET /v1/locations", ""), ann) })

	tc.register(bob, n).join(fire)
	l.request(floormsg.Granted)
	l.sing(lowTone)
	recorded := "/v1/recordings/" + tc.awaitRecordings(n, "", 1, func(recording.Description) bool { return true })[0].ID
	call("PUT /v1/holds/case-1", `{"group": "fire", "user": "ann", "from": "1h", "reason": "a complaint"}`)
	call("POST /v1/messages", `{"from": "ann", "to": "fire", "text": "Hello", "delivery_receipt": true}`)
	call("POST /v1/remote-requests", `{"from": "ann", "to": "bob", "kind": "call-back", "urgency": "high"}`)
	call("POST /v1/adhoc/calls?dry_run=true", `{"from": "ann", "users": ["bob"], "at": {"latitude": 50, "longitude": 8}}`)
	var adHoc api.AdHocGroup
	tc.must(json.Unmarshal([]byte(call("POST /v1/adhoc/alerts", `{"from": "bob", "criteria": "area:yard", "text": "Smoke"}`)), &adHoc))
	call("POST /v1/adhoc/"+adHoc.ID+"/members", `{"add": ["eve"]}`)
	call("POST /v1/regroups", `{"id": "both", "groups": ["night"], "preconfigured_group": "fire"}`)
	for _, path := range []string{"/v1/adhoc", "/v1/emergencies", "/v1/regroups", "/v1/groups/both", "/v1/groups/night"} {
		call("GET "+path, "")
	}
	call("DELETE /v1/groups/"+adHoc.ID+"/alerts", "")
	call("DELETE /v1/regroups/both", "")
	call("PUT /v1/groups/night/affiliated/eve", "")
	call("DELETE /v1/groups/night/affiliated/eve", "")
	for _, path := range []string{"/v1/recordings", recorded, recorded + "/audio", recorded + "/packets", "/v1/holds",
		"/v1/inquiry?user=ann"} {
		call("GET "+path, "")
	}
	for _, path := range strings.Fields(`/healthz /readyz /metrics /openapi.yaml /v1/cluster /v1/replicas /v1/sessions /v1/emergencies
		/v1/warnings /v1/locations /v1/users/ann/refusals /v1/gateways /v1/recorders /v1/webhooks /v1/events?from=1h&follow=false
		/v1/audit /v1/audit?format=csv /v1/users /v1/groups /v1/aliases /v1/partners /v1/users/ann/trace /v1/whoami /v1/tokens
		/v1/aliases/desk/route?at=50,8&caller=bob /v1/aliases/desk/route?at=0,0 /v1/aliases/desk/route`) {
		call("GET "+path, "")
	}
	for _, path := range []string{"/v1/users/ann", "/v1/users/eve", "/v1/groups/night", "/v1/aliases/desk", "/v1/partners/partner.test",
		"/v1/gateways/pstn", "/v1/webhooks/cad", "/v1/recorders/main"} {
		assert.Contains(t, call("PUT "+path, call("GET "+path, "")), `"changed":0`, "a PUT takes what a GET gave")
		assert.Contains(t, call("PATCH "+path, "{}"), `"changed":0`)
	}
	assert.Contains(t, try("POST /v1/apply?prune=true", "application/yaml", call("GET /v1/export", "")), `"changed":0`)
	for _, line := range []string{"GET /v1/users/ann/handset", "POST /v1/signing-keys", "GET /v1/signing-keys", "DELETE /v1/signing-keys"} {
		call(line, "")
	}
	backup := call("GET /v1/backup", "")
	call("GET /v1/backup/audit", "")
	try("POST /v1/import/users", "text/csv", "id,name\n"+ann+",Ann\n")
	assert.Contains(t, try("POST /v1/restore", "application/gzip", backup), `"changed":1`)
	assert.Equal(t, []string{"provisioned root"}, tc.auditLines(n, "kind=provisioned&user=ann")[4:],
		"after the group, the alias, the hold and the import")

	call("POST /v1/groups/fire/acknowledgement?user=ann", "")
	call("GET /v1/emergencies", "")
	call("DELETE /v1/groups/fire/alerts", "")
	call("DELETE /v1/groups/fire/emergency", "")
	l.awaitLevel(model.Normal)
	l.request(floormsg.Granted)
	call("DELETE /v1/sessions/"+url.PathEscape(tc.session(n).Identity)+"/floor", "")
	l.modify(radio.Emergency())
	session := "/v1/sessions/" + url.PathEscape(tc.session(n).Identity)
	call("GET "+session, "")
	call("POST "+session+"/acknowledgement", "")
	call("POST /v1/tokens", `{"name": "spare", "role": "admin", "expires_in": "never"}`)
	for _, path := range []string{session + "/emergency", session, "/v1/groups/night/members/eve", "/v1/users/eve", "/v1/groups/night",
		"/v1/aliases/desk", "/v1/partners/partner.test", "/v1/gateways/pstn", "/v1/webhooks/cad", "/v1/holds/case-1", "/v1/recorders/main",
		"/v1/tokens/spare"} {
		call("DELETE "+path, "")
		tc.answer(n, 404, "DELETE "+path, "")
	}
	call("POST /v1/nodes/n3/drain", "")
	call("POST /v1/nodes/n3/undrain", "")
	call("DELETE /v1/nodes/n3", "")
	assert.Empty(t, untried)
}

func TestTokensAreNamedAndEndOnEveryNode(t *testing.T) {
	tc := start(t, 3)
	statusAt := func(n *testbed.Node, token, route string) int {
		status, _, _ := tc.fetch(tc.request(n, token, route, `{"name": "Ann"}`))
		return status
	}
	admin := strings.TrimSpace(tc.operate(tc.Nodes[0], "token", "create", "night.shift", "--admin"))
	require.Equal(t, 200, statusAt(tc.Nodes[1], admin, "PATCH /v1/users/ann"))
	assert.Equal(t, []string{"provisioned night.shift"}, tc.auditLines(tc.Nodes[2], "user=ann"))
	assert.Equal(t, 401, statusAt(tc.Nodes[1], admin+"x", "GET /v1/cluster"))
	assert.Regexp(t, `night.shift +admin +root`, tc.operate(tc.Nodes[2], "token", "list"))
	assert.ErrorContains(t, tc.Nodes[0].Operate(tc.ctx, "token", "create", "night.shift"), "already")
	assert.ErrorContains(t, tc.Nodes[0].Operate(tc.ctx, "token", "create", "root"), "not root")
	assert.ErrorContains(t, tc.Nodes[0].Operate(tc.ctx, "token", "create", "x", "--expires-in", "3 weeks"), "such as 12h")

	backup := tc.answer(tc.Nodes[0], 200, "GET /v1/backup", "")
	tracing := tc.launch("", "trace", "ann", "--server", tc.Nodes[1].HTTP.String(), "--token", admin)
	tc.eventually(func() error { return mentions(tracing.output(), "tracing") })
	tc.operate(tc.Nodes[2], "token", "revoke", "night.shift")
	tc.answer(tc.Nodes[0], 200, "POST /v1/restore", backup)
	for _, n := range tc.Nodes {
		assert.Equal(t, 401, statusAt(n, admin, "GET /v1/cluster"), "not even a restore brings it back")
	}
	assert.Contains(t, tc.refuses(tracing), "revoked")

	brief := strings.TrimSpace(tc.operate(tc.Nodes[0], "token", "create", "brief", "--expires-in", "1s"))
	tc.eventually(func() error {
		_, _, answer := tc.fetch(tc.request(tc.Nodes[1], brief, "GET /v1/cluster", ""))
		return mentions(answer, "the token brief expired")
	})
	trail := tc.answer(tc.Nodes[0], 200, "GET /v1/audit", "")
	assert.NoError(t, mentions(trail, "made the admin token night.shift", "revoked the token night.shift", "made the read-only token brief"))
	assert.NotContains(t, trail, admin)

	viewer := strings.TrimSpace(tc.operate(tc.Nodes[0], "token", "create", "viewer"))
	tc.Nodes[1].Kill()
	tc.Nodes[2].Kill()
	assert.Equal(t, 200, statusAt(tc.Nodes[0], viewer, "GET /v1/cluster"), "an outage can still be looked at")
}

func TestTheAPIServesHTTPS(t *testing.T) {
	tc := start(t, 1, func(c *testbed.Config) { c.Authority = testbed.NewAuthority() })
	n := tc.Nodes[0]
	tc.must(tc.SetCertificate(tc.Authority().Issue(testbed.Domain, n.HTTP.Addr().AsSlice())))
	certificate, key := tc.CertificateFiles()
	n.Kill()
	n.Flags = []string{"--http-tls-cert", certificate, "--http-tls-key", key}
	tc.must(n.Restart())
	address, ca := "https://"+n.HTTP.String(), tc.file("ca.pem", string(tc.Authority().PEM()))
	var c command
	tc.eventually(func() error {
		c = tc.launch("", "status", "--json", "--server", address, "--token", tc.Token, "--ca-file", ca)
		return c.Wait(tc.ctx)
	})
	var cluster api.Cluster
	tc.must(json.Unmarshal([]byte(c.output()), &cluster))
	assert.Equal(t, address, cluster.Nodes[0].URL)
	assert.Contains(t, tc.refuses(tc.launch("", "status", "--server", address, "--token", tc.Token)), "is not trusted (see --ca-file)")
	assert.Regexp(t, "needs https://|no node answers", tc.refuses(tc.launch("", "status", "--server", n.HTTP.String(), "--token", tc.Token)))
}

func TestOnlyV1NeedsTheToken(t *testing.T) {
	tc := start(t, 3)
	n := tc.Nodes[1]
	status := func(path, token string) int {
		_, err := n.Get(tc.ctx, path, token)
		if refused, ok := errors.AsType[*testbed.HTTPError](err); ok {
			return refused.Status
		}
		tc.must(err)
		return http.StatusOK
	}
	for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
		assert.Equal(t, http.StatusOK, status(path, ""), path)
	}
	for _, path := range []string{"/v1/cluster", "/v1/sessions", "/v1/groups/" + url.QueryEscape(fire)} {
		assert.Equal(t, http.StatusUnauthorized, status(path, ""), path)
		assert.Equal(t, http.StatusUnauthorized, status(path, tc.Token+"x"), path)
		assert.Equal(t, http.StatusOK, status(path, tc.Token), path)
	}
	assert.Equal(t, http.StatusNotFound, status("/v1/groups/"+url.QueryEscape(testbed.ID("unknown")), tc.Token))
}

func TestClusterRouteShowsADeadNode(t *testing.T) {
	tc := start(t, 3)
	dead, witness := tc.Nodes[0], tc.Nodes[1]
	dead.Kill()
	tc.must(tc.Settle(tc.ctx))
	status, err := witness.Cluster(tc.ctx)
	tc.must(err)
	require.Len(t, status.Nodes, 3)
	for _, peer := range status.Nodes {
		assert.Equal(t, peer.Name != dead.Name, peer.Alive, peer.Name)
		assert.Equal(t, tc.Node(peer.Name).SIP.Addr().String(), peer.Address)
	}
	require.Len(t, status.Shards, 6)
	for _, shard := range status.Shards {
		assert.ElementsMatch(t, []string{"n1", "n2", "n3"}, shard.Replicas)
	}

	tc.must(dead.Restart())
	tc.must(tc.Settle(tc.ctx)) // It gets its share of the leaders back.
}

package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/oauth2-proxy/mockoidc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

const operatorsFile = `
operators:
  issuer: %s
  client_id: %q
  client_secret: %q
  scopes: [email, groups]
  agency_claim: employer.unit
  lifetime: %s
  groups:
    - {name: it, role: admin, agency: none}
    - {name: control, role: dispatcher}
`

// provider starts an outside OpenID provider, and has the cluster's operators sign on at it.
func (tc *testCluster) provider() *mockoidc.MockOIDC {
	p, err := mockoidc.Run()
	tc.must(err)
	tc.t.Cleanup(func() { tc.must(p.Server.Close()) })
	tc.awaitVersion2()
	tc.useProvider(p, "1h")
	return p
}

func (tc *testCluster) useProvider(p *mockoidc.MockOIDC, lifetime string) {
	file := fmt.Sprintf(operatorsFile, p.Issuer(), p.ClientID, p.ClientSecret, lifetime)
	require.NotContains(tc.t, tc.answer(tc.Nodes[0], 200, "POST /v1/apply", file), p.ClientSecret)
}

// person is a dispatcher of fire, with these claims of the ID token changed.
type person map[string]any

func (person) ID() string { return "1" }

func (person) Userinfo([]string) ([]byte, error) { return []byte(`{"sub": "1"}`), nil }

func (p person) Claims(_ []string, standard *mockoidc.IDTokenClaims) (jwt.Claims, error) {
	claims := jwt.MapClaims{"email": "zoë@fire.test", "groups": []string{"staff", "control"}, "employer": map[string]string{"unit": "Fire"}}
	err := json.Unmarshal([]byte(jsonOf(standard)), &claims)
	return claims, cmp.Or(err, json.Unmarshal([]byte(jsonOf(p)), &claims))
}

func (tc *testCluster) signOnStep(via *testbed.Node, step string, body map[string]string) (answer map[string]string) {
	_, _, text := tc.fetch(tc.request(via, "", "POST /console/sign-on/"+step, jsonOf(body)))
	require.NoError(tc.t, json.Unmarshal([]byte(text), &answer), text)
	return answer
}

// logIn goes as far as the provider's redirect, and returns the body of the last step.
func (tc *testCluster) logIn(via *testbed.Node, p *mockoidc.MockOIDC, who person) map[string]string {
	const page = "http://console.test/"
	started := tc.signOnStep(via, "start", map[string]string{"redirect_uri": page})
	p.QueueUser(who)
	req, err := http.NewRequestWithContext(tc.ctx, http.MethodGet, started["url"], nil)
	tc.must(err)
	res, err := http.DefaultTransport.RoundTrip(req)
	require.NoError(tc.t, err, started)
	defer res.Body.Close()
	back, err := url.Parse(res.Header.Get("Location"))
	tc.must(err)
	query := back.Query()
	return map[string]string{"redirect_uri": page, "attempt": started["attempt"], "code": query.Get("code"), "state": query.Get("state")}
}

func (tc *testCluster) whoIs(via *testbed.Node, token string) string {
	_, _, answer := tc.fetch(tc.request(via, token, "GET /v1/whoami", ""))
	return answer
}

func TestASignOnOutlivesTheNodeAtWhichItBegan(t *testing.T) {
	tc := start(t, 3)
	p, first, second, third := tc.provider(), tc.Nodes[0], tc.Nodes[1], tc.Nodes[2]
	back := tc.logIn(first, p, person{"groups": []string{"control", "it"}})
	first.Kill()
	token := tc.signOnStep(second, "finish", back)["token"]
	tc.eventually(func() error {
		return mentions(tc.whoIs(third, token), `"name":"sso:zoë@fire.test","role":"admin","created"`)
	})

	status, _, answer := tc.fetch(tc.request(third, token, "PATCH /v1/users/ann", `{"name": "Ann"}`))
	require.Equal(t, 200, status, answer)
	otherTab := tc.signOnStep(third, "finish", tc.logIn(third, p, person{}))["token"]
	assert.Contains(t, tc.whoIs(second, token), `"role":"dispatcher","agency":"fire"`, "the provider's latest word holds in every tab")
	tc.signOnStep(third, "end", map[string]string{"token": token})
	assert.Contains(t, tc.whoIs(second, token), "has ended")
	assert.Contains(t, tc.whoIs(second, otherTab), "dispatcher")
	tc.operate(third, "token", "revoke", "sso:zoë@fire.test")
	assert.Contains(t, tc.whoIs(second, otherTab), "revoked")
	tc.eventually(func() error {
		return mentions(strings.Join(tc.auditLines(third, "kind=signed-on,provisioned,signed-off"), "; "),
			"signed-on sso:zoë@fire.test; provisioned sso:zoë@fire.test; signed-on sso:zoë@fire.test; signed-off sso:zoë@fire.test")
	})
}

func TestExpiredReplayedAndForeignSignOnsAreRefused(t *testing.T) {
	tc := start(t, 1)
	p, n := tc.provider(), tc.Nodes[0]
	finish := func(back map[string]string) map[string]string { return tc.signOnStep(n, "finish", back) }

	good := tc.logIn(n, p, person{})
	require.NotEmpty(t, finish(good)["token"])
	assert.Contains(t, finish(good)["error"], "the provider refused the code")
	p.SessionStore.Store[good["code"]].Granted = false // A provider that takes a code twice.
	assert.Contains(t, finish(good)["error"], "used already")

	mine, theirs := tc.logIn(n, p, person{}), tc.logIn(n, p, person{})
	mine["code"] = theirs["code"]
	assert.Contains(t, finish(mine)["error"], "the provider refused the code")
	mine["state"] = theirs["state"]
	assert.Contains(t, finish(mine)["error"], "not begun in this tab")

	for cause, who := range map[string]person{
		"token is expired":                 {"exp": time.Now().Add(-time.Minute).Unix()},
		"issued by a different provider":   {"iss": "https://other.test"},
		"expected audience":                {"aud": "another-client"},
		"made for another client":          {"aud": []string{p.ClientID, "another-client"}, "azp": "another-client"},
		"of another sign-on":               {"nonce": p.SessionStore.Store[good["code"]].OIDCNonce},
		`a role here: it has ["/control"]`: {"groups": "/control"},
		"gave no claim email":              {"email": nil},
		"gave no claim employer.unit":      {"employer": nil},
		`has "Fire Service", which is not`: {"employer": map[string]string{"unit": "Fire Service"}},
		"gave no claim groups":             {"groups": nil},
		"does not name one agency":         {"employer": map[string]string{"unit": "none"}},
		"has not verified the address":     {"email_verified": false},
		"a character that cannot be":       {"email": "zoë\nroot"},
		"another account of the same name": {"sub": "2"},
	} {
		assert.Contains(t, finish(tc.logIn(n, p, who))["error"], cause)
	}
	tc.eventually(func() error {
		return mentions(tc.operate(n, "audit", "--kind", "sign-on-refused"),
			"names no group", "/control", "zoë@fire.test", "gave no claim email", "expected audience")
	})
	denied := tc.logIn(n, p, person{})
	denied["error"] = "invalid_scope"
	assert.Contains(t, finish(denied)["error"], "see scopes in operators")

	tc.useProvider(p, "1s")
	brief := finish(tc.logIn(n, p, person{}))["token"]
	tc.eventually(func() error { return mentions(tc.whoIs(n, brief), "the sign-on expired") })

	foreign, err := mockoidc.RandomKeypair(2048)
	tc.must(err)
	p.Keypair.PrivateKey = foreign.PrivateKey // It still publishes its own public key.
	assert.Contains(t, finish(tc.logIn(n, p, person{}))["error"], "failed to verify signature")
}

func TestADispatcherSignsOnToTheConsole(t *testing.T) {
	tc := start(t, 3)
	p, n, other := tc.provider(), tc.Nodes[0], tc.Nodes[1]
	tc.useProvider(p, "20m")
	p.QueueUser(person{})
	b := tc.openPage("http://" + n.HTTP.String() + "/")
	signOn := func() {
		b.awaitTrue(`!document.getElementById('sign-on').hidden`)
		b.activate("Sign on with your organisation")
		tc.eventually(func() error { // There is no page to ask while the browser is on its way back.
			shown, err := b.Text("#who")
			return cmp.Or(err, mentions(shown, "zoë@fire.test", "dispatcher of fire"))
		})
	}
	token := func() string { return b.evaluate("sessionStorage.getItem('token')") }
	signOn()
	assert.Empty(t, b.evaluate("location.search"))
	b.awaitText(".tile", "Emergencies for fire")

	tc.operate(n, "token", "revoke", "sso:zoë@fire.test")
	b.awaitText("#blind", "has not been watching for emergencies", "Silence")
	assert.Equal(t, "Not watching · Holdfast", b.evaluate("document.title"))
	p.QueueUser(person{})
	signOn()

	b.awaitText("#expiry", "Your sign-on ends at")
	first := token()
	b.evaluate("window.isSamePage = true")
	tc.useProvider(p, "1h")
	p.QueueUser(person{})
	b.activate("Renew")
	b.awaitGone("#expiry")
	assert.Equal(t, "true", b.evaluate("window.isSamePage"))
	tc.eventually(func() error { return mentions(tc.whoIs(other, first), "has ended") })

	second := token()
	assert.Contains(t, tc.whoIs(other, second), "dispatcher")
	n.Kill()
	b.signOut()
	tc.eventually(func() error { return mentions(tc.whoIs(other, second), "has ended") })
	b.awaitGone("#unended")
}

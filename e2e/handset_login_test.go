package e2e

import (
	"bufio"
	"crypto"
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

func TestAnyNodeServesAnyStepOfALoginAndACodeServesOnce(t *testing.T) {
	tc := start(t, 3, testbed.ServeHandsets)
	c, n1, n2, n3 := tc.webClient(0), tc.Nodes[0], tc.Nodes[1], tc.Nodes[2]
	l := c.beginLogin(n1, append(allScopes, "3gpp:mc:video_service")...)
	code := l.code(n2, "ann", testbed.Password(ann))

	stolen := *l
	stolen.verifier = oauth2.GenerateVerifier()
	_, err := stolen.redeem(n3, code)
	require.ErrorContains(t, err, "code_verifier does not match")
	_, err = l.refresh(n3, &oauth2.Token{RefreshToken: code})
	require.ErrorContains(t, err, "invalid_grant", "a code is no refresh token")

	redeemed := make(chan *oauth2.Token, 9)
	var racing sync.WaitGroup
	for i := range cap(redeemed) {
		racing.Go(func() {
			if tokens, err := l.redeem(tc.Nodes[i%3], code); err == nil {
				redeemed <- tokens
			} else {
				assert.ErrorContains(t, err, "invalid_grant")
			}
		})
	}
	racing.Wait()
	require.Len(t, redeemed, 1)
	tokens := <-redeemed
	identity := l.identity(tokens)
	var claims struct {
		User string `json:"mcptt_id"`
	}
	tc.must(identity.Claims(&claims))
	assert.Equal(t, []any{ann, "a nonce", strings.Join(allScopes, " ")}, []any{claims.User, identity.Nonce, tokens.Extra("scope")})
	assert.Equal(t, []string{"logged-in ann"}, tc.awaitAuditLines(n1, "kind=logged-in", 1))

	first := c.document(n1, tokens.AccessToken, profilePath(ann))
	for _, n := range tc.Nodes {
		assert.Equal(t, 304, c.document(n, tokens.AccessToken, profilePath(ann), "If-None-Match", first.header.Get("ETag")).status)
	}

	assert.Contains(t, tc.operate(n2, "signing-keys", "rotate"), "retired")
	assert.Equal(t, 200, c.document(n3, tokens.AccessToken, profilePath(ann)).status, "a retired key still verifies")
	renewed, err := l.refresh(n3, tokens)
	tc.must(err)
	assert.Equal(t, identity.Subject, l.identity(renewed).Subject, "go-oidc finds the new key")
	assert.NotContains(t, c.ask("GET", n1.HandsetURL()+"/idms/jwks", "").body, `"d":`)
	tc.operate(n2, "signing-keys", "rotate", "--revoke")
	assert.Equal(t, 401, c.document(n3, renewed.AccessToken, profilePath(ann)).status)

	// The node that has given a code dies. Its code still serves once, and the earlier login goes on.
	later := c.beginLogin(n1, allScopes...)
	code = later.code(n1, ann, testbed.Password(ann))
	n1.Kill()
	tc.must(tc.AwaitReady(tc.ctx))
	_, err = later.redeem(n2, code)
	tc.must(err)
	_, err = later.redeem(n3, code)
	require.ErrorContains(t, err, "invalid_grant")

	for i := range 60 {
		tc.answer(n3, 200, "PATCH /v1/groups/fire", fmt.Sprintf(`{"name": "Fire %d"}`, i))
	}
	n2.Kill()
	renewed, err = l.refresh(n3, tokens)
	tc.must(err)
	assert.Contains(t, c.document(n3, renewed.AccessToken, profilePath(ann)).body, "Fire 59", "neither needs a quorum")

	// As it starts, a node goes through the directory's older states, of which no handset must hear.
	tc.awaitIsolated(n3)
	documents := tc.register(ann, n3).watchDocuments(renewed.AccessToken, groupFolder+fire)
	tc.nextDiff(documents)
	n3.Kill()
	tc.restart(n3, n1, n2)
	last, err := documents.Notifications.Await(tc.ctx, func(m radio.Message) bool {
		tellsOfChange := strings.Contains(string(m.Body.Others[0].Content), "previous-etag")
		return tellsOfChange || strings.HasPrefix(m.Header("Subscription-State"), "terminated")
	})
	tc.must(err)
	assert.Equal(t, "terminated;reason=deactivated", last.Header("Subscription-State"))
}

func (tc *testCluster) awaitAuditLines(via *testbed.Node, query string, count int) (lines []string) {
	tc.t.Helper()
	tc.eventually(func() error {
		if lines = tc.auditLines(via, query); len(lines) < count {
			return fmt.Errorf("the events are %v", lines)
		}
		return nil
	})
	return lines
}

func TestWhatEndsALoginAndWhatRefusesOne(t *testing.T) {
	tc := start(t, 1, testbed.ServeHandsets)
	c, n := tc.webClient(0), tc.Nodes[0]
	l := c.beginLogin(n, allScopes...)
	subjects := map[string]bool{}
	for _, changes := range [][]string{
		{`PATCH {"disabled": true}`, `PATCH {"disabled": false}`},
		{`PATCH {"password": "other"}`, `PATCH {"password": "secret"}`},
		{"DELETE ", `PUT {"password": "secret"}`},
		{`PATCH {"disabled": true}`},
	} {
		tc.answer(n, 200, "PUT /v1/users/eve", `{"password": "secret"}`)
		tokens, code := l.finish(n, "eve", "secret"), l.code(n, "eve", "secret")
		subjects[l.identity(tokens).Subject] = true
		tc.answer(n, 200, "PATCH /v1/users/eve", `{"name": "Eve"}`)
		require.Equal(t, 200, c.document(n, tokens.AccessToken, servicePath).status)
		for _, change := range changes {
			method, keys, _ := strings.Cut(change, " ")
			tc.answer(n, 200, method+" /v1/users/eve", keys)
		}
		res := c.document(n, tokens.AccessToken, servicePath)
		assert.Equal(t, []any{401, `Bearer error="invalid_token"`}, []any{res.status, res.header.Get("WWW-Authenticate")}, changes)
		_, err := l.refresh(n, tokens)
		assert.ErrorContains(t, err, "invalid_grant", changes)
		_, err = l.redeem(n, code)
		assert.ErrorContains(t, err, "invalid_grant", changes)
	}
	assert.Len(t, subjects, 2, "only a new user has a new sub")
	disabled, unknown := l.submit(n, "eve", "secret"), l.submit(n, "nobody", "secret")
	assert.Equal(t, []any{403, unknown.body}, []any{disabled.status, disabled.body})
	assert.Regexp(t, `password: REFUSED .* the user is disabled`, tc.operate(n, "user", "eve"))

	// The login and SIP share one count of guesses, whichever way the name is written.
	guesser := tc.webClient(1).beginLogin(n, allScopes...)
	for i := range 9 {
		require.Equal(t, 403, guesser.submit(n, []string{"bob", bob}[i%2], fmt.Sprint("guess ", i)).status)
	}
	assert.Equal(t, 429, guesser.submit(n, "bob", "the tenth").status)
	assert.Equal(t, 429, guesser.submit(n, "bob", testbed.Password(bob)).status)
	fromThere := func(cfg *radio.Config) { cfg.Address = tc.ClientAddress(1) }
	assert.ErrorContains(t, tc.newDevice(tc.Radio(bob, n), fromThere).Register(tc.ctx), "locked out")
	tokens := l.finish(n, "bob", testbed.Password(bob))
	assert.Equal(t, []string{"login-refused eve"}, tc.awaitAuditLines(n, "kind=login-refused", 1))

	assert.Equal(t, 401, c.document(n, tokens.Extra("id_token").(string), servicePath).status)
	parts, others := strings.Split(tokens.AccessToken, "."), strings.Split(c.accessToken(n, ann, allScopes...), ".")
	assert.Equal(t, 401, c.document(n, parts[0]+"."+others[1]+"."+parts[2], servicePath).status)
	assert.Equal(t, 401, c.document(n, "eyJhbGciOiJub25lIn0."+parts[1]+".", servicePath).status, "alg none")
	tc.refusal(tc.register(cat, n).Authorise(tc.ctx, c.accessToken(n, ann, "openid")), 403)

	// A token that shows no user is put down to the radio's, or to the owner of the document.
	tc.refusal(tc.register(dan, n).Authorise(tc.ctx, "x.y.z"), 403)
	assert.Equal(t, 403, c.document(n, "", profilePath(dan)).status)
	shown := tc.operate(n, "user", "dan")
	assert.Regexp(t, `service-authorisation: REFUSED .* not one that this system has signed`, shown)
	assert.Regexp(t, `user-profile: REFUSED .* no access token`, shown)
	assert.Contains(t, shown, "101 service authorisation failed; the access token is not")

	good := l.AuthCodeURL("s", oauth2.S256ChallengeOption(l.verifier))
	for _, wrong := range []struct{ old, now, answer string }{
		{"organization_mcptt", "elsewhere", "400 "},
		{"mcptt_client", "another", "400 "},
		{"S256", "plain", "302 mcptt://organization_mcptt/cb?error=invalid_request"},
		{"response_type=code", "response_type=token", "302 mcptt://organization_mcptt/cb?error=unsupported_response_type"},
	} {
		res := c.ask("GET", strings.Replace(good, wrong.old, wrong.now, 1), "")
		location, _, _ := strings.Cut(res.header.Get("Location"), "&")
		assert.Equal(t, wrong.answer, fmt.Sprint(res.status, " ", location))
	}

	tc.answer(n, 200, "POST /v1/apply", `settings: {handsets: {token_lifetime: 1s, url: "`+n.HandsetURL()+`"}}`)
	brief := c.accessToken(n, ann, allScopes...)
	tc.eventually(func() error { return mentions(c.document(n, brief, servicePath).body, "has expired") })
}

func TestAnOutsideIssuerTakesThePlaceOfTheLogin(t *testing.T) {
	tc := start(t, 1, testbed.ServeHandsets)
	c, n := tc.webClient(0), tc.Nodes[0]
	own := c.accessToken(n, ann, allScopes...)
	key := tc.Authority().Issue("issuer").PrivateKey
	handler := &oidctest.Server{
		PublicKeys: []oidctest.PublicKey{{PublicKey: key.(crypto.Signer).Public(), KeyID: "k", Algorithm: oidc.ES256}},
		Algorithms: []string{oidc.ES256},
	}
	issuer := httptest.NewTLSServer(handler)
	defer issuer.Close()
	handler.SetIssuer(issuer.URL)
	authority := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issuer.Certificate().Raw})
	tc.answer(n, 200, "POST /v1/apply", jsonOf(map[string]any{"oidc": map[string]string{"issuer": issuer.URL, "ca": string(authority)}}))
	token := oidctest.SignIDToken(key, "k", oidc.ES256, jsonOf(map[string]any{
		"mcptt_id": ann, "client_id": "app", "scope": allScopes[1:3], "exp": time.Now().Add(time.Hour).Unix(),
	}))

	assert.Contains(t, c.document(n, "", initialPath).body, "<idms-auth-endpoint>"+issuer.URL+"/")
	assert.Equal(t, 404, c.ask("GET", n.HandsetURL()+"/.well-known/openid-configuration", "").status)
	assert.Equal(t, 401, c.document(n, own, profilePath(ann)).status)
	assert.Equal(t, 200, c.document(n, token, profilePath(ann)).status)
	assert.Equal(t, 403, c.document(n, token, groupFolder+fire).status, "it lacks that scope")
	shared := tc.register(bob, n)
	tc.must(shared.Authorise(tc.ctx, token))
	diff := tc.nextDiff(shared.watchDocuments(token, profilePath(ann)))
	assert.Equal(t, []any{n.HandsetURL() + "/xcap-root/", []string{"+" + profilePath(ann)}}, []any{diff.Root, diff.summary()})
}

func TestTheHandsetsPortIsNoProxyAndAFloodOnItStopsNoCall(t *testing.T) {
	tc := start(t, 1, testbed.ServeHandsets)
	c, n := tc.webClient(0), tc.Nodes[0]
	own, _ := url.Parse(n.HandsetURL())
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a request was forwarded") }))
	defer elsewhere.Close()
	for request, want := range map[string]int{
		"GET " + n.HandsetURL() + "/xcap-root/" + initialPath: 200, // As a handset sends it to its http-proxy.
		"GET " + elsewhere.URL + "/xcap-root/" + initialPath:  403,
		"CONNECT " + elsewhere.Listener.Addr().String():       403,
		"GET /v1/cluster":                      404,
		"GET /metrics":                         404,
		"GET /" + strings.Repeat("long", 6000): 431,
	} {
		conn, err := tls.Dial("tcp", own.Host, tc.Authority().Client(testbed.Domain))
		tc.must(err)
		fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\n\r\n", request, own.Host, tc.Token)
		res, err := http.ReadResponse(bufio.NewReader(conn), nil)
		tc.must(err)
		assert.Equal(t, want, res.StatusCode, "%.60s", request)
		res.Body.Close()
		conn.Close()
	}
	large := c.ask("POST", n.HandsetURL()+"/idms/token", strings.Repeat("a", 20000), "Content-Type", "application/x-www-form-urlencoded")
	assert.Equal(t, 413, large.status)

	req := httptest.NewRequest("GET", n.HandsetURL()+"/.well-known/openid-configuration", nil)
	req.RequestURI, req.Host = "", "not-ours.example"
	res, err := c.client.Do(req)
	tc.must(err)
	defer res.Body.Close()
	var metadata struct{ Issuer string }
	tc.must(json.NewDecoder(res.Body).Decode(&metadata))
	assert.Equal(t, n.HandsetURL(), metadata.Issuer, "a client does not choose what is signed")

	// One address opens connections as fast as it can, and holds them, until it is refused.
	dial := tc.HandsetTransport(tc.ClientAddress(1)).DialContext
	tc.eventually(func() error {
		for range 200 {
			conn, err := dial(tc.ctx, "tcp", own.Host)
			tc.must(err)
			t.Cleanup(func() { conn.Close() })
		}
		metrics, err := n.Metrics(tc.ctx)
		if err == nil && metrics.Sum("holdfast_handset_limited_total", `limit="connections"`) == 0 {
			return errors.New("no connection has been refused")
		}
		return err
	})
	tc.register(ann, n).join(fire, radio.Emergency())
	assert.Equal(t, 200, c.document(n, c.accessToken(n, bob, allScopes...), servicePath).status)
}

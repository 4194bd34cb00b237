package sip

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

// issuer is an OpenID Connect server on loopback, which a harness's system names.
type issuer struct {
	*httptest.Server
	key *ecdsa.PrivateKey
}

func newKey() *ecdsa.PrivateKey {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return key
}

func (b *harness) withIssuer() *issuer {
	i := &issuer{key: newKey()}
	handler := &oidctest.Server{PublicKeys: []oidctest.PublicKey{{PublicKey: i.key.Public(), KeyID: "k", Algorithm: oidc.ES256}},
		Algorithms: []string{oidc.ES256}}
	i.Server = httptest.NewTLSServer(handler)
	b.t.Cleanup(i.Close)
	handler.SetIssuer(i.URL)
	authority := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: i.Certificate().Raw})
	b.directory.System().Issuer = &model.Issuer{Url: i.URL, Audience: "ptt", Claim: "mcptt_id", Ca: authority}
	return i
}

// info returns an Info body with a token for a user. The replacements are made in its claims.
func (i *issuer) info(user string, replacements ...string) string {
	claims := fmt.Sprintf(`{"iss":%q,"aud":"ptt","mcptt_id":%q,"exp":%d}`, i.URL, user, time.Now().Add(time.Hour).Unix())
	token := oidctest.SignIDToken(i.key, "k", oidc.ES256, strings.NewReplacer(replacements...).Replace(claims))
	return `<mcpttinfo><mcptt-Params><mcptt-access-token type="Normal"><mcpttString>` + token +
		`</mcpttString></mcptt-access-token></mcptt-Params></mcpttinfo>`
}

// caller returns whose call an INVITE from Ann's radio is.
func (b *harness) caller() string {
	require.Nil(b.t, b.ask("INVITE sip:mcptt@x", chatInfo, infoType))
	return b.lastForwarded().User
}

func (b *harness) bindings(user string) []*model.Binding {
	return b.directory.Registration(user).GetBindings()
}

func TestAUserLogsInOnAnothersRadio(t *testing.T) {
	for start, event := range map[string]string{"REGISTER sip:x": "Subject: login", "PUBLISH sip:mcptt@x": "Event: poc-settings"} {
		t.Run(start, func(t *testing.T) {
			b := newHarness(t)
			i := b.withIssuer()
			require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
			require.Equal(t, 200, b.ask(start, i.info("sip:bob@x"), infoType, event).StatusCode)
			require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode, "a refresh needs no token")
			require.Equal(t, "sip:bob@x", b.caller())
			require.Empty(t, b.bindings("sip:ann@x"))
			require.Len(t, b.bindings("sip:bob@x"), 1)
			require.Equal(t, "sip:+100@ims", b.bindings("sip:bob@x")[0].PublicIdentity)
			require.Equal(t, "sip:ann@x", b.directory.Holder("sip:+100@ims", time.Now().Add(2*time.Hour).UnixMilli()),
				"it lapses with the registration")

			require.Nil(t, b.ask("INVITE sip:mcptt@x", i.info("sip:ann@x"), infoType))
			require.Equal(t, []string{"sip:bob@x", ""}, []string{b.lastForwarded().User, b.lastForwarded().Body.Info.AccessToken},
				"no token reaches a shard")

			require.NoError(t, b.directory.Affiliate(t.Context(), "sip:bob@x", "sip:other@x"))
			require.Equal(t, 200, b.ask("PUBLISH sip:mcptt@x", "", "Event: poc-settings", "Expires: 0").StatusCode)
			require.Equal(t, "sip:ann@x", b.caller())
			require.Nil(t, b.directory.Registration("sip:bob@x"))
			require.Empty(t, b.directory.Affiliation("sip:bob@x").Groups)
			require.Empty(t, b.bindings("sip:ann@x")[0].PublicIdentity)
		})
	}
}

func TestAFaultyTokenLogsNobodyIn(t *testing.T) {
	b := newHarness(t)
	i := b.withIssuer()
	forger := &issuer{i.Server, newKey()}
	for name, info := range map[string]string{
		"another key": forger.info("sip:bob@x"), "another issuer": i.info("sip:bob@x", "https", "http"),
		"another audience": i.info("sip:bob@x", `"ptt"`, `"mail"`),
		"expired":          i.info("sip:bob@x", `"exp"`, `"exp":1,"was"`), "no ID": i.info("sip:bob@x", "mcptt_id", "sub"),
		"an unknown user": i.info("sip:who@x"), "a disabled user": i.info("sip:old@x"),
		"no JWT": strings.Replace(i.info("sip:bob@x"), "String>", "String>.", 1),
	} {
		res := b.ask("REGISTER sip:x", info, infoType)
		require.Equal(t, []any{403, []string{`399 x "101 service authorisation failed"`}}, []any{res.StatusCode, values(res, "Warning")}, name)
	}
	require.Equal(t, 401, b.put(b.Compose("REGISTER sip:x", i.info("sip:bob@x"), infoType)).StatusCode,
		"a token does not stand for the radio's password")
	require.Zero(t, b.writes)

	i.Close()
	require.Equal(t, 503, b.ask("REGISTER sip:x", forger.info("sip:bob@x"), infoType).StatusCode)
	require.Equal(t, 200, b.ask("REGISTER sip:x", i.info("sip:bob@x"), infoType).StatusCode, "the keys are kept")
}

func TestWhichTokensAreAccessTokens(t *testing.T) {
	const ptt, idToken = `"scope":"openid 3gpp:mc:ptt_service","client_id":"c",`, `"iss":ISSUER,"sub":"s","iat":1,`
	for name, c := range map[string]struct {
		audience, claims string
		status           int
	}{
		"only what the standard lists":       {"", ptt, 200},
		"its scope as an array":              {"", `"scope":["openid","3gpp:mc:ptt_service"],`, 200},
		"another scope":                      {"", `"scope":"openid 3gpp:mc:ptt_service_x",`, 403},
		"neither issuer nor scope":           {"", ``, 403},
		"another issuer":                     {"", ptt + `"iss":"https://elsewhere.invalid",`, 403},
		"no audience, though one is wanted":  {"ptt", ptt, 403},
		"the wanted audience":                {"ptt", ptt + `"aud":"ptt",`, 200},
		"an issuer, and any scope":           {"", `"iss":ISSUER,"scope":"email",`, 200},
		"no scope, but made for us":          {"ptt", idToken + `"aud":"ptt",`, 200},
		"an ID token":                        {"", idToken + `"aud":"client",`, 403},
		"an ID token with a nonce":           {"ptt", idToken + `"aud":"ptt","nonce":"n",`, 403},
		"an ID token that says so, and more": {"ptt", idToken + ptt + `"aud":"ptt","typ":"ID",`, 403},
	} {
		b := newHarness(t)
		i := b.withIssuer()
		b.directory.System().Issuer.Audience = c.audience
		usual := fmt.Sprintf(`"iss":%q,"aud":"ptt",`, i.URL)
		info := i.info("sip:bob@x", usual, strings.ReplaceAll(c.claims, "ISSUER", `"`+i.URL+`"`))
		require.Equal(t, c.status, b.ask("REGISTER sip:x", info, infoType).StatusCode, name)
	}
}

func TestTheAnswerModeIsKeptWithTheBinding(t *testing.T) {
	b := newHarness(t)
	set := func(mode string) int {
		settings := `<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="e"><am-settings><answer-mode>` + mode +
			`</answer-mode></am-settings></entity></poc-settings>`
		return b.ask("PUBLISH sip:mcptt@x", settings, "Event: poc-settings", "Content-Type: application/poc-settings+xml",
			"Expires: 4294967295").StatusCode
	}
	require.Equal(t, 403, set("automatic"), "before registering")
	require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
	require.Nil(t, b.bindings("sip:ann@x")[0].AutomaticAnswer)
	require.Equal(t, []int{200, 400}, []int{set(" Automatic "), set("perhaps")})
	require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
	require.Equal(t, new(true), b.bindings("sip:ann@x")[0].AutomaticAnswer)
	require.Equal(t, 200, set("manual"))
	require.Equal(t, new(false), b.bindings("sip:ann@x")[0].AutomaticAnswer)
}

func TestASubscriptionToTheSettingsWaitsForVersion2(t *testing.T) {
	b := newHarness(t)
	res := b.ask("SUBSCRIBE sip:mcptt@x", "", "Event: poc-settings")
	require.Equal(t, 489, res.StatusCode)
	require.Contains(t, values(res, "Warning")[0], "needs cluster version 2")
	b.cfg.Version = func() int { return 2 }
	require.Nil(t, b.ask("SUBSCRIBE sip:mcptt@x", "", "Event: poc-settings"))
	require.Equal(t, b.Slot("sip:ann@x"), b.lastForwarded().Slot)
}

func TestOnlyACoreRegistersOthers(t *testing.T) {
	b := newHarness(t)
	i := b.withIssuer()
	third := func(identity, content string, headers ...string) int {
		return b.put(b.Compose("REGISTER sip:as.example", content, append(headers,
			"From: <sip:scscf.ims>;tag=s", "To: <"+identity+">", "Contact: <sip:scscf.ims:6060>", "Content-Type: message/sip")...)).StatusCode
	}
	require.Equal(t, 404, third("sip:+100@ims", ""))
	b.flow.Remote = "127.0.5.1:5060"
	require.Equal(t, 401, b.put(b.Compose("REGISTER sip:x", "")).StatusCode, "what a core only passes on")
	require.Equal(t, 200, third("sip:+100@ims", ""))
	binding := b.bindings("sip:ann@x")[0]
	require.Equal(t, []any{"sip:+100@ims", []string{"<sip:scscf.ims:6060;lr>"}}, []any{binding.Contact, binding.Path})
	require.Equal(t, 200, third("sip:+100@ims", "", "Expires: 0"))
	require.Empty(t, b.bindings("sip:ann@x"))

	// A radio that only the core knows is nobody, until a user logs in on it.
	require.Equal(t, 200, third("sip:+777@ims", ""))
	require.Contains(t, b.assert("+777@ims", "INVITE sip:mcptt@x", chatInfo), "141")
	require.Contains(t, b.assert("+777@ims", "PUBLISH sip:mcptt@x", chatInfo, "Event: poc-settings"), "101")
	require.Equal(t, "200 [] 0", b.assert("+777@ims", "PUBLISH sip:mcptt@x", i.info("sip:bob@x"), "Event: poc-settings"))
	require.Empty(t, b.assert("+777@ims", "INVITE sip:mcptt@x", chatInfo))
	require.Equal(t, "sip:bob@x", b.lastForwarded().User)
	require.Equal(t, 200, third("sip:+777@ims", b.Framed("REGISTER sip:ims", i.info("sip:ann@x"), infoType)))
	require.Empty(t, b.bindings("sip:bob@x"))
	require.Equal(t, "sip:+777@ims", b.bindings("sip:ann@x")[0].PublicIdentity)
}

func TestAClientOfRFC5626IsToldSo(t *testing.T) {
	b := newHarness(t)
	b.flow.Connection = 1
	res := b.ask("REGISTER sip:x", "", "Supported: outbound, path", `Contact: <sip:a@h>;+sip.instance="<urn:a>";reg-id=1`)
	require.Equal(t, []string{"outbound", natFlowTimer}, append(values(res, "Require"), values(res, "Flow-Timer")...))
	res = b.ask("REGISTER sip:x", "", "Supported: outbound", `Contact: <sip:a@`+b.flow.Remote+`>;+sip.instance="<urn:a>";reg-id=1`)
	require.Equal(t, []string{flowTimer}, values(res, "Flow-Timer"), "with no NAT in the way, a connection needs fewer keep-alives")
	require.Empty(t, values(b.ask("REGISTER sip:x", ""), "Require"))
}

package sip

import (
	"fmt"
	"strings"
	"testing"

	client "github.com/icholy/digest"
	"github.com/stretchr/testify/require"

	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/sip/internal/digest"
	"holdfast/sip/internal/wire"
)

func TestWhoGetsIn(t *testing.T) {
	for _, c := range []struct {
		name, from, username, password string
		algorithm, status              int
	}{
		{"MD5", "+100@ims", "+100@ims", "secret", 0, 200},
		{"SHA-256", "+100@ims", "+100", "secret", 1, 200},
		{"a node's address for the domain", "bob@127.0.0.1", "bob", "secret", 0, 200},
		{"an IPv6 address and a port", "bob@[::1]:5060", "bob@x", "secret", 0, 200},
		{"a number as a SIP URI", "+15550142@x;user=phone", "+15550142", "secret", 0, 200},
		{"a number at a node's address", "+15550142@127.0.0.1", "+15550142", "secret", 0, 200},
		{"a number in another domain", "+15550142@y", "+15550142", "secret", 0, 403},
		{"another's name at a node's address", "bob@127.0.0.1", "+100", "secret", 0, 403},
		{"a wrong password", "+100@ims", "+100", "guess", 0, 403},
		{"another user's credentials", "+100@ims", "bob", "secret", 0, 403},
		{"an unknown user", "who@x", "who", "secret", 0, 403},
		{"a disabled user", "old@x", "old", "secret", 0, 403},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newHarness(t)
			identity := []string{"From: <sip:" + c.from + ">;tag=a", "To: <sip:" + c.from + ">", mcpttContact}
			challenge := b.put(b.Compose("REGISTER sip:x", "", identity...))
			require.Equal(t, 401, challenge.StatusCode)
			signed := b.sign(challenge, c.algorithm, client.Options{Method: wire.REGISTER, URI: "sip:x", Username: c.username, Password: c.password})
			require.Equal(t, c.status, b.put(b.Compose("REGISTER sip:x", "", append(identity, signed)...)).StatusCode)
			require.Equal(t, c.status == 200, b.writes > 0)
		})
	}
}

const mcpttContact = "Contact: <sip:ann@127.0.0.7>;+g.3gpp.mcptt"

func TestWhichAlgorithmsAChallengeOffers(t *testing.T) {
	const register = "REGISTER sip:x"
	onlySHA256 := strings.Replace(system, "password: secret", "password_digest: "+strings.Repeat("a", 64), 1)
	for name, c := range map[string]struct{ system, start, header, want string }{
		"a plain phone":              {system, register, "User-Agent: any", "MD5"},
		"a plain phone's call":       {system, "INVITE sip:bob@x", "User-Agent: any", "MD5"},
		"an MCPTT client":            {system, register, mcpttContact, "MD5 SHA-256"},
		"a request to the service":   {system, "MESSAGE sip:mcptt@x", "User-Agent: baresip", "MD5 SHA-256"},
		"a client that has named it": {system, register, `Authorization: Digest realm="x", algorithm=SHA-256`, "MD5 SHA-256"},
		"a user with no MD5 digest":  {onlySHA256, register, "User-Agent: any", "MD5 SHA-256"},
		"both by the settings":       {system + "settings: {digest_algorithms: [SHA-256, MD5]}", register, "User-Agent: any", "SHA-256 MD5"},
		"one by the settings":        {system + "settings: {digest_algorithms: MD5}", register, mcpttContact, "MD5"},
	} {
		b := newHarness(t)
		b.provisionAnew(c.system)
		res := b.put(b.Compose(c.start, "", c.header))
		var offered []string
		for _, challenge := range append(values(res, "WWW-Authenticate"), values(res, "Proxy-Authenticate")...) {
			_, algorithm, _ := strings.Cut(challenge, "algorithm=")
			offered = append(offered, algorithm)
		}
		require.Equal(t, c.want, strings.Join(offered, " "), name)
	}
}

func TestARefusedDigestNamesItsCause(t *testing.T) {
	for name, c := range map[string]struct {
		settings string
		change   func(*client.Challenge)
		cause    string
	}{
		"SHA-256 unasked": {"", func(c *client.Challenge) { c.Algorithm = "SHA-256" }, ""},
		"no algorithm":    {"", func(c *client.Challenge) { c.Algorithm = "" }, ""},
		"no qop":          {"", func(c *client.Challenge) { c.QOP = nil }, "must have qop=auth"},
		"SHA-512":         {"", func(c *client.Challenge) { c.Algorithm = "SHA-512" }, "algorithm must be MD5 or SHA-256"},
		"a downgrade":     {"settings: {digest_algorithms: SHA-256}", func(c *client.Challenge) { c.Algorithm = "MD5" }, "must be SHA-256"},
	} {
		b := newHarness(t)
		b.provisionAnew(system + c.settings)
		for range digest.MaxFailures + 1 { // None of these is a wrong password, so none leads to a lock-out.
			challenge, err := client.ParseChallenge(values(b.put(b.Compose("REGISTER sip:x", "")), "WWW-Authenticate")[0])
			require.NoError(t, err)
			c.change(challenge)
			credentials, err := client.Digest(challenge, ann(wire.REGISTER))
			require.NoError(t, err)
			res := b.put(b.Compose("REGISTER sip:x", "", "Authorization: "+credentials.String()))
			require.Equal(t, c.cause == "", res.StatusCode == 200, name)
			require.Contains(t, fmt.Sprint(values(res, "Warning")), c.cause, name)
		}
	}
}

func TestAPhoneThatKnowsOnlyAnAddressIsItsUserThroughout(t *testing.T) {
	b := newHarness(t)
	b.flow.Connection = 1
	from, to := "From: <sip:bob@127.0.0.1>;tag=a", "To: <sip:bob@127.0.0.1>"
	login := client.Options{Method: wire.REGISTER, URI: "sip:127.0.0.1", Username: "bob", Password: "secret"}
	signed := b.sign(b.put(b.Compose("REGISTER sip:127.0.0.1", "", from, to)), 0, login)
	require.Equal(t, 200, b.put(b.Compose("REGISTER sip:127.0.0.1", "", from, to, signed)).StatusCode)
	require.Len(t, b.bindings("sip:bob@x"), 1)
	require.Nil(t, b.put(b.Compose("INVITE sip:ann@127.0.0.1", "", from)))
	require.Equal(t, "sip:bob@x", b.lastForwarded().User)
	require.Nil(t, b.put(b.Compose("BYE sip:s", "", from, "To: <sip:a@b>;tag="+model.FormatID(1))))
	require.Equal(t, "sip:bob@x", b.lastForwarded().Registrant)
}

func TestANonceIsGoodOnEveryNodeOnceForEachCount(t *testing.T) {
	challenge := newHarness(t).put(newHarness(t).Compose("INVITE sip:mcptt@x", ""))
	require.Equal(t, 407, challenge.StatusCode)
	b, options := newHarness(t), ann(wire.INVITE)
	first := b.sign(challenge, 0, options)
	request := b.Compose("INVITE sip:mcptt@x", "", first)
	require.Nil(t, b.put(request))
	require.Nil(t, b.put(request), "a retransmission")
	require.Contains(t, values(b.put(b.Compose("INVITE sip:mcptt@x", "", first)), "Proxy-Authenticate")[0], "stale=true", "a replay")

	options.Count = 2
	second := b.Compose("INVITE sip:mcptt@x", "", b.sign(challenge, 0, options))
	b.flow.Remote = "127.0.0.8:4000"
	require.Equal(t, 407, b.put(second).StatusCode, "another host")
	b.flow.Remote = "127.0.0.7:4000"
	require.Nil(t, b.put(second))
}

func TestARegisteredConnectionNeedsNoCredentials(t *testing.T) {
	b := newHarness(t)
	b.flow.Connection = 1
	require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
	require.Nil(t, b.put(b.Compose("INVITE sip:mcptt@x", "")))
	require.Equal(t, 407, b.put(b.Compose("INVITE sip:mcptt@x", "", "From: <sip:bob@x>;tag=b")).StatusCode)
	b.flow.Connection = 2
	require.Equal(t, 407, b.put(b.Compose("INVITE sip:mcptt@x", "")).StatusCode)
}

func TestAConnectionIsTrustedOnlyWhileItsPasswordHolds(t *testing.T) {
	for name, c := range map[string]struct {
		old, now string
		trusted  bool
	}{
		"a new password":                       {"password: secret, role", "password: other, role", false},
		"no password":                          {"password: secret, role", "role", false},
		"disabled":                             {"role: crew}", "role: crew, disabled: true}", false},
		"a new identity":                       {"+100@ims", "+200@ims", false},
		"deleted":                              {"sip:ann@x", "sip:amy@x", false},
		"only a new name":                      {"role: crew}", "role: crew, name: Ann}", true},
		"a user name that is no longer unique": {`{id: "sip:old@x",`, `{id: "sip:old@x", public_identity: "sip:+100@other",`, true},
	} {
		t.Run(name, func(t *testing.T) {
			b := newHarness(t)
			b.flow.Connection = 1
			require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
			b.provisionAnew(strings.ReplaceAll(system, c.old, c.now))
			for _, method := range []string{wire.INVITE, wire.MESSAGE, wire.SUBSCRIBE, wire.PUBLISH, wire.REFER} {
				res := b.put(b.Compose(method+" sip:mcptt@x", ""))
				require.Equal(t, c.trusted, res == nil || res.StatusCode != 407, method)
			}
			require.Nil(t, b.put(b.Compose("BYE sip:s", "", "To: <sip:a@b>;tag="+model.FormatID(1))))
			require.Equal(t, c.trusted, b.lastForwarded().Registrant != "", "in a dialog")
		})
	}
}

func TestRegisteringWithTheNewPasswordRestoresTheTrust(t *testing.T) {
	b := newHarness(t)
	b.flow.Connection = 1
	require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
	b.provisionAnew(strings.ReplaceAll(system, "secret", "other"))
	login := ann(wire.REGISTER)
	login.Password = "other"
	signed := b.sign(b.put(b.Compose("REGISTER sip:x", "")), 0, login)
	require.Equal(t, 200, b.put(b.Compose("REGISTER sip:x", "", signed)).StatusCode)
	require.Nil(t, b.put(b.Compose("INVITE sip:mcptt@x", "")))
}

func (b *harness) provisionAnew(file string) {
	_, _, err := b.directory.Update(b.t.Context(), directory.Update{
		Edit:     provision.File("system", []byte(file), nil, true),
		Progress: func(string) {},
	})
	require.NoError(b.t, err)
}

func TestAClientCannotClaimAnOrganization(t *testing.T) {
	b := newHarness(t)
	b.cfg.Version = func() int { return 2 }
	claim := strings.Replace(chatInfo, "</mcptt-Params>", "<mc-org>Police</mc-org></mcptt-Params>", 1)
	require.Nil(t, b.ask("MESSAGE sip:mcptt@x", claim, infoType))
	require.Empty(t, b.lastForwarded().Body.Info.Organization)
}

func TestOnlyATrustedCoreMayAssertAnIdentity(t *testing.T) {
	b := newHarness(t)
	asserting := func(who string) string {
		return b.Compose("INVITE sip:mcptt@x", "", "P-Asserted-Identity: <tel:+9>, <sip:"+who+">")
	}
	require.Equal(t, 407, b.put(asserting("bob@x")).StatusCode)
	b.flow.Remote = "127.0.5.1:5060"
	require.Nil(t, b.put(asserting("bob@x")))
	require.Equal(t, "sip:bob@x", b.lastForwarded().User)
	res := b.put(asserting("who@x"))
	require.Equal(t, 404, res.StatusCode)
	require.Equal(t, []string{`399 x "141 user unknown to the participating function"`}, values(res, "Warning"))
}

func TestWrongPasswordsLockOutOnlyThatSourceAndIdentity(t *testing.T) {
	b := newHarness(t)
	login := func(remote, user, password string) string {
		b.flow.Remote = remote
		identity := []string{"From: <sip:" + user + ">;tag=a", "To: <sip:" + user + ">"}
		res := b.put(b.Compose("REGISTER sip:x", "", identity...))
		if res.StatusCode == 401 {
			options := client.Options{Method: wire.REGISTER, URI: "sip:x", Username: user, Password: password}
			signed := b.Compose("REGISTER sip:x", "", append(identity, b.sign(res, 0, options))...)
			b.put(signed) // Its retransmission must not count.
			res = b.put(signed)
		}
		return fmt.Sprint(res.StatusCode, values(res, "Warning"))
	}
	const nat, core = "127.0.0.7:4000", "127.0.5.1:5060"
	for range digest.MaxFailures - 1 {
		require.Contains(t, login(nat, "bob@x", "guess"), "wrong user name or password")
	}
	require.Equal(t, "200 []", login(nat, "bob@x", "secret"))
	login(nat, "bob@x", "guess")
	require.Contains(t, login("127.0.0.7:4001", "bob@x", "secret"), "locked out")
	require.Equal(t, "200 []", login("127.0.0.8:4000", "bob@x", "secret"), "the user elsewhere")
	require.Equal(t, "200 []", login(nat, "+100@ims", "secret"), "another behind that NAT")
	for range 2 * digest.MaxFailures {
		login(core, "bob@x", "guess")
	}
	require.Equal(t, "200 []", login(core, "bob@x", "secret"))
}

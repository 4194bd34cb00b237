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
		{"a wrong password", "+100@ims", "+100", "guess", 0, 403},
		{"another user's credentials", "+100@ims", "bob", "secret", 0, 403},
		{"an unknown user", "who@x", "who", "secret", 0, 403},
		{"a disabled user", "old@x", "old", "secret", 0, 403},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newHarness(t)
			identity := []string{"From: <sip:" + c.from + ">;tag=a", "To: <sip:" + c.from + ">"}
			challenge := b.put(b.Compose("REGISTER sip:x", "", identity...))
			require.Equal(t, 401, challenge.StatusCode)
			signed := b.sign(challenge, c.algorithm, client.Options{Method: wire.REGISTER, URI: "sip:x", Username: c.username, Password: c.password})
			require.Equal(t, c.status, b.put(b.Compose("REGISTER sip:x", "", append(identity, signed)...)).StatusCode)
			require.Equal(t, c.status == 200, b.writes > 0)
		})
	}
}

func TestBaresipIsOfferedOnlyMD5(t *testing.T) {
	for agent, offers := range map[string]int{"baresip v1.0.0 (x86_64/linux)": 1, "Linphone/5.2": 2} {
		b := newHarness(t)
		challenges := b.put(b.Compose("REGISTER sip:x", "", "User-Agent: "+agent)).GetHeaders("WWW-Authenticate")
		require.Len(t, challenges, offers, agent)
		require.Contains(t, challenges[0].Value(), "algorithm=MD5")
	}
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
		Edit: func(*model.Provisioning) (*model.Provisioning, []string, error) {
			return provision.Parse("system", []byte(file))
		},
		Progress: func(string) {},
	})
	require.NoError(b.t, err)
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

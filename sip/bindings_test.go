package sip

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func (b *harness) atVersion(version int) { b.cfg.Version = func() int { return version } }

func TestADeviceKeepsAFlowForEachRegID(t *testing.T) {
	for version, want := range map[int]int{1: 1, 2: 2} {
		b := newHarness(t)
		b.atVersion(version)
		for i, id := range []int{1, 2, 1} {
			b.flow = &model.Flow{Edge: "n1", Remote: fmt.Sprint("127.0.0.7:400", i)}
			contact := fmt.Sprintf(`Contact: <sip:a@h>;+sip.instance="<urn:a>";reg-id=%d`, id)
			require.Equal(t, 200, b.ask("REGISTER sip:x", "", "Supported: outbound", contact).StatusCode)
		}
		bindings := b.bindings("sip:ann@x")
		require.Len(t, bindings, want)
		require.Equal(t, "127.0.0.7:4002", bindings[0].Flow.Remote)
	}
}

func TestAClientBehindNATIsAskedToRegisterSooner(t *testing.T) {
	b := newHarness(t)
	b.cfg.NATExpires = 2 * time.Minute
	granted := func(contact string) string {
		return values(b.ask("REGISTER sip:x", "", "Contact: "+contact), "Contact")[0]
	}

	require.Contains(t, granted("<sip:a@127.0.0.7:5062>"), ";expires=3600")
	require.Contains(t, granted("<sip:a@10.0.0.1>"), ";expires=120")
	require.Greater(t, b.bindings("sip:ann@x")[0].ExpiresAt, time.Now().Add(59*time.Minute).UnixMilli(), "in case it does not read that")
	b.flow.Floating = "127.0.0.50"
	require.Contains(t, granted("<sip:a@10.0.0.1>"), ";expires=3600", "another node would serve it")
	b.flow.Connection = 1
	require.Contains(t, granted("<sip:a@10.0.0.1>"), ";expires=120", "but not on its connection")
}

func TestACoresRegistrationLastsAsItAsksAndUntilItsLastDeviceLeaves(t *testing.T) {
	b := newHarness(t)
	b.atVersion(2)
	b.flow.Remote = "127.0.5.1:5060"
	third := func(device, expires string) []string {
		enclosed := ""
		if device != "" {
			enclosed = b.Framed("REGISTER sip:ims", "", "Contact: <sip:"+device+"@10.0.0.1>")
		}
		return values(b.put(b.Compose("REGISTER sip:as.example", enclosed, "Expires: "+expires,
			"From: <sip:scscf.ims>;tag=s", "To: <sip:+100@ims>", "Contact: <sip:scscf.ims:6060>", "Content-Type: message/sip")), "Contact")
	}
	require.Equal(t, []string{"<sip:scscf.ims:6060>;expires=600000"}, third("handset", "600000"))
	third("tablet", "60")
	third("tablet", "0")
	require.Greater(t, b.bindings("sip:ann@x")[0].ExpiresAt, time.Now().Add(6*24*time.Hour).UnixMilli())
	third("handset", "0")
	require.Empty(t, b.bindings("sip:ann@x"))

	third("handset", "600")
	third("", "0")
	require.Empty(t, b.bindings("sip:ann@x"), "the core can end them all")
}

func TestNobodyPublishesForAnother(t *testing.T) {
	b := newHarness(t)
	publish := func(entity, element string) int {
		pidf := `<presence xmlns:a="urn:3gpp:ns:mcpttPresInfo:1.0" xmlns:f="urn:3gpp:ns:mcpttPresInfoFA:1.0" entity="` + entity + `">` +
			`<tuple id="c"><status>` + element + `</status></tuple></presence>`
		return b.ask("PUBLISH sip:mcptt@x", pidf, "Event: presence", "Content-Type: application/pidf+xml", "Expires: 4294967295").StatusCode
	}
	require.Equal(t, 200, publish("sip:+100@ims", `<a:affiliation group="sip:chat@x"/>`))
	require.Equal(t, 403, publish("sip:bob@x", `<a:affiliation group="sip:other@x"/>`))
	require.Equal(t, 403, publish("sip:bob@x", `<f:functionalAlias functionalAliasID="sip:driver@x"/>`))
	require.Equal(t, []string{"sip:chat@x"}, b.directory.Affiliation("sip:ann@x").Groups)
	require.Nil(t, b.directory.Affiliation("sip:bob@x"))
}

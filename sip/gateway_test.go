package sip

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
)

const withGateways = `
domain: x
gateways:
  - {name: pstn, addresses: [127.0.6.1], prefixes: +}
  - {name: pbx, addresses: ["127.0.6.1:5080", "tcp://127.0.6.2"]}
users:
  - {id: "sip:ann@x", public_identity: "sip:+100@ims", password: secret}
  - {id: "sip:bob@x", phone_number: +15550101, phone_callers: [+4420*, +15550199]}
  - {id: "sip:cat@x", public_identity: "tel:+15550142", phone_number: +15550102}
  - {id: "tel:+15550143"}
groups:
  - {id: "sip:chat@x", phone_number: +15550103, phone_callers: anyone}
`

func newGatewayHarness(t *testing.T, remote string) *harness {
	b := newHarness(t)
	b.provisionAnew(withGateways)
	b.flow.Remote = remote
	return b
}

func from(user string) string { return "From: <sip:" + user + "@carrier.example>;tag=a" }

func TestWhomAGatewayCanCall(t *testing.T) {
	const asserted = "P-Asserted-Identity: <tel:+15550199>"
	for _, c := range []struct {
		target  string
		headers []string
		want    string
	}{
		{"sip:+15550101@127.0.0.1;user=phone", []string{from("+15550199")}, "tel:+15550199 calls sip:bob@x"},
		{"tel:+1-555-0101", []string{from("+442079460000")}, "tel:+442079460000 calls sip:bob@x"},
		{"sip:+15550101@x", []string{from("+1666"), asserted}, "tel:+15550199 calls sip:bob@x"},
		{"sip:+15550101@x", []string{from("+15550199"), "Privacy: id;critical"}, model.Anonymous + " calls sip:bob@x"},
		{"sip:+15550101@x", []string{from("Anonymous"), asserted}, model.Anonymous + " calls sip:bob@x"},
		{"sip:+15550103@x", []string{from("unknown")}, model.Anonymous + " calls sip:chat@x"},
		{"sip:+15550103@x", []string{from("+15550142")}, "tel:+15550142 calls sip:chat@x"},
		{"sip:+15550103@x", []string{from("+15550143")}, model.Anonymous + " calls sip:chat@x"},
		{"sip:+15550103@x", []string{"P-Asserted-Identity: <sip:bob@x>", "From: <sip:bob@x>;tag=a"}, model.Anonymous + " calls sip:chat@x"},
		{"sip:+15550101@x", []string{from("+155501990")}, "403 the caller is not among the phone_callers"},
		{"sip:+15550101@x", []string{from("anonymous")}, "403 the caller has no number with a plus sign"},
		{"sip:+15550102@x", []string{from("+15550199")}, "403 the caller is not among the phone_callers"},
		{"sip:+15550142@x", []string{from("+15550199")}, "404 no user or group has the number"},
		{"tel:+442079460000", []string{from("+15550199")}, "404 no user or group has the number"},
		{"sip:bob@x", []string{from("+15550199")}, "404 the Request-URI has no international number"},
		{"sip:mcptt@x", []string{from("+15550199")}, "404 the Request-URI has no international number"},
	} {
		b := newGatewayHarness(t, "127.0.6.1:5060")
		res := b.put(b.Compose("INVITE "+c.target, siptest.SDP, append(c.headers, siptest.SDPType)...))
		if res != nil {
			require.Contains(t, fmt.Sprint(res.StatusCode, " ", strings.TrimPrefix(values(res, "Warning")[0], `399 x "`)), c.want)
			continue
		}
		msg := b.lastForwarded()
		require.Equal(t, c.want, msg.User+" calls "+msg.Group+strings.Join(msg.Body.Recipients.GetUris(), ""))
		require.True(t, msg.Plain)
	}
}

func TestAGatewayIsKnownByItsAddress(t *testing.T) {
	for _, c := range []struct {
		flow *model.Flow
		want string
	}{
		{&model.Flow{Remote: "127.0.6.1:5060"}, "pstn"},
		{&model.Flow{Remote: "127.0.6.1:5080"}, "pbx"},
		{&model.Flow{Remote: "127.0.6.2:40000", Connection: 1}, "pbx"},
		{&model.Flow{Remote: "127.0.6.2:40000", Connection: 1, Tls: true}, ""},
		{&model.Flow{Remote: "127.0.6.3:5060"}, ""},
	} {
		b := newGatewayHarness(t, "")
		require.Equal(t, c.want, b.gatewayHosts.Identify(b.directory.System(), c.flow), c.flow)
	}
}

func TestAGatewayCanRaiseAndClaimNothing(t *testing.T) {
	b := newGatewayHarness(t, "127.0.6.1:5060")
	b.cfg.Version = func() int { return 2 }
	inDialog := "To: <sip:a@b>;tag=" + model.FormatID(1)
	emergency := besideSDP(infoType, "<mcpttinfo><mcptt-Params><emergency-ind>true</emergency-ind></mcptt-Params></mcpttinfo>")
	for _, to := range []string{"To: <tel:+15550103>", inDialog} {
		require.Nil(t, b.put(b.Compose("INVITE tel:+15550103", emergency, multipartType, to,
			"Resource-Priority: mcpttp.15", "Priv-Answer-Mode: Auto")))
		msg := b.lastForwarded()
		require.True(t, msg.Body.EqualVT(&model.Body{Media: msg.Body.Media}))
		require.Equal(t, []any{model.Normal, model.Commencement_UNSTATED, false}, []any{msg.GetPriority(), msg.Commencement, msg.Urgent})
	}
	b.forwarded = nil
	for _, method := range []string{"REGISTER", "PUBLISH", "SUBSCRIBE", "MESSAGE", "REFER"} {
		require.Equal(t, 403, b.put(b.Compose(method+" sip:mcptt@x", emergency, multipartType, inDialog)).StatusCode, method)
	}
	require.Empty(t, b.forwarded)
}

func TestWhereADialledNumberLeads(t *testing.T) {
	b := newGatewayHarness(t, "127.0.0.7:4000")
	for target, want := range map[string]string{
		"tel:+442079460000":              "tel:+442079460000",
		"sip:+442079460000@x":            "tel:+442079460000",
		"sip:+442079460000@x;user=phone": "tel:+442079460000",
		"sip:+15550101@x":                "sip:bob@x",
		"tel:+15550142":                  "sip:cat@x",
		"sip:+15550143@x":                "tel:+15550143",
		"tel:+15550103":                  "sip:chat@x",
	} {
		list := `<resource-lists><list><entry uri="` + target + `"/></list></resource-lists>`
		for start, content := range map[string]string{
			"INVITE " + target:   besideSDP("Content-Type: text/plain", "from a plain phone"),
			"INVITE sip:mcptt@x": besideSDP("Content-Type: application/resource-lists+xml", list),
		} {
			require.Nil(t, b.ask(start, content, multipartType), start)
			msg := b.lastForwarded()
			require.Contains(t, append(msg.Body.Recipients.GetUris(), msg.Group), want, start)
		}
	}
}

package dialog

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

func (f *fixture) dial(transport, caller string, anonymous bool) string {
	address := &model.GatewayAddress{Transport: transport, HostPort: "127.0.6.1:5060"}
	route := &call.GatewayRoute{Gateway: &model.Gateway{Name: "pstn"}, Address: address, Caller: caller, Callee: "+15550199"}
	invitation := content(model.Emergency.Enum())
	invitation.Anonymous, invitation.Body.Info = anonymous, &model.Info{CallingUser: "sip:ann@x"}
	f.leg = f.NewID(0)
	return f.do(call.Invite{Leg: f.leg, User: "tel:+15550199", Gateway: route, Content: invitation})[0]
}

func TestAGatewayGetsOnlySDPAndNumbers(t *testing.T) {
	const number = "<sip:+15550100@x;user=phone>"
	for _, c := range []struct {
		caller                  string
		anonymous               bool
		from, asserted, privacy string
	}{
		{"+15550100", false, number, number, ""},
		{"+15550100", true, "<" + model.Anonymous + ">", number, "id"},
		{"", false, "<" + model.Anonymous + ">", "", ""},
	} {
		f := newFixture(t)
		invite := f.dial("UDP", c.caller, c.anonymous)
		header := func(name string) string { return wire.OwnHeader([]byte(invite), name) }
		require.Contains(t, invite, "INVITE sip:+15550199@127.0.6.1:5060;user=phone SIP/2.0")
		require.Equal(t, []string{c.from + ";tag=" + model.FormatID(f.leg), c.asserted, c.privacy, "application/sdp"},
			[]string{header("From"), header("P-Asserted-Identity"), header("Privacy"), header("Content-Type")})

		f.answer(invite, 200, "g", nil)
		bye := f.do(call.Release{Leg: f.leg, Info: &model.Info{ReleaseReason: "administrator-action"}})[0]
		require.NotRegexp(t, "(?i)mcptt|ann", invite+bye)
	}
}

func TestAnyNodeStandsInOnAGatewaysConnection(t *testing.T) {
	for _, transport := range []string{"TCP", "TLS"} {
		f := newFixture(t)
		f.dead = true
		dead := &model.Flow{Edge: "n2", Gateway: "pstn", Remote: "127.0.6.1:40000", Connection: 7, Tls: transport == "TLS"}
		standIn := usableFlow(f, dead)
		require.Equal(t, []string{"n1", "pstn", transport}, []string{standIn.Edge, standIn.Gateway, standIn.Transport()})
	}
}

func TestOnlyItsGatewayCanSpeakInATelephonesDialog(t *testing.T) {
	f := newFixture(t)
	f.dial("TLS", "", false)
	for flow, disowned := range map[*model.Flow]bool{
		{Gateway: "pstn", Remote: "127.0.6.2:1", Connection: 1, Tls: true}: false,
		{Gateway: "pstn", Remote: "127.0.6.1:5060"}:                        true,
		{Gateway: "pbx", Remote: "127.0.6.1:1", Connection: 1, Tls: true}:  true,
		{Remote: "127.0.6.1:5060", Connection: 1, Tls: true}:               true,
	} {
		bye := &model.Message{Method: wire.BYE, Leg: f.leg, CallId: f.dialogs[f.leg].CallId, Flow: flow, Trust: model.Trust_KNOWN_FLOW}
		require.Equal(t, disowned, f.Disowns(bye), flow)
	}
}

func TestARefusalGivesAGatewayNoBody(t *testing.T) {
	f := newFixture(t)
	r, err := wire.Parse([]byte(f.Compose("INVITE tel:+1", siptest.SDP, siptest.SDPType)), &model.Flow{Gateway: "pstn", Remote: "127.0.6.1:1"})
	require.Nil(t, err)
	f.Receive(r.Message, f.now)
	f.sent()
	callees := &model.Content{Verbatim: &model.Part{ContentType: "text/plain", Content: []byte("sip:ann@x")}}
	refusal := f.do(call.Refuse{Leg: f.events[0].(call.Requested).Leg, Status: 486, Content: callees})[0]
	require.Contains(t, refusal, "Content-Length: 0")
}

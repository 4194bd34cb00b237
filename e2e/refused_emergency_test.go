package e2e

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func isEmergency(info *model.Info) bool { return info.Emergency == model.True }

func TestAnEmergencyIsToldAlthoughItsCallIsRefused(t *testing.T) {
	const withFaultySDP = "--b\r\nContent-Type: application/sdp\r\n\r\nnonsense\r\n--b\r\n" +
		"Content-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo><mcptt-Params><session-type>chat</session-type>" +
		"<mcptt-request-uri>sip:fire@holdfast.test</mcptt-request-uri><emergency-ind>true</emergency-ind><alert-ind>true</alert-ind>" +
		"</mcptt-Params></mcpttinfo>\r\n--b--\r\n"
	for name, c := range map[string]struct {
		radio  radioOption
		option radio.Option
		status int
	}{
		"for its codec": {func(c *radio.Config) { c.Codec = radio.Codec{Name: "EVS", ClockRate: 16000, PayloadType: 96} }, radio.Alert(), 488},
		"for its SDP":   {queueing, radio.WithBody("multipart/mixed;boundary=b", withFaultySDP), 400},
	} {
		t.Run(name, func(t *testing.T) {
			tc := start(t, 3)
			tc.awaitVersion2()
			member := tc.register(bob, tc.Nodes[1])
			tc.must(member.Affiliate(tc.ctx, fire))

			_, err := tc.register(ann, tc.Nodes[0], c.radio).Join(tc.ctx, fire, radio.Emergency(), c.option)
			tc.refusal(err, c.status)

			told := member.awaitMessage(isEmergency)
			assert.Equal(t, []any{ann, model.True}, []any{told.CallingUser, told.Alert})
			assert.Equal(t, []string{ann}, tc.group(tc.Nodes[2], fire).EmergencyUsers)
		})
	}
}

func TestAnEmergencyWithoutTheRightIsRecordedAsAnEmergency(t *testing.T) {
	guest := testbed.ID("guest")
	tc := start(t, 1, func(c *testbed.Config) {
		c.System.Roles["guest"] = testbed.Role{Allow: []string{"private-call"}}
		c.System.Users = append(c.System.Users, testbed.NewUser("guest", "guest"))
		c.System.Groups[0].Members = c.System.UserIDs()
	})
	tc.awaitVersion2()
	n := tc.Nodes[0]

	_, err := tc.register(guest, n).Join(tc.ctx, fire, radio.Emergency())
	tc.refusal(err, 403)

	assert.False(t, tc.group(n, fire).Emergency)
	tc.awaitCount(n, 1, "holdfast_audit_events_total", "emergency-refused")
	tc.eventually(func() error { return mentions(n.Log(), `level=WARN msg="emergency refused"`) })
	trail, err := n.Get(tc.ctx, "/v1/audit?kind=emergency-refused", tc.Token)
	tc.must(err)
	assert.Equal(t, 1, strings.Count(string(trail), guest), "%s", trail)
	assert.Contains(t, string(trail), fire)
	assert.Contains(t, string(trail), "lacks the right")
}

func TestACancellationByMessageGetsItsReceipt(t *testing.T) {
	tc := start(t, 1)
	tc.register(ann, tc.Nodes[0]).join(fire, radio.Emergency())
	control := tc.register(dispatcher, tc.Nodes[0])

	tc.must(control.SendMessage(tc.ctx, fire, radio.CancelEmergency()))

	receipt := control.awaitMessage(func(info *model.Info) bool { return info.EmergencyReceived == model.True })
	assert.Equal(t, model.False, receipt.Emergency)
}

func (tc *testCluster) awaitVersion2() {
	for _, n := range tc.Nodes {
		tc.awaitCount(n, 2, "holdfast_cluster_version")
	}
}

package e2e

import (
	"errors"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// withRemoteControl gives the dispatcher the rights that "all" leaves out.
func withRemoteControl(c *testbed.Config) {
	c.System.Roles[testbed.Dispatcher] = testbed.Role{Allow: []string{"all", "remote-call", "remote-affiliation"}, FloorPriority: 220}
}

// terminalRadio is a run of holdfast radio, whose commands the test types.
type terminalRadio struct {
	command
	tc   *testCluster
	keys io.Writer
}

func (tc *testCluster) terminalRadio(user string, n *testbed.Node) terminalRadio {
	tc.t.Helper()
	cmd := exec.Command(program, "radio", strings.TrimPrefix(user, "sip:"), "--sip", n.SIP.String())
	cmd.Env = []string{"HOLDFAST_PASSWORD=" + testbed.Password(user)}
	keys, err := cmd.StdinPipe()
	tc.must(err)
	r := terminalRadio{tc.run("", cmd), tc, keys}
	r.shows("registered " + user)
	return r
}

func (r terminalRadio) enter(line string) {
	r.tc.t.Helper()
	_, err := io.WriteString(r.keys, line+"\n")
	r.tc.must(err)
}

func (r terminalRadio) shows(texts ...string) {
	r.tc.t.Helper()
	r.tc.eventually(func() error { return mentions(r.output(), texts...) })
}

func TestOneTerminalRadioControlsAnotherThroughANodesDeath(t *testing.T) {
	tc := startAtVersion2(t, 3, withRemoteControl)
	n := tc.Nodes[0]
	desk, crew := tc.terminalRadio(dispatcher, n), tc.terminalRadio(ann, n)
	callee := tc.register(bob, n, pcmu, autoAnswer)
	desk.enter("remote-follow ann harbour")
	desk.shows("group-selection-change-request: success")
	assert.Equal(t, []string{ann}, tc.group(n, harbour).Affiliated)
	desk.enter("remote-join ann harbour")
	desk.shows("remotely-initiated-group-call-request: success")
	assert.Equal(t, []string{ann}, tc.session(n).Participants)

	tc.Nodes[1].Kill()
	desk.enter("remote-call ann bob")
	assert.Equal(t, ann, callee.awaitInvite().Invitation().Info().CallingUser)
	desk.shows("remotely-initiated-private-call-request: success")
	desk.enter("call-back ann")
	desk.enter("cancel-call-back ann")
	crew.shows(dispatcher+" asks you to call back", dispatcher+" no longer asks")
	desk.enter("text ann Go \x1b[2Jnow")
	crew.shows(`text from ` + dispatcher + `: "Go \x1b[2Jnow"`)
	desk.shows("to "+ann+": delivered", "to "+ann+": read")

	tc.operate(n, "remote", "private-call", "ann", "cat", "--from", "dispatcher", "--silent")
	desk.shows("remotely-initiated-private-call-request: fail")
	assert.Contains(t, tc.answer(n, 200, "GET /v1/audit?kind=remote-requested", ""), "without telling the user")
	assert.Contains(t, tc.answer(n, 403, "POST /v1/remote-requests", `{"from": "bob", "to": "ann", "kind": "group-call", "group": "harbour"}`),
		"157")
	tc.answer(n, 409, "POST /v1/remote-requests", `{"from": "bob", "to": "cat", "kind": "call-back"}`)
	tc.answer(n, 400, "POST /v1/remote-requests", `{"from": "bob", "to": "ann", "kind": "group-change"}`)
}

func TestADispatcherAffiliatesAnotherUser(t *testing.T) {
	tc := startAtVersion2(t, 1, withRemoteControl)
	n := tc.Nodes[0]
	a, b, desk := tc.affiliate(ann, harbour, n), tc.register(bob, n), tc.register(dispatcher, n)
	watch, err := a.WatchAffiliations(tc.ctx)
	tc.must(err)
	desksWatch, err := desk.WatchAnother(tc.ctx, ann)
	tc.must(err)
	awaitGroups := func(groups ...string) {
		t.Helper()
		for _, w := range []*radio.Subscription{watch, desksWatch} {
			_, err := w.Notifications.Await(tc.ctx, func(m radio.Message) bool { return sameSet(m.Body.Presence.GetListed(), groups...) })
			tc.must(err)
		}
	}
	_, err = b.WatchAnother(tc.ctx, ann)
	tc.refusal(err, 403)
	tc.refusal(b.AffiliateAnother(tc.ctx, ann, fire), 403)
	tc.refusal(desk.AffiliateAnother(tc.ctx, testbed.ID("nobody"), fire), 404)
	assert.Empty(t, tc.group(n, fire).Affiliated)

	tc.must(desk.AffiliateAnother(tc.ctx, ann, fire))
	awaitGroups(fire)
	assert.Equal(t, []string{ann}, tc.group(n, fire).Affiliated)
	tc.operate(n, "affiliate", "ann", "rescue")
	awaitGroups(fire, rescue)
	tc.operate(n, "affiliate", "ann", "fire", "--remove")
	awaitGroups(rescue)
	assert.Equal(t, []string{
		"remote-affiliation dispatcher", "remote-affiliation dispatcher", "remote-affiliation root", "remote-affiliation root",
	}, tc.auditLines(n, "kind=remote-affiliation&user=ann"))
}

func TestADispatcherRevokesTheFloorButNotThatOfAnEmergency(t *testing.T) {
	tc := startAtVersion2(t, 1)
	n := tc.Nodes[0]
	talker, desk, other := tc.register(ann, n).join(fire), tc.register(dispatcher, n).join(fire), tc.register(rookie, n).join(fire)
	call := tc.session(n).Identity
	assert.Contains(t, tc.refuses(tc.launch("", tc.commandArgs(n, "revoke-floor", call)...)), "nobody is talking")
	talker.request(floormsg.Granted)
	talker.sendTone(lowTone)
	other.awaitTalker(ann)
	desk.awaitTalker(ann)
	require.ErrorContains(t, other.RevokeFloor(tc.ctx), "the role lacks revoke-floor")

	revoked := make(chan error, 1)
	go func() { revoked <- desk.RevokeFloor(tc.ctx) }()
	assert.EqualValues(t, floormsg.RevokeByAnother, talker.awaitFloor(floormsg.Revoke).Cause)
	tc.must(errors.Join(talker.ReleaseFloor(tc.ctx), <-revoked))

	desk.request(floormsg.Granted)
	desk.sendTone(lowTone)
	tc.operate(n, "revoke-floor", call)
	desk.awaitFloor(floormsg.Revoke)
	other.modify(radio.Emergency())
	other.request(floormsg.Granted)
	other.sendTone(highTone)
	desk.awaitTalker(rookie)
	require.ErrorContains(t, desk.RevokeFloor(tc.ctx), "the talker is in an emergency")
	assert.Contains(t, tc.refuses(tc.launch("", tc.commandArgs(n, "revoke-floor", call)...)), "the talker is in an emergency")
	assert.Equal(t, []string{"floor-revoked dispatcher", "floor-revoked root"}, tc.auditLines(n, "kind=floor-revoked"))
}

func TestWhatIsNotServedIsRefusedByName(t *testing.T) {
	tc := start(t, 1)
	a, b := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[0], autoAnswer)
	for name, edit := range map[string]func(*model.Info){
		"ambient listening": func(i *model.Info) { i.SessionType = "ambient-listening" },
		"call transfer":     func(i *model.Info) { i.CallTransfer = model.True },
		"call forwarding":   func(i *model.Info) { i.CallForwarding = model.True },
	} {
		_, err := a.CallUser(tc.ctx, bob, radio.WithInfo(edit))
		assert.Equal(t, []string{"this system does not serve " + name}, tc.refusal(err, 501).Warnings())
	}
	assert.Empty(t, b.Calls.Drain())

	first, second := a.join(fire), b.join(fire)
	first.request(floormsg.Granted)
	request := floormsg.Message{Type: floormsg.Request, Has: floormsg.HasIndicator, Indicator: floormsg.IndicatorMultiTalker}
	tc.must(second.SendRaw(radio.FloorControl, request.Append(nil)))
	assert.Equal(t, "this system does not serve multi-talker", second.awaitFloor(floormsg.Deny).Phrase)
}

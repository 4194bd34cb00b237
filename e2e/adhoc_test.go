package e2e

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

// north returns the place that is so many kilometres from latitude 50.
func north(kilometres float64) *model.Position {
	return &model.Position{Latitude: 50 + kilometres/111.32, Longitude: 8}
}

func (tc *testCluster) registerAt(user string, edge *testbed.Node, at *model.Position, options ...radioOption) *device {
	d := tc.register(user, edge, append(options, autoAnswer)...)
	tc.must(d.ReportLocation(tc.ctx, at))
	return d
}

func TestATrainJoinsAnAreaEmergencyAfterItsNodeHasDied(t *testing.T) {
	tc := startAtVersion2(t, 3)
	victim := tc.leaderOfCallsBy(ann)
	edge := tc.Others(victim)[0]
	a, b, c := tc.registerAt(ann, edge, north(0)), tc.registerAt(bob, edge, north(4)), tc.registerAt(cat, edge, north(9), overTCP)

	driver := a.leg(a.CallAdHoc(tc.ctx, radio.Criteria("within:5000"), radio.Emergency(), radio.Saying(awkwardText)))
	near := b.awaitInvite()
	info := near.Invitation().Info()
	assert.Equal(t, []string{model.AdHoc, driver.GroupID(), ann, "within:5000"},
		[]string{info.SessionType, info.CallingGroup, info.CallingUser, info.Criteria})
	assert.Contains(t, info.AdditionalInformation, "Größe <b>&amp;")
	assert.Contains(t, near.Invitation().String(), "<adhoc-emergency-ind>true<")
	assert.Equal(t, radio.EmergencyPriority, near.Invitation().Header("Resource-Priority"))
	tc.awaitSession(edge, func(s testbed.Session) bool { return sameSet(s.Participants, ann, bob) })
	speech := driver.takeFloor()
	speech.reaches(near)

	victim.Kill()
	tc.must(c.ReportLocation(tc.ctx, north(3)))
	arrived := c.awaitInvite()
	arrived.awaitLevel(model.Emergency)
	speech.reaches(near, arrived)
	tc.must(b.ReportLocation(tc.ctx, north(6)))
	require.ErrorIs(t, near.awaitEnd(), radio.ErrReleased)
	assert.Regexp(t, driver.GroupID()+` .*EMERGENCY, call +within:5000 +2`, tc.operate(edge, "adhoc"))

	driver.modify(radio.Adding(bob), radio.Removing(cat))
	b.awaitInvite().awaitLevel(model.Emergency)
	require.ErrorIs(t, arrived.awaitEnd(), radio.ErrReleased)
	tc.operate(edge, "cancel", driver.GroupID())
	driver.awaitLevel(model.Normal)
	tc.operate(edge, "end", tc.session(edge).Identity)
	assert.Contains(t, tc.operate(edge, "adhoc"), "no ad hoc calls")
	assert.Equal(t, []string{"adhoc-created ann", "adhoc-entered cat", "adhoc-left bob", "adhoc-left cat", "adhoc-entered bob"},
		tc.auditLines(edge, "kind=adhoc-created,adhoc-entered,adhoc-left"))
	assert.Empty(t, tc.tshark(b.traffic(), "-Y", "sip && ("+faulty+")", "-V"))
}

func TestAnOperatorCallsAndAlertsACircleAndIsToldWhyNot(t *testing.T) {
	tc := startAtVersion2(t, 1)
	n := tc.Nodes[0]
	desk, b := tc.register(dispatcher, n, autoAnswer, pcmu), tc.registerAt(bob, n, north(1), pcmu)
	phone := tc.register(cat, n, plainPhone, pcmu, autoAnswer)
	for body, want := range map[string]string{
		`{"from": "rookie", "criteria": "circle:50/8/2000"}`:          "403 185",
		`{"from": "ann", "criteria": "within:2000"}`:                  "409 the caller's position is not known",
		`{"from": "ann", "criteria": "circle:50/8/5km"}`:              "409 a distance is a number of metres",
		`{"from": "ann", "criteria": "area:moon"}`:                    "409 there is no area named 'moon'",
		`{"from": "ann", "users": ["nobody"]}`:                        "404 there is no user sip:nobody@",
		`{"from": "ann", "at": "50,8"}`:                               "400 at cannot be that string",
		`{"from": "ann", "criteria": "area:moon", "emergency": true}`: "409 there is no area named 'moon'",
		`{"from": "ann"}`: "400 either users or criteria",
	} {
		status, _, answer := tc.fetch(tc.request(n, tc.Token, "POST /v1/adhoc/calls", body))
		assert.Equal(t, want[:3], fmt.Sprint(status), body)
		assert.Contains(t, answer, want[4:])
	}
	byCircle := []string{"--from", "dispatcher", "--criteria", "circle:50/8/2000,include:cat"}
	assert.Contains(t, tc.operate(n, append([]string{"adhoc", "call", "--dry-run"}, byCircle...)...), "it would have 3 members")
	assert.Contains(t, tc.operate(n, "adhoc", "alert", "--dry-run", "--from", "ann", "--criteria", "circle:8/50/2000"), "NOBODY but")
	assert.Empty(t, tc.auditLines(n, "kind=adhoc-created"))

	tc.operate(n, append([]string{"adhoc", "call"}, byCircle...)...)
	legs := []leg{desk.awaitInvite(), b.awaitInvite(), phone.awaitInvite()}
	tc.awaitSession(n, func(s testbed.Session) bool { return len(s.Participants) == 3 })
	legs[0].takeFloor().reaches(legs[1:]...)
	desk.send(radio.ShortData{Group: legs[0].GroupID(), Text: "to all here"})
	assert.Equal(t, "to all here", b.nextShortData().Text)
	assert.Contains(t, tc.complaint(n, "adhoc", "members", legs[0].GroupID(), "--remove", "dispatcher"), "cannot be removed")

	var alert api.AdHocGroup
	tc.must(json.Unmarshal([]byte(tc.operate(n, append([]string{"adhoc", "alert", "--json", "--text", "Gas"}, byCircle...)...)), &alert))
	told := b.awaitMessage(func(i *model.Info) bool { return i.Alert == model.True })
	assert.Equal(t, []string{alert.ID, dispatcher, "Gas"}, []string{told.CallingGroup, told.CallingUser, told.AdditionalInformation})
	assert.Equal(t, "Gas", tc.emergencies(n)[0].Text)
	tc.must(b.ReportLocation(tc.ctx, north(3)))
	b.awaitMessage(func(i *model.Info) bool { return i.Alert == model.False })
}

func TestTerminalRadiosMakeARailwayEmergency(t *testing.T) {
	tc := startAtVersion2(t, 1, withAliases(testbed.Alias{ID: testbed.ID("driver.7"), Users: []string{bob}}))
	a, b := tc.terminalRadio(ann, tc.Nodes[0]), tc.terminalRadio(bob, tc.Nodes[0])
	b.enter("at 50.01,8\nalias driver.7 driver.8")
	b.shows("holding sip:driver.7@", "NOT holding sip:driver.8@")
	a.enter("at 50,8\narea-alert within:5000,alias:driver.### Tree on the line\ncall-alerted")
	b.shows("ALERT in sip:adhoc-", `it says: "Tree on the line"`, "answered a call from "+ann)
	b.enter("text-group Stopping")
	a.shows(`"Stopping"`)
	a.enter("cancel-area-alert")
	b.shows("cancelled by " + ann)
	b.enter("alias none")
	b.shows("the call is over")
}

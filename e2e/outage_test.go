package e2e

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func (tc *testCluster) killAll() {
	for _, n := range tc.Nodes {
		n.Kill()
	}
}

func TestStateOutlivesTheWholeCluster(t *testing.T) {
	tc := start(t, 3)
	raiser, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], autoAnswer)
	tc.must(callee.Affiliate(tc.ctx, rescue))
	raiser.join(fire, radio.Emergency(), radio.Alert()).hangUp()

	tc.killAll()
	tc.restart(tc.Nodes...)

	for _, n := range tc.Nodes {
		status := tc.group(n, fire)
		assert.True(t, status.Emergency)
		assert.Equal(t, []string{ann}, status.EmergencyUsers)
		assert.Equal(t, []string{ann}, status.Alerts)
		assert.Equal(t, []string{bob}, tc.group(n, rescue).Affiliated)
	}
	// Neither has registered again.
	talkInTurn(raiser.leg(raiser.CallUser(tc.ctx, bob)), callee.awaitInvite())

	joiner := tc.register(cat, tc.Nodes[2]).join(fire)
	joiner.await("the emergency", func(s radio.State) bool {
		return s.Level == model.Emergency && s.Priority == radio.EmergencyPriority
	})
}

func TestCallOutlivesTheWholeCluster(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	tc.killAll()
	tc.restart(tc.Nodes...)
	leader := tc.leader()
	for _, l := range legs {
		l.await("the new leader", func(s radio.State) bool { return tc.owns(leader, s.Media) })
	}
	talkInTurn(legs...)
}

func TestTNG2KeepsItsFirstDeadlineThroughARestart(t *testing.T) {
	const timeout = 4 * time.Second
	slow, quick := testbed.ID("slow"), testbed.ID("quick")
	tc := start(t, 3,
		withGroup(testbed.Group{ID: slow, EmergencyTimeout: timeout}),
		withGroup(testbed.Group{ID: quick, EmergencyTimeout: time.Second}))
	raiser := tc.register(ann, tc.Nodes[0])
	raiser.join(slow, radio.Emergency(), radio.Alert()).hangUp()
	tc.killAll()
	time.Sleep(timeout) // The outage.
	tc.restart(tc.Nodes...)

	// A timer that had started afresh would outlast this shorter one.
	witness := tc.register(bob, tc.Nodes[1]).join(quick, radio.Emergency())
	witness.awaitLevel(model.Normal)
	status := tc.group(tc.Nodes[2], slow)
	assert.False(t, status.Emergency)
	assert.Equal(t, []string{ann}, status.Alerts, "an alert outlasts the emergency")
	raiser.awaitMessage(func(info *model.Info) bool { return info.CallingGroup == slow && info.Emergency == model.False })
}

func TestTNG2EndsTheEmergencyOnANewLeader(t *testing.T) {
	const timeout = 2 * time.Second
	brief := testbed.ID("brief")
	tc := start(t, 3, withGroup(testbed.Group{ID: brief, EmergencyTimeout: timeout}))
	l := tc.register(ann, tc.Nodes[0]).join(brief)
	victim := tc.leader()
	before := time.Now()
	l.modify(radio.Emergency())
	victim.Kill()

	l.await("the end of the emergency", func(s radio.State) bool {
		return s.Level == model.Normal && s.Priority == radio.NormalPriority
	})
	assert.Greater(t, time.Since(before), timeout*9/10, "a takeover does not cut it short")
	assert.False(t, tc.group(tc.Others(victim)[0], brief).Emergency)
}

func TestWithoutIsolatedOperationTheLastNodeKeepsItsVoiceAndRefusesNewCalls(t *testing.T) {
	tc := start(t, 3, withIsolation("off"))
	legs := tc.joinAtEachNode()
	survivor := tc.leader()
	latecomer := tc.register(dan, survivor)
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)

	for _, n := range tc.Others(survivor) {
		n.Kill()
	}
	var unready *testbed.HTTPError
	tc.eventually(func() error {
		if !errors.As(survivor.Ready(tc.ctx), &unready) {
			return errors.New("the survivor is ready")
		}
		return nil
	})
	assert.Equal(t, http.StatusServiceUnavailable, unready.Status)
	_, err := latecomer.Join(tc.ctx, fire)
	assert.NotEmpty(t, tc.refusal(err, 503).Header("Retry-After"))
	speech.reaches(legs[1:]...)
	t.Logf("the longest gap in the voice was %v", speech.longestGap(legs[1:]...))
	speech.stopAndRelease()
	talkInTurn(legs...)

	tc.restart(tc.Others(survivor)...)
	legs = append(legs, latecomer.join(fire))
	leader := tc.leader()
	for _, l := range legs {
		l.await("the leader", func(s radio.State) bool { return tc.owns(leader, s.Media) })
	}
	talkInTurn(legs...)
	require.ElementsMatch(t, []string{ann, bob, cat, dan}, tc.session(survivor).Participants)
}

func TestOneNodeAloneCarriesACallThroughItsOwnRestart(t *testing.T) {
	tc := start(t, 1)
	legs := tc.joinAtEachNode()
	talkInTurn(legs...)
	legs[0].modify(radio.Emergency())
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)

	require.NoError(t, tc.Nodes[0].Terminate(tc.ctx))
	tc.restart(tc.Nodes[0])
	speech.reaches(legs[1:]...)
	assert.True(t, tc.session(tc.Nodes[0]).Emergency)
}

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

func (w *world) killAll() {
	for _, n := range w.Nodes {
		n.Kill()
	}
}

func TestStateOutlivesTheWholeCluster(t *testing.T) {
	w := start(t, 3)
	raiser, callee := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1], autoAnswer)
	w.must(callee.Affiliate(w.ctx, rescue))
	raiser.join(fire, radio.Emergency(), radio.Alert()).hangUp()

	w.killAll()
	w.restart(w.Nodes...)

	for _, n := range w.Nodes {
		status := w.group(n, fire)
		assert.True(t, status.Emergency)
		assert.Equal(t, []string{ann}, status.EmergencyUsers)
		assert.Equal(t, []string{ann}, status.Alerts)
		assert.Equal(t, []string{bob}, w.group(n, rescue).Affiliated)
	}
	// Neither has registered again.
	converse(raiser.leg(raiser.CallUser(w.ctx, bob)), callee.invited())

	joiner := w.register(cat, w.Nodes[2]).join(fire)
	joiner.await("the emergency", func(s radio.State) bool {
		return s.Level == model.Emergency && s.Priority == radio.EmergencyPriority
	})
}

func TestCallOutlivesTheWholeCluster(t *testing.T) {
	w := start(t, 3)
	legs := w.gather()
	w.killAll()
	w.restart(w.Nodes...)
	leader := w.leader()
	for _, l := range legs {
		l.await("the new leader", func(s radio.State) bool { return w.owns(leader, s.Media) })
	}
	converse(legs...)
}

func TestTNG2KeepsItsFirstDeadlineThroughARestart(t *testing.T) {
	const timeout = 4 * time.Second
	slow, quick := testbed.ID("slow"), testbed.ID("quick")
	w := start(t, 3,
		withGroup(testbed.Group{ID: slow, EmergencyTimeout: timeout}),
		withGroup(testbed.Group{ID: quick, EmergencyTimeout: time.Second}))
	raiser := w.register(ann, w.Nodes[0])
	raiser.join(slow, radio.Emergency(), radio.Alert()).hangUp()
	w.killAll()
	time.Sleep(timeout) // The outage.
	w.restart(w.Nodes...)

	// A timer that had started afresh would outlast this shorter one.
	witness := w.register(bob, w.Nodes[1]).join(quick, radio.Emergency())
	witness.awaitLevel(model.Normal)
	status := w.group(w.Nodes[2], slow)
	assert.False(t, status.Emergency)
	assert.Equal(t, []string{ann}, status.Alerts, "an alert outlasts the emergency")
	raiser.paged(func(info *model.Info) bool { return info.CallingGroup == slow && info.Emergency == model.False })
}

func TestTNG2EndsTheEmergencyOnANewLeader(t *testing.T) {
	const timeout = 2 * time.Second
	brief := testbed.ID("brief")
	w := start(t, 3, withGroup(testbed.Group{ID: brief, EmergencyTimeout: timeout}))
	l := w.register(ann, w.Nodes[0]).join(brief)
	victim := w.leader()
	before := time.Now()
	l.modify(radio.Emergency())
	victim.Kill()

	l.await("the end of the emergency", func(s radio.State) bool {
		return s.Level == model.Normal && s.Priority == radio.NormalPriority
	})
	assert.Greater(t, time.Since(before), timeout*9/10, "a takeover does not cut it short")
	assert.False(t, w.group(w.Others(victim)[0], brief).Emergency)
}

func TestLastNodeKeepsItsVoiceAndRefusesNewCalls(t *testing.T) {
	w := start(t, 3)
	legs := w.gather()
	survivor := w.leader()
	latecomer := w.register(dan, survivor)
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)

	for _, n := range w.Others(survivor) {
		n.Kill()
	}
	var unready *testbed.HTTPError
	w.eventually(func() error {
		if !errors.As(survivor.Ready(w.ctx), &unready) {
			return errors.New("the survivor is ready")
		}
		return nil
	})
	assert.Equal(t, http.StatusServiceUnavailable, unready.Status)
	_, err := latecomer.Join(w.ctx, fire)
	assert.NotEmpty(t, w.refusal(err, 503).Header("Retry-After"))
	speech.reaches(legs[1:]...)
	t.Logf("the longest gap in the voice was %v", speech.longestGap(legs[1:]...))
	speech.yield()
	converse(legs...)

	w.restart(w.Others(survivor)...)
	legs = append(legs, latecomer.join(fire))
	leader := w.leader()
	for _, l := range legs {
		l.await("the leader", func(s radio.State) bool { return w.owns(leader, s.Media) })
	}
	converse(legs...)
	require.ElementsMatch(t, []string{ann, bob, cat, dan}, w.session(survivor).Participants)
}

func TestOneNodeAloneCarriesACallThroughItsOwnRestart(t *testing.T) {
	w := start(t, 1)
	legs := w.gather()
	converse(legs...)
	legs[0].modify(radio.Emergency())
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)

	require.NoError(t, w.Nodes[0].Terminate(w.ctx))
	w.restart(w.Nodes[0])
	speech.reaches(legs[1:]...)
	assert.True(t, w.session(w.Nodes[0]).Emergency)
}

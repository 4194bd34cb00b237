package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// awaitTotal waits until a metric's sum over the nodes that run is exactly a value.
func (tc *testCluster) awaitTotal(want int, name string, labels ...string) {
	tc.t.Helper()
	tc.eventually(func() error {
		sum := 0.0
		for _, n := range tc.Nodes {
			if n.Exited() {
				continue
			}
			metrics, err := n.Metrics(tc.ctx)
			if err != nil {
				return err
			}
			sum += metrics.Sum(name, labels...)
		}
		if sum != float64(want) {
			return fmt.Errorf("%s%v is %v, not %d", name, labels, sum, want)
		}
		return nil
	})
}

func TestMetricsCountEachCallAndFloorRequestOnce(t *testing.T) {
	tc := start(t, 3)
	a, b := tc.register(ann, tc.Nodes[0]).join(fire), tc.register(bob, tc.Nodes[1], queueing).join(fire)
	c := tc.register(cat, tc.Nodes[2]).preestablish()
	c.refer(model.Chat, fire)
	c.awaitFloor(floormsg.Idle)
	speech := c.takeFloor()
	a.request(floormsg.Deny)
	b.request(floormsg.QueuePositionInfo)
	speech.stopAndRelease()
	b.awaitFloor(floormsg.Granted)

	for _, outcome := range []string{"granted", "denied", "queued"} {
		tc.awaitTotal(1, "holdfast_floor_requests_total", `outcome="`+outcome+`"`)
	}
	tc.awaitTotal(1, "holdfast_floor_access_seconds_count")
	tc.awaitTotal(1, "holdfast_preestablished_sessions")
	tc.awaitTotal(3, "holdfast_audit_events_total", `kind="call-joined"`)
	tc.awaitTotal(3, "holdfast_ready")
	timed := 0.0
	for _, n := range tc.Nodes {
		metrics, err := n.Metrics(tc.ctx)
		tc.must(err)
		assert.Positive(t, metrics.Sum("holdfast_call_setup_seconds_sum", `priority="ordinary"`), n.Name)
		timed += metrics.Sum("holdfast_floor_access_seconds_sum")
	}
	assert.Positive(t, timed)
	c.hangUp()
	tc.awaitTotal(0, "holdfast_preestablished_sessions")
}

func TestAnEmergencyThatReachedNobodyShowsThroughATakeoverAndIsLogged(t *testing.T) {
	tc := start(t, 3, withFlags("--log-format", "json"))
	const emergency = `level="emergency"`
	a := tc.register(ann, tc.Nodes[0]).join(fire, radio.Emergency())
	tc.awaitTotal(1, "holdfast_emergencies_unreached", emergency)
	tc.awaitCount(tc.Nodes[0], 1, "holdfast_call_setup_seconds_count", `priority="urgent"`)

	victim := tc.leader()
	victim.Kill()
	a.awaitLeaving(victim)
	tc.awaitTotal(1, "holdfast_takeover_seconds_count")
	tc.awaitTotal(1, "holdfast_emergencies_unreached", emergency)

	b := tc.register(bob, tc.Others(victim)[0]).join(fire)
	tc.awaitTotal(0, "holdfast_emergencies_unreached")
	tc.awaitTotal(1, "holdfast_emergencies", emergency)
	b.modify(radio.CancelEmergency())
	tc.awaitTotal(0, "holdfast_emergencies")

	assert.Equal(t, []string{"WARN emergency raised ann fire"}, emergenciesLogged(t, victim))
	assert.Equal(t, []string{"INFO emergency cancelled bob fire"}, emergenciesLogged(t, tc.Others(victim)...))
}

func emergenciesLogged(t *testing.T, nodes ...*testbed.Node) (lines []string) {
	for _, n := range nodes {
		for text := range strings.Lines(n.Log()) {
			var line struct{ Level, Msg, User, Group any }
			require.NoError(t, json.Unmarshal([]byte(text), &line), text)
			if strings.HasPrefix(fmt.Sprint(line.Msg), "emergency") {
				lines = append(lines, fmt.Sprintf("%s %s %s %s", line.Level, line.Msg, nameOf(fmt.Sprint(line.User)), nameOf(fmt.Sprint(line.Group))))
			}
		}
	}
	return lines
}

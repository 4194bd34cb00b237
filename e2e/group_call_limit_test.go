package e2e

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/client/radio"
)

// awaitGroupCallLimit waits until a join is refused. The count follows a call by one commit, so the first may still get in.
func (d *device) awaitGroupCallLimit(group string) {
	d.tc.t.Helper()
	for {
		call, err := d.Join(d.tc.ctx, group)
		if err != nil {
			require.Contains(d.tc.t, d.tc.refusal(err, 486).Header("Warning"), "103 maximum simultaneous MCPTT group calls reached")
			return
		}
		d.tc.must(call.Hangup(d.tc.ctx))
	}
}

func TestTheLimitOfGroupCallsSpansShardsAndOutlivesANode(t *testing.T) {
	tc := start(t, 3)
	require.NotEqual(t, cluster.Slot(fire)%6, cluster.Slot(harbour)%6, "the groups must be in different shards")
	probe := tc.register(bob, tc.Nodes[0]).join(fire)
	victim := tc.leader()
	probe.hangUp()
	edge := tc.Others(victim)[0]
	user := tc.register(ann, edge)
	first := user.join(fire)
	tc.answer(edge, 200, "POST /v1/apply", `settings: {max_group_calls: 1}`)
	user.awaitGroupCallLimit(harbour)

	victim.Kill()
	first.awaitLeaving(victim)
	user.awaitGroupCallLimit(harbour)

	first.hangUp()
	tc.eventually(func() error {
		_, err := user.Join(tc.ctx, harbour)
		return err
	})
	user.awaitGroupCallLimit(fire)
	user.join(fire, radio.Emergency())
}

package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// What a node without a quorum tells its operator.

// complaint runs a command that must fail, and returns what it printed.
func (tc *testCluster) complaint(via *testbed.Node, args ...string) string {
	tc.t.Helper()
	return tc.refuses(tc.launch(tc.t.TempDir(), tc.commandArgs(via, args...)...))
}

func TestANodeThatMayNotServeInIsolationSaysSo(t *testing.T) {
	tc := start(t, 3, withIsolation("off"))
	survivor := tc.Nodes[0]
	tc.awaitReplicated()
	for _, n := range tc.Others(survivor) {
		n.Kill()
	}

	tc.eventually(func() error { return mentions(survivor.Log(), "has no quorum, and isolated_operation is off") })
	assert.Contains(t, tc.complaint(survivor, "status"), "an unknown number of emergencies")

	tc.restart(tc.Others(survivor)...)
	tc.eventually(func() error { return mentions(survivor.Log(), "no longer refuses requests") })
}

func TestAnIsolatedNodeMarksStaleCallsAndSaysWhereToAsk(t *testing.T) {
	tc := start(t, 3)
	first := tc.register(dan, tc.Nodes[0]).join(fire)
	survivor := tc.leader()
	tc.register(ann, survivor, autoAnswer).join(fire, radio.Emergency())
	first.hangUp()
	tc.awaitCallOf(survivor, ann)
	before := tc.known(survivor, "sessions").Sessions[0]
	assert.False(t, before.Stale)
	tc.loseQuorum(survivor)
	tc.register(bob, survivor).join(fire)

	sessions := tc.known(survivor, "sessions").Sessions
	require.Len(t, sessions, 2)
	for _, s := range sessions {
		assert.Equal(t, s.Identity == before.Identity, s.Stale, "%+v", s)
	}
	assert.Contains(t, tc.complaint(survivor, "sessions"), "stale, was emergency")
	assert.Contains(t, tc.complaint(survivor, "status"), "1 emergency known here")
	assert.Contains(t, tc.complaint(survivor, "call", model.FormatID(model.SessionIn(before.Identity))), "ask another node")
	assert.Contains(t, tc.complaint(survivor, "user", ann), "ask another node")
	assert.Contains(t, tc.complaint(survivor, "audit"), "--local")
	tc.operate(survivor, "audit", "--local")
}

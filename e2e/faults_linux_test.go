package e2e

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// isolated runs a test again in a network namespace of its own, and reports whether this is that run.
func isolated(t *testing.T) bool {
	if testbed.Isolated() {
		return true
	}
	t.Parallel()
	cmd, err := testbed.Isolate(t.Context(), "-test.v", "-test.run", "^"+t.Name()+"$")
	if err != nil {
		t.Skip(err)
	}
	cmd.Env = append(cmd.Env, programVariable+"="+program)
	out, err := cmd.CombinedOutput()
	t.Logf("%s", out)
	require.NoError(t, err)
	return false
}

func (tc *testCluster) cut(pairs ...[2]*testbed.Node) (heal func()) {
	tc.t.Helper()
	undo, err := tc.Cut(pairs...)
	tc.must(err)
	return func() { tc.must(undo()) }
}

func (tc *testCluster) awaitUnready(n *testbed.Node) {
	tc.t.Helper()
	tc.eventually(func() error {
		if n.Ready(tc.ctx) == nil {
			return errors.New(n.Name + " is ready")
		}
		return nil
	})
}

func TestPartitions(t *testing.T) {
	if !isolated(t) {
		return
	}
	for name, ways := range map[string]struct{ out, in bool }{"both ways": {true, true}, "the leader is mute": {out: true},
		"the leader is deaf": {in: true}} {
		t.Run(name, func(t *testing.T) {
			ec := startEmergencyCall(t, roles[0])
			stranded := ec.register(dan, ec.victim)
			heal := ec.cut(ec.Links(ec.victim, ways.out, ways.in)...)
			ec.requireSurvives()
			ec.awaitCount(ec.victim, 1, "holdfast_stepped_back")
			_, err := stranded.Join(ec.ctx, harbour)
			ec.refusal(err, 503)

			heal()
			ec.must(ec.AwaitReady(ec.ctx))
			ec.cancelEmergency()
			ec.legs = append(ec.legs, stranded.join(fire))
			ec.hangUpAll()
		})
	}
	t.Run("between the leader and one follower", func(t *testing.T) {
		ec := startEmergencyCall(t, roles[0])
		requireSteady := ec.steady()
		heal := ec.cut([2]*testbed.Node{ec.victim, ec.witness})
		ec.awaitForwarded(ec.witness, 1)
		ec.must(ec.witness.Ready(ec.ctx))
		ec.requireUnchanged()
		ec.cancelEmergency()
		heal()
		ec.awaitForwarded(ec.witness, 0)
		requireSteady()
		ec.hangUpAll()
	})
}

// fillDisk lets no file of the node grow, or be written, beyond a little more than its own log's size.
func (tc *testCluster) fillDisk(n *testbed.Node) {
	tc.t.Helper()
	limit := uint64(len(n.Log()) + 2048)
	tc.must(unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
}

func TestNodeWithAFullDiskStepsAside(t *testing.T) {
	ec := startEmergencyCall(t, roles[0])
	ec.fillDisk(ec.victim)
	ec.register(dan, ec.witness).join(fire).hangUp()
	ec.requireSurvives()
	require.Error(t, ec.victim.Wait(ec.ctx))
	assert.Contains(t, ec.victim.Log(), "the disk has failed")
	assert.NotContains(t, ec.victim.Log(), "panic")

	ec.restart(ec.victim)
	ec.cancelEmergency()
	ec.hangUpAll()
}

func TestNodeAloneWithAFullDiskKeepsItsVoiceAndServesFromMemory(t *testing.T) {
	tc := start(t, 1)
	legs := tc.joinAtEachNode()
	caller, callee := tc.register(dan, tc.Nodes[0]), tc.register(dispatcher, tc.Nodes[0], autoAnswer)
	tc.fillDisk(tc.Nodes[0])
	talkInTurn(caller.leg(caller.CallUser(tc.ctx, dispatcher, radio.Emergency())), callee.awaitInvite())
	assert.ErrorContains(t, tc.Nodes[0].Ready(tc.ctx), "the disk has failed")
	talkInTurn(legs...)
}

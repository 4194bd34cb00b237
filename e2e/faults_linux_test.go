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

func (w *world) cut(pairs ...[2]*testbed.Node) (heal func()) {
	w.t.Helper()
	undo, err := w.Cut(pairs...)
	w.must(err)
	return func() { w.must(undo()) }
}

func (w *world) awaitUnready(n *testbed.Node) {
	w.t.Helper()
	w.eventually(func() error {
		if n.Ready(w.ctx) == nil {
			return errors.New(n.Name + " is ready")
		}
		return nil
	})
}

func TestPartitions(t *testing.T) {
	if !isolated(t) {
		return
	}
	for name, ways := range map[string]struct{ out, in bool }{"both ways": {true, true}, "the leader is mute": {out: true}, "the leader is deaf": {in: true}} {
		t.Run(name, func(t *testing.T) {
			in := stage(t, roles[0])
			stranded := in.register(dan, in.victim)
			heal := in.cut(in.Links(in.victim, ways.out, ways.in)...)
			in.survives()
			in.awaitUnready(in.victim)
			_, err := stranded.Join(in.ctx, harbour, radio.Emergency())
			in.refusal(err, 503)
			assert.False(t, in.group(in.witness, harbour).Emergency)

			heal()
			in.must(in.AwaitReady(in.ctx))
			in.standDown()
			in.legs = append(in.legs, stranded.join(fire))
			in.disperse()
		})
	}
	t.Run("between the leader and one follower", func(t *testing.T) {
		in := stage(t, roles[0])
		heal := in.cut([2]*testbed.Node{in.victim, in.witness})
		in.awaitUnready(in.witness)
		in.speech.awaitLeaving(in.witness)
		in.standDown()
		assert.Equal(t, in.victim.Name, in.session(in.Others(in.victim)[1]).Node, "it still has a majority")
		heal()
		in.must(in.AwaitReady(in.ctx))
		in.disperse()
	})
}

// fillDisk lets no file of the node grow, or be written, beyond a little more than its own log's size.
func (w *world) fillDisk(n *testbed.Node) {
	w.t.Helper()
	limit := uint64(len(n.Log()) + 2048)
	w.must(unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
}

func TestNodeWithAFullDiskStepsAside(t *testing.T) {
	in := stage(t, roles[0])
	in.fillDisk(in.victim)
	in.register(dan, in.witness).join(fire).hangUp()
	in.survives()
	require.Error(t, in.victim.Wait(in.ctx))
	assert.Contains(t, in.victim.Log(), "the disk has failed")
	assert.NotContains(t, in.victim.Log(), "panic")

	in.restart(in.victim)
	in.standDown()
	in.disperse()
}

func TestNodeAloneWithAFullDiskKeepsItsVoice(t *testing.T) {
	w := start(t, 1)
	legs := w.gather()
	latecomer := w.register(dan, w.Nodes[0])
	w.fillDisk(w.Nodes[0])
	_, err := latecomer.Join(w.ctx, fire)
	w.refusal(err, 503)
	assert.ErrorContains(t, w.Nodes[0].Ready(w.ctx), "the disk has failed")
	converse(legs...)
}

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// rebuildFrom makes a new cluster of a backup: n1 is restored, and the others join it with empty disks.
func (w *world) rebuildFrom(file string) {
	w.t.Helper()
	first := w.Nodes[0]
	for _, n := range w.Nodes {
		w.must(os.RemoveAll(n.Dir()))
		n.Join = first
	}
	w.holdfast("restore", file, "--into-data", first.Dir(), "--name", first.Name)
	w.restart(w.Nodes...)
	w.awaitShares(w.Nodes...)
}

func TestBackupOutlivesEveryDisk(t *testing.T) {
	w := start(t, 3)
	raiser, callee := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1], autoAnswer)
	raiser.join(fire, radio.Emergency(), radio.Alert()).hangUp()
	file := filepath.Join(t.TempDir(), "backup")
	w.operate(w.Nodes[2], "backup", file)
	w.killAll()

	w.rebuildFrom(file)
	status := w.group(w.Nodes[2], fire)
	assert.True(t, status.Emergency)
	assert.Equal(t, []string{ann}, status.Alerts)
	converse(raiser.leg(raiser.CallUser(w.ctx, bob)), callee.invited()) // Neither has registered again.
}

func TestCallComesBackFromALostQuorum(t *testing.T) {
	w := start(t, 3, withFlags("--rebalance-after", "1s"))
	legs := w.gather()
	legs[0].modify(radio.Emergency())
	survivor, file := w.leader(), filepath.Join(t.TempDir(), "backup")
	assert.Contains(t, w.refuses(w.launch(t.TempDir(), "backup", file, "--from-data", survivor.Dir())), "another process is using it")
	w.killAll()

	w.holdfast("backup", file, "--from-data", survivor.Dir())
	w.rebuildFrom(file)
	leader := w.leader()
	for _, l := range legs {
		l.await("the new leader", func(s radio.State) bool { return w.owns(leader, s.Media) })
	}
	assert.True(t, w.session(leader).Emergency)
	converse(legs...)
}

func TestRestoreIntoARunningCluster(t *testing.T) {
	lost := testbed.ID("lost")
	w := start(t, 1, withSpare(1))
	system := standardSystem()
	system.Groups = append(system.Groups[:1], testbed.Group{ID: lost, Members: system.UserIDs()})
	earlier, err := testbed.Start(w.ctx, testbed.Config{Binary: program, System: system})
	w.must(err)
	defer earlier.Close()
	file := filepath.Join(t.TempDir(), "backup")
	w.holdfast("backup", file, "--server", earlier.Nodes[0].HTTP.String(), "--token", earlier.Token)

	legs := w.gather()
	assert.NoError(t, mentions(w.operate(w.Nodes[0], "restore", file, "--dry-run"), "- group "+harbour, "nothing has changed"))
	w.group(w.Nodes[0], harbour)
	w.operate(w.Nodes[0], "restore", file)
	converse(legs...)
	legs[0].join(lost)
	_, err = w.Nodes[0].Group(w.ctx, harbour)
	assert.ErrorContains(t, err, "404")
	assert.Contains(t, w.operate(w.Nodes[0], "restore", file), "No difference")
}

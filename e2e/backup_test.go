package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// rebuildFrom makes a new cluster of a backup: n1 is restored, and the others join it with empty disks.
func (tc *testCluster) rebuildFrom(file string, flags ...string) {
	tc.t.Helper()
	first := tc.Nodes[0]
	for _, n := range tc.Nodes {
		tc.must(os.RemoveAll(n.Dir()))
		n.Join = first
	}
	tc.holdfast(append([]string{"restore", file, "--into-data", first.Dir(), "--name", first.Name}, flags...)...)
	tc.restart(tc.Nodes...)
	tc.awaitShares(tc.Nodes...)
}

func TestBackupOutlivesEveryDisk(t *testing.T) {
	tc := start(t, 3)
	raiser, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], autoAnswer)
	raiser.join(fire, radio.Emergency(), radio.Alert()).hangUp()
	file := filepath.Join(t.TempDir(), "backup")
	trail := tc.auditEvents(tc.Nodes[2], "")
	tc.operate(tc.Nodes[2], "backup", file, "--audit", file+".audit")
	tc.killAll()

	assert.Contains(t, tc.refuses(tc.launch("", "restore", file, "--into-data", t.TempDir(), "--audit", file)), "is not an audit trail")
	tc.rebuildFrom(file, "--audit", file+".audit")
	status := tc.group(tc.Nodes[2], fire)
	assert.True(t, status.Emergency)
	assert.Equal(t, []string{ann}, status.Alerts)
	talkInTurn(raiser.leg(raiser.CallUser(tc.ctx, bob)), callee.awaitInvite()) // Neither has registered again.
	restored := tc.auditEvents(tc.Nodes[2], "")
	require.Greater(t, len(restored), len(trail))
	assert.Equal(t, trail, restored[:len(trail)])
}

func TestCallComesBackFromALostQuorum(t *testing.T) {
	tc := start(t, 3, withFlags("--rebalance-after", "1s"))
	legs := tc.joinAtEachNode()
	legs[0].modify(radio.Emergency())
	survivor, file := tc.leader(), filepath.Join(t.TempDir(), "backup")
	assert.Contains(t, tc.refuses(tc.launch(t.TempDir(), "backup", file, "--from-data", survivor.Dir())), "another process is using it")
	tc.killAll()

	tc.holdfast("backup", file, "--from-data", survivor.Dir(), "--audit", file+".audit")
	tc.rebuildFrom(file, "--audit", file+".audit")
	assert.Equal(t, []string{"emergency-raised ann"}, tc.auditLines(survivor, "kind=emergency-raised"))
	leader := tc.leader()
	for _, l := range legs {
		l.await("the new leader", func(s radio.State) bool { return tc.owns(leader, s.Media) })
	}
	assert.True(t, tc.session(leader).Emergency)
	talkInTurn(legs...)
}

func TestRestoreIntoARunningCluster(t *testing.T) {
	lost := testbed.ID("lost")
	tc := start(t, 1, withSpare(1))
	system := standardSystem()
	system.Groups = append(system.Groups[:1], testbed.Group{ID: lost, Members: system.UserIDs()})
	earlier, err := testbed.Start(tc.ctx, testbed.Config{Binary: program, System: system})
	tc.must(err)
	defer earlier.Close()
	file := filepath.Join(t.TempDir(), "backup")
	tc.holdfast("backup", file, "--server", earlier.Nodes[0].HTTP.String(), "--token", earlier.Token)

	legs := tc.joinAtEachNode()
	assert.NoError(t, mentions(tc.operate(tc.Nodes[0], "restore", file, "--dry-run"), "- group "+harbour, "nothing has changed"))
	tc.group(tc.Nodes[0], harbour)
	tc.operate(tc.Nodes[0], "restore", file)
	talkInTurn(legs...)
	legs[0].join(lost)
	_, err = tc.Nodes[0].Group(tc.ctx, harbour)
	assert.ErrorContains(t, err, "404")
	assert.Contains(t, tc.operate(tc.Nodes[0], "restore", file), "No difference")
}

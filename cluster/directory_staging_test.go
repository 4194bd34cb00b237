package cluster

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
)

// startStaging returns a cluster that stages large updates, and one such update.
func startStaging(t *testing.T) (_ *testCluster, large []Change) {
	c := startCluster(t, 3, 1)
	for i := range 20 {
		large = append(large, set(fmt.Sprint("user", i), strings.Repeat("x", pieceSize/2)))
	}
	require.NoError(t, c.nodes["n1"].UpdateDirectory(patient(t), nil, []Change{set("revision", "1")}))
	for _, n := range c.nodes {
		eventually(t, "the version has risen", func() bool { return n.directory.shouldStage(large) })
	}
	return c, large
}

func (c *testCluster) awaitNoPieces(owner string) {
	for _, n := range c.nodes {
		require.NoError(c.t, n.SyncDirectory(patient(c.t)))
		eventually(c.t, "the pieces are gone", func() bool { return len(n.directory.piecesOf(owner)) == 0 })
	}
}

func TestALargeUpdateLetsOthersPassAndAppliesAllAtOnce(t *testing.T) {
	c, large := startStaging(t)
	n := c.nodes["n2"]
	done := make(chan error, 1)
	go func() { done <- n.UpdateDirectory(patient(t), []Change{set("revision", "1")}, large) }()
	passed := 0
	for len(done) == 0 {
		require.NoError(t, n.UpdateDirectory(patient(t), nil, []Change{set("revision", "1")}))
		passed += min(1, len(n.directory.piecesOf("n2")))
		require.Contains(t, []int{1, 1 + len(large)}, len(n.directoryCopy()))
	}
	require.NoError(t, <-done)
	require.Positive(t, passed)
	require.Len(t, n.directoryCopy(), 1+len(large))
	c.awaitNoPieces("n2")
	c.awaitSameBytes(topology.Directory)
}

func TestALargeUpdateThatFailsLeavesNothing(t *testing.T) {
	c, large := startStaging(t)
	n := c.nodes["n2"]
	require.ErrorIs(t, n.UpdateDirectory(patient(t), []Change{set("revision", "0")}, large), ErrConflict)
	c.awaitNoPieces("n2")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.Error(t, n.UpdateDirectory(ctx, nil, large))
	_, whole := store.Stage("n2", large, pieceSize)
	require.ErrorIs(t, n.directory.update(patient(t), nil, []Change{whole}), ErrConflict, "its pieces are missing")
	require.Len(t, n.directoryCopy(), 1)
}

func TestThePiecesOfANodeThatDiedAreDiscarded(t *testing.T) {
	c, large := startStaging(t)
	pieces, _ := store.Stage("n3", large, pieceSize)
	dieWhileStaging := func() {
		require.NoError(t, c.nodes["n3"].directory.update(patient(t), nil, pieces[:2]))
		c.stop("n3")
		c.awaitLeaders()
	}
	dieWhileStaging()
	backup, err := c.nodes["n1"].Backup(patient(t))
	require.NoError(t, err)
	require.Equal(t, []Change{set("revision", "1")}, backup.Directory())
	c.start("n3")
	c.awaitLeaders()
	c.awaitNoPieces("n3")

	dieWhileStaging()
	require.NoError(t, c.nodes["n1"].Remove(patient(t), "n3"))
	c.awaitNoPieces("n3")
}

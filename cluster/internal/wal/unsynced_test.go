package wal

import (
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
)

func TestAppendedEntriesAreReadAtOnceAndStoredByTheNextSync(t *testing.T) {
	for name, sync := range map[string]func(*Group) error{
		"Sync":       func(g *Group) error { return g.Sync(2) },
		"a new term": func(g *Group) error { return g.SetUint64([]byte("term"), 2) },
	} {
		dir, want := t.TempDir(), []*raft.Log{entry(1, 10), entry(2, maxRecentSize+1)}
		l := open(t, dir)
		l.stop() // So that nothing else writes.
		g := l.Group(1)
		require.NoError(t, g.Append(want))
		require.Equal(t, want, entries(t, g), name)
		require.Error(t, g.Append(want[1:]), name)
		require.NoError(t, sync(g), name)
		require.NoError(t, g.Append([]*raft.Log{entry(3, 10)}))
		require.NoError(t, g.Sync(2))
		require.NoError(t, l.Close())

		l = open(t, dir)
		require.Equal(t, want, entries(t, l.Group(1)), name)
		require.NoError(t, l.Close())
	}
}

func TestSyncReportsAFailedWrite(t *testing.T) {
	l := open(t, t.TempDir())
	require.NoError(t, l.head().file.Close())
	require.NoError(t, l.Group(1).Append([]*raft.Log{entry(1, 1)}))
	require.ErrorContains(t, l.Group(1).Sync(1), "cannot be written")
	require.ErrorContains(t, l.Group(1).Sync(1), "cannot be written")
	require.Error(t, l.Close())
}

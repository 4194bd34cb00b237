package wal

import (
	"context"
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
)

func TestALongLivedLogIsCopiedOnlyAsFastAsOthersAreWritten(t *testing.T) {
	const kept, size = 40, 200
	dir := t.TempDir()
	l := open(t, dir)
	l.stop()
	var want []*raft.Log
	for index := uint64(1); index <= kept; index++ {
		want = append(want, entry(index, size))
	}
	for _, e := range want {
		require.NoError(t, l.Group(0).StoreLog(e))
	}
	filled, first := len(l.segments), l.segments[0].number
	for index := uint64(1); index <= 4*kept; index++ {
		require.NoError(t, l.Group(1).StoreLog(entry(index, size)))
		require.NoError(t, l.Group(1).DeleteRange(0, index-1))
		before := l.head().number
		tidy(l)
		require.LessOrEqual(t, l.head().number-before, uint64(2), "the segments that copies filled after one write")
		require.LessOrEqual(t, len(l.segments), 3*filled+slackSegments+2)
	}
	require.Greater(t, l.segments[0].number, first+uint64(filled), "all of them have been copied")
	require.NoError(t, l.Close())

	l = open(t, dir)
	defer l.Close()
	require.Equal(t, want, entries(t, l.Group(0)))
}

func TestASegmentIsCopiedInSteps(t *testing.T) {
	dir := t.TempDir()
	l, err := Open(dir, 4*moveStep)
	require.NoError(t, err)
	l.stop()
	var want []*raft.Log
	for index := uint64(1); len(l.segments) == 1; index++ {
		want = append(want, entry(index, moveStep/2+1))
		require.NoError(t, l.Group(0).StoreLog(want[index-1]))
	}
	oldest := l.segments[0]
	l.mu.Lock()
	err = l.relocate(context.Background(), oldest)
	l.mu.Unlock()
	require.NoError(t, err)
	require.Zero(t, oldest.live)
	require.Len(t, l.mover.entries, 2, "the last step's, of eight")
	require.NoError(t, l.Close())

	l, err = Open(dir, 4*moveStep)
	require.NoError(t, err)
	defer l.Close()
	require.Equal(t, want, entries(t, l.Group(0)))
}

func TestAnEntryThatChangesWhileItIsCopiedDoesNotComeBack(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir)
	l.stop()
	g := l.Group(0)
	require.NoError(t, g.StoreLogs([]*raft.Log{entry(1, 200), entry(2, 200), entry(3, 200)}))
	oldest := l.segments[0]
	require.Empty(t, l.mover.choose(oldest, oldest.entries))
	require.NoError(t, l.mover.read())

	require.NoError(t, g.DeleteRange(2, 3))
	require.NoError(t, g.StoreLog(entry(2, 10)))
	l.mu.Lock()
	err := l.withWriterLock(l.writeMoved)
	l.mu.Unlock()
	require.NoError(t, err)
	require.Zero(t, oldest.live)
	require.NoError(t, l.Close())

	l = open(t, dir)
	defer l.Close()
	require.Equal(t, []*raft.Log{entry(1, 200), entry(2, 10)}, entries(t, l.Group(0)))
}

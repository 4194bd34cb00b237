package wal

import (
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// The sizes let frames end anywhere in a block, be too large to be written directly, and overrun a segment.
func TestDirectAndCachedWritesMakeOneLog(t *testing.T) {
	const segmentSize = 3 * maxDirect
	dir, sizes := t.TempDir(), rapid.OneOf(rapid.IntRange(1, 2*blockSize), rapid.IntRange(maxDirect-blockSize, maxDirect+blockSize))
	want := []*raft.Log{}
	for range 3 {
		l, err := Open(dir, segmentSize)
		require.NoError(t, err)
		require.Equal(t, want, entries(t, l.Group(1)))
		for range 2 * recentEntries {
			e := entry(uint64(len(want)+1), sizes.Example(len(want)))
			require.NoError(t, l.Group(1).StoreLog(e))
			want = append(want, e)
		}
		require.Equal(t, want, entries(t, l.Group(1)))
		require.NoError(t, l.Close())
	}
}

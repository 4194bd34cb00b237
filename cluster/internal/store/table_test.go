package store

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// Replicas of different builds are compared by their snapshots, so how records are held must not show in one.
func TestAPackedReplicaHasTheSameSnapshots(t *testing.T) {
	change := rapid.Custom(func(t *rapid.T) Change {
		values := [][]byte{nil, []byte("short"), bytes.Repeat([]byte("long"), 1000)}
		return Change{rapid.StringMatching(`[\x00ab]{0,3}`).Draw(t, "key"), rapid.SampledFrom(values).Draw(t, "value")}
	})
	rapid.Check(t, func(t *rapid.T) {
		plain, packed := NewReplica(Observer{}), NewPackedReplica(Observer{})
		for _, changes := range rapid.SliceOfN(rapid.SliceOf(change), 1, 5).Draw(t, "batches") {
			want, earlier := plain.Clone().Encode(), packed.Clone()
			plain.applyChunk(1, Chunk{1, true, true, encodeChanges(changes...)})
			packed.applyChunk(1, Chunk{1, true, true, encodeChanges(changes...)})
			require.Equal(t, want, earlier.Encode())
			require.Equal(t, plain.size, packed.size)
			require.Equal(t, plain.state.Records.Get("a"), packed.state.Records.Get("a"))
		}
		restored := NewPackedReplica(Observer{})
		require.NoError(t, restored.Restore(bytes.NewReader(packed.Clone().Encode())))
		require.Equal(t, plain.state.Records.Sorted(), restored.state.Records.Sorted())
		require.Equal(t, plain.size, restored.size)
	})
}

func TestALargeSnapshotWaitsForMoreEntries(t *testing.T) {
	r := NewPackedReplica(Observer{})
	r.growth.Entries = snapshotEntries
	require.True(t, r.SnapshotDue())
	r.size = 2 * snapshotEntries * bytesPerEntry
	require.False(t, r.SnapshotDue())
	r.growth.Entries = 2 * snapshotEntries
	require.True(t, r.SnapshotDue())
}

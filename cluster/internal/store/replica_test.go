package store

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
)

func set(key, value string) Change { return Change{key, []byte(value)} }

func (r *Replica) applyChunk(term uint64, c Chunk) { r.Apply(term, r.Applied().Index+1, c.Encode()) }

func encodeChanges(changes ...Change) []byte { return Batch{Changes: changes}.Encode() }

func TestBatchFromAnotherTermIsIgnored(t *testing.T) {
	r := NewReplica(Observer{})
	r.applyChunk(2, Chunk{2, true, true, encodeChanges(set("call", "up"))})
	r.observer.Stored = func(uint64) { t.Error("its maker was told that it was stored") }
	r.applyChunk(4, Chunk{2, true, true, encodeChanges(set("call", "stale"))})
	require.Equal(t, Table{"call": []byte("up")}, r.state.Records)
	require.Equal(t, Position{4, 2}, r.Applied())
}

func TestUnfinishedBatchIsDropped(t *testing.T) {
	r := NewReplica(Observer{})
	r.applyChunk(2, Chunk{2, true, false, encodeChanges(set("half", "done"))[:5]})
	r.applyChunk(3, Chunk{3, true, true, encodeChanges(set("call", "up"))})
	require.Equal(t, Table{"call": []byte("up")}, r.state.Records)
}

func TestSnapshotBetweenChunks(t *testing.T) {
	r := NewReplica(Observer{})
	r.applyChunk(2, Chunk{2, true, true, Batch{Timestamp{5, 6}, []Change{set("a", "1")}, []Change{set("n1", "answer")}}.Encode()})
	large := encodeChanges(set("b", "2"))
	r.applyChunk(2, Chunk{2, true, false, large[:4]})
	var snapshot bytes.Buffer
	require.NoError(t, r.Snapshot()(&snapshot))

	restored := NewReplica(Observer{})
	require.NoError(t, restored.Restore(&snapshot))
	require.Equal(t, r.state, restored.state)
	restored.applyChunk(2, Chunk{2, false, true, large[4:]})
	require.Equal(t, Table{"a": []byte("1"), "b": []byte("2")}, restored.state.Records)
	require.Equal(t, 4, restored.size)
}

// FuzzDecoders feeds every parser of entries and snapshots, none of which may panic.
func FuzzDecoders(f *testing.F) {
	changes := []Change{set("a", "1"), {Key: "b"}}
	f.Add(Batch{Timestamp{1, 2}, changes, changes}.Encode())
	f.Add(State{Records: Table{"a": []byte("1")}}.Encode())
	f.Fuzz(func(t *testing.T, input []byte) {
		_, _ = decodeChunk(input)
		_, _ = DecodeState(input)
		if b, err := decodeBatch(input); err == nil {
			again, err := decodeBatch(b.Encode())
			require.NoError(t, err)
			require.Equal(t, b, again)
		}
	})
}

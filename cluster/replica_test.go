package cluster

import (
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
)

func newTestReplica() *replica {
	return &replica{
		state:   state{records: table{}, receipts: table{}},
		changed: func(position, []Change, bool) {},
		stored:  func(uint64) {},
	}
}

func (r *replica) applyPiece(term uint64, p piece) {
	r.Apply(&raft.Log{Index: r.applied.index + 1, Term: term, Data: p.encode()})
}

func encodeChanges(changes ...Change) []byte { return batch{changes: changes}.encode() }

func TestBatchFromAnotherTermIsIgnored(t *testing.T) {
	r := newTestReplica()
	r.applyPiece(2, piece{2, true, true, encodeChanges(set("call", "up"))})
	r.stored = func(uint64) { t.Error("its maker was told that it was stored") }
	r.applyPiece(4, piece{2, true, true, encodeChanges(set("call", "stale"))})
	require.Equal(t, table{"call": []byte("up")}, r.records)
	require.Equal(t, position{4, 2}, r.applied)
}

func TestUnfinishedBatchIsDropped(t *testing.T) {
	r := newTestReplica()
	r.applyPiece(2, piece{2, true, false, encodeChanges(set("half", "done"))[:5]})
	r.applyPiece(3, piece{3, true, true, encodeChanges(set("call", "up"))})
	require.Equal(t, table{"call": []byte("up")}, r.records)
}

func TestSnapshotBetweenPieces(t *testing.T) {
	r := newTestReplica()
	r.applyPiece(2, piece{2, true, true, batch{moment{5, 6}, []Change{set("a", "1")}, []Change{set("n1", "receipt")}}.encode()})
	large := encodeChanges(set("b", "2"))
	r.applyPiece(2, piece{2, true, false, large[:4]})
	var snapshot bytes.Buffer
	require.NoError(t, r.write(&snapshot))

	restored := newTestReplica()
	require.NoError(t, restored.Restore(io.NopCloser(&snapshot)))
	require.Equal(t, r.state, restored.state)
	restored.applyPiece(2, piece{2, false, true, large[4:]})
	require.Equal(t, table{"a": []byte("1"), "b": []byte("2")}, restored.records)
	require.Equal(t, 4, restored.size)
}

func TestClockResumes(t *testing.T) {
	hour := time.Hour.Milliseconds()
	last := moment{shard: 10 * hour, wall: 50 * hour}
	for _, c := range []struct {
		name              string
		heard, wall, want int64
	}{
		{"a full restart adds the wall time that has passed", 0, 53 * hour, 13 * hour},
		{"but never a negative amount", 0, 20 * hour, 10 * hour},
		{"a running clock ignores the wall", 11 * hour, 90 * hour, 11 * hour},
		{"and is never behind the last entry", 9 * hour, 90 * hour, 10 * hour},
	} {
		t.Run(c.name, func(t *testing.T) {
			clock := clock{origin: time.Now()}
			clock.Observe(uint64(c.heard) * 1000)
			clock.resume(last, time.UnixMilli(c.wall))
			require.InDelta(t, c.want, clock.now(time.Now()).shard, float64(hour/2))
		})
	}
}

// FuzzDecoders feeds every parser of this package, none of which may panic.
func FuzzDecoders(f *testing.F) {
	changes := []Change{set("a", "1"), {Key: "b"}}
	f.Add(batch{moment{1, 2}, changes, changes}.encode())
	f.Add(status{seat: "n1", leaving: true, claims: []claim{{1, 2, true, placement{[]string{"n1", "n2"}, []string{"n1"}}}}}.encode())
	f.Add(standing{stance: willing, log: position{1, 2}}.encode())
	f.Add(encodeRequest(ticket{1, 2}, []*directoryCall{{body: update{changes, changes}.append(nil)}}))
	f.Fuzz(func(t *testing.T, input []byte) {
		_, _ = decodePiece(input)
		_, _ = decodeStanding("n1", input)
		_, _ = decodeVerdict(input)
		_, _ = decodeRequest(input)
		_ = newTestReplica().Restore(io.NopCloser(bytes.NewReader(input)))
		if s, err := decodeStatus(input, 3); err == nil {
			for _, c := range s.claims {
				require.Less(t, int(c.group), 3)
			}
		}
		if b, err := decodeBatch(input); err == nil {
			again, err := decodeBatch(b.encode())
			require.NoError(t, err)
			require.Equal(t, b, again)
		}
	})
}

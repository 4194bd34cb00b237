package store

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"holdfast/cluster/internal/wire"
)

// A snapshot is due when the log has grown by snapshotEntries, which bounds its index
// in memory; or by both SnapshotBytes and twice the bytes that the snapshot would take.
const (
	snapshotEntries = 16384
	SnapshotBytes   = 4 << 20
)

// Observer is told what a Replica applies, outside its lock. Either function may be nil.
type Observer struct {
	// Changed tells of each entry and snapshot. An entry that completes no batch has no changes.
	Changed func(applied Position, changes []Change, reset bool)
	// Stored tells of each chunk that was accepted, after Changed.
	Stored func(term uint64)
}

// Replica is a group's state machine. It stores bytes, and runs no logic of
// the application, so replicas of different builds stay the same.
type Replica struct {
	observer Observer

	mu     sync.Mutex
	state  State
	size   int // Of the records, in bytes.
	growth Growth
}

// Growth is what a log has gained since the last snapshot.
type Growth struct{ Entries, Bytes int }

// NewReplica returns an empty one.
func NewReplica(observer Observer) *Replica { return &Replica{observer: observer, state: NewState()} }

// Apply takes in a committed entry. It stops the process if it cannot
// read the entry, because to skip one would make the replicas differ.
func (r *Replica) Apply(term, index uint64, data []byte) {
	chunk, err := decodeChunk(data)
	// Raft accepts a batch that was made in an earlier term once its maker leads again,
	// though another leader may have changed the records in between. Such a batch is ignored.
	current := chunk.Term == term
	var changes []Change
	applied := Position{term, index}

	r.mu.Lock()
	if err == nil && current {
		changes, err = r.add(chunk)
	}
	r.state.Applied = applied
	r.growth.Entries++
	r.growth.Bytes += len(data)
	r.mu.Unlock()

	if err != nil {
		panic(fmt.Sprintf("cluster: committed entry %d cannot be read: %v", index, err))
	}
	if r.observer.Changed != nil {
		r.observer.Changed(applied, changes, false)
	}
	if r.observer.Stored != nil && current {
		r.observer.Stored(term)
	}
}

// add returns the changes of the batch that the chunk completes, if any.
func (r *Replica) add(chunk Chunk) ([]Change, error) {
	s := &r.state
	if chunk.First {
		s.Unfinished = nil // Any earlier chunks are of a leader that was deposed before it sent the last.
	}
	if !chunk.Last {
		s.Unfinished = append(s.Unfinished, chunk.Data)
		return nil, nil
	}
	encoded := chunk.Data
	if !chunk.First {
		encoded = slices.Concat(append(s.Unfinished, chunk.Data)...)
		s.Unfinished = nil
	}
	b, err := decodeBatch(encoded)
	if err == nil {
		b.Changes, err = Expand(b.Changes, func(key string) []byte { return s.Records[key] })
	}
	if err == nil {
		r.applyBatch(b)
	}
	return b.Changes, err
}

func (r *Replica) applyBatch(b Batch) {
	if b.At != (Timestamp{}) {
		r.state.At = b.At
	}
	r.size += r.state.Records.Apply(b.Changes)
	r.state.Dedup.Apply(b.Dedup)
}

// Snapshot copies the state now, and returns a function that writes it later.
func (r *Replica) Snapshot() func(io.Writer) error { return r.Clone().Write }

// Clone returns a copy that later entries do not change.
func (r *Replica) Clone() State {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.state
	s.Records, s.Dedup = maps.Clone(s.Records), maps.Clone(s.Dedup)
	return s
}

// Restore replaces the state with a snapshot.
func (r *Replica) Restore(source io.Reader) error {
	encoded, err := io.ReadAll(source)
	if err != nil {
		return err
	}
	in := wire.NewReader(encoded)
	restored := NewState()
	restored.Applied = ReadPosition(in)
	if chunks := in.Bytes(); chunks != nil {
		restored.Unfinished = [][]byte{bytes.Clone(chunks)}
	}
	b, err := decodeBatch(in.Rest())
	if err != nil {
		return err
	}
	r.mu.Lock()
	r.state, r.size, r.growth = restored, 0, Growth{}
	r.applyBatch(b)
	r.mu.Unlock()
	if r.observer.Changed != nil {
		r.observer.Changed(restored.Applied, b.Changes, true)
	}
	return nil
}

// Read calls look with the state locked.
func (r *Replica) Read(look func(s *State)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	look(&r.state)
}

// Applied returns the position of the last entry that was applied.
func (r *Replica) Applied() Position {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state.Applied
}

// SnapshotDue reports whether the log has grown enough to be worth compacting.
func (r *Replica) SnapshotDue() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	grown := r.growth.Entries >= snapshotEntries || r.growth.Bytes >= max(SnapshotBytes, 2*r.size)
	return grown && r.state.Unfinished == nil
}

// TakeGrowth returns the growth, and starts to count anew.
func (r *Replica) TakeGrowth() Growth {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.growth
	r.growth = Growth{}
	return g
}

package store

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"holdfast/cluster/internal/wire"
	"holdfast/internal/platform/pace"
)

// A snapshot is due when the log has grown by snapshotEntries, which bounds its index
// in memory; or by both SnapshotBytes and twice the bytes that the snapshot would take.
// A large snapshot waits for an entry for each bytesPerEntry of it. Otherwise the directory
// of a million users would write 400 MB each minute, only because they renew their registrations.
const (
	snapshotEntries = 16384
	SnapshotBytes   = 4 << 20
	bytesPerEntry   = 4 << 10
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
	observer   Observer
	newRecords func() Records

	mu     sync.Mutex
	state  State
	size   int // Of the records, in bytes.
	growth Growth
}

// Growth is what a log has gained since the last snapshot.
type Growth struct{ Entries, Bytes int }

// NewReplica returns an empty one.
func NewReplica(observer Observer) *Replica {
	return newReplica(observer, func() Records { return Table{} })
}

// NewPackedReplica is NewReplica for a group with very many records, of which few change at a time.
func NewPackedReplica(observer Observer) *Replica {
	return newReplica(observer, func() Records { return &packedTable{} })
}

func newReplica(observer Observer, newRecords func() Records) *Replica {
	return &Replica{observer: observer, newRecords: newRecords, state: State{Records: newRecords(), Dedup: Table{}}}
}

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
		b.Changes, err = Expand(b.Changes, s.Records.Get)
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
	s.Records, s.Dedup = s.Records.Clone(), maps.Clone(s.Dedup)
	return s
}

// Fork returns a replica that goes on from this one's state, and shares nothing that either would change.
func (r *Replica) Fork(observer Observer) *Replica {
	s := r.Clone()
	s.Unfinished = slices.Clone(s.Unfinished)
	return &Replica{observer: observer, newRecords: r.newRecords, state: s}
}

// Restore replaces the state with a snapshot.
func (r *Replica) Restore(source io.Reader) error {
	encoded, err := pace.ReadAll(source)
	if err != nil {
		return err
	}
	in := wire.NewReader(encoded)
	restored := State{Applied: ReadPosition(in), Records: r.newRecords(), Dedup: Table{}}
	if chunks := in.Bytes(); chunks != nil {
		restored.Unfinished = [][]byte{bytes.Clone(chunks)}
	}
	b, err := decodeBatch(in.Rest())
	if err != nil {
		return err
	}
	// This can take seconds, so it is done before the lock is taken. The node's status and elections need that lock.
	size := restored.Records.Apply(b.Changes)
	restored.Dedup.Apply(b.Dedup)
	restored.At = b.At
	r.mu.Lock()
	r.state, r.size, r.growth = restored, size, Growth{}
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
	grown := r.growth.Entries >= max(snapshotEntries, r.size/bytesPerEntry) || r.growth.Bytes >= max(SnapshotBytes, 2*r.size)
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

package cluster

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/wire"
)

// position is a place in a group's log.
type position struct{ term, index uint64 }

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.term, q.term), cmp.Compare(p.index, q.index))
}

func (p position) append(b []byte) []byte { return wire.AppendUints(b, p.term, p.index) }

func readPosition(r *wire.Reader) position { return position{r.Uint(), r.Uint()} }

// table holds records. A value is replaced, never modified, so it can be shared.
type table map[string][]byte

// apply gives each change its own copy of the value, so that one record does
// not keep a whole batch in memory. It returns the growth in bytes.
func (t table) apply(changes []Change) (growth int) {
	for i, c := range changes {
		if old, ok := t[c.Key]; ok {
			growth -= len(c.Key) + len(old)
		}
		if c.Value == nil {
			delete(t, c.Key)
			continue
		}
		changes[i].Value = bytes.Clone(c.Value)
		t[c.Key] = changes[i].Value
		growth += len(c.Key) + len(c.Value)
	}
	return growth
}

func (t table) sorted() []Change {
	records := make([]Change, 0, len(t))
	for key, value := range t {
		records = append(records, Change{key, value})
	}
	slices.SortFunc(records, func(a, b Change) int { return cmp.Compare(a.Key, b.Key) })
	return records
}

// state is all that a group replicates. It is also a raft.FSMSnapshot.
type state struct {
	applied           position
	at                moment // Of the last batch.
	records, receipts table
	unfinished        [][]byte // The pieces so far of a large batch.
}

// Persist writes the same bytes on every replica.
func (s state) Persist(sink raft.SnapshotSink) error { return s.write(sink) }

func (s state) Release() {}

// write produces the position, the unfinished pieces, and a batch that creates every record.
func (s state) write(to io.Writer) error {
	w := bufio.NewWriter(to) // It remembers an error until Flush.
	head := wire.AppendBytes(s.applied.append(nil), slices.Concat(s.unfinished...))
	_, _ = w.Write(wire.AppendUints(head, uint64(s.at.shard), uint64(s.at.wall)))
	for _, t := range []table{s.records, s.receipts} {
		_, _ = w.Write(wire.AppendUints(nil, uint64(len(t))))
		for _, record := range t.sorted() {
			_, _ = w.Write(record.append(w.AvailableBuffer()))
		}
	}
	return w.Flush()
}

// replica is a group's raft.FSM. It stores bytes, and runs nothing.
type replica struct {
	// changed tells of each step, outside the lock. An entry that completes no batch has no changes.
	changed func(applied position, changes []Change, reset bool)
	// stored tells of each piece that was accepted, after changed.
	stored func(term uint64)

	mu sync.Mutex
	state
	size   int    // Of the records, in bytes.
	growth growth // Of the log, since the last snapshot.
}

type growth struct{ entries, bytes int }

// Apply stops the process if it cannot read an entry: skipping one would fork the state.
func (r *replica) Apply(entry *raft.Log) any {
	p, err := decodePiece(entry.Data)
	// Raft accepts a batch that was made in an earlier term once its maker leads
	// again, though another leader may have changed the records in between.
	current := p.term == entry.Term
	var changes []Change
	applied := position{entry.Term, entry.Index}

	r.mu.Lock()
	if err == nil && current {
		changes, err = r.add(p)
	}
	r.applied = applied
	r.growth.entries++
	r.growth.bytes += len(entry.Data)
	r.mu.Unlock()

	if err != nil {
		panic(fmt.Sprintf("cluster: committed entry %d cannot be read: %v", entry.Index, err))
	}
	r.changed(applied, changes, false)
	if current {
		r.stored(p.term)
	}
	return nil
}

func (r *replica) add(p piece) ([]Change, error) {
	if p.first {
		r.unfinished = nil // Its leader was deposed.
	}
	if !p.last {
		r.unfinished = append(r.unfinished, p.data)
		return nil, nil
	}
	encoded := p.data
	if !p.first {
		encoded, r.unfinished = slices.Concat(append(r.unfinished, p.data)...), nil
	}
	b, err := decodeBatch(encoded)
	if err == nil {
		r.store(b)
	}
	return b.changes, err
}

func (r *replica) store(b batch) {
	if b.at != (moment{}) {
		r.at = b.at
	}
	r.size += r.records.apply(b.changes)
	r.receipts.apply(b.receipts)
}

func (r *replica) Snapshot() (raft.FSMSnapshot, error) { return r.clone(), nil }

func (r *replica) clone() state {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.state
	s.records, s.receipts = maps.Clone(s.records), maps.Clone(s.receipts)
	return s
}

func (r *replica) Restore(source io.ReadCloser) error {
	encoded, err := io.ReadAll(source)
	if err != nil {
		return err
	}
	in := wire.NewReader(encoded)
	restored := state{applied: readPosition(in), records: table{}, receipts: table{}}
	if pieces := in.Bytes(); pieces != nil {
		restored.unfinished = [][]byte{bytes.Clone(pieces)}
	}
	b, err := decodeBatch(in.Rest())
	if err != nil {
		return err
	}
	r.mu.Lock()
	r.state, r.size, r.growth = restored, 0, growth{}
	r.store(b)
	r.mu.Unlock()
	r.changed(restored.applied, b.changes, true)
	return nil
}

// read calls look with the state locked.
func (r *replica) read(look func(s *state)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	look(&r.state)
}

func (r *replica) position() position {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.applied
}

// StoreConfiguration makes Raft count a change of members as applied. Otherwise
// it would refuse to take a snapshot until another entry had followed.
func (r *replica) StoreConfiguration(uint64, raft.Configuration) {}

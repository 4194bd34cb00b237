// Package store is what a node keeps: each Raft group's replica of the records, and the data directory.
// It treats the records as opaque bytes, and knows neither the Raft library nor the network.
//
// batch.go is the format of a log entry, and state.go that of a snapshot. replica.go applies the
// one to the other, table.go holds the records, and staged.go lets a long list of changes come in pieces.
// datadir.go locks and opens the directory, and manifest.go is its node.json.
package store

import (
	"bufio"
	"bytes"
	"cmp"
	"io"
	"slices"

	"holdfast/cluster/internal/wire"
)

// Position is a place in a group's log.
type Position struct{ Term, Index uint64 }

// Compare orders positions as Raft does when it asks which log is more up to date.
func (p Position) Compare(q Position) int {
	return cmp.Or(cmp.Compare(p.Term, q.Term), cmp.Compare(p.Index, q.Index))
}

// Append adds the encoding of p to b.
func (p Position) Append(b []byte) []byte { return wire.AppendUints(b, p.Term, p.Index) }

// ReadPosition reads what Append wrote.
func ReadPosition(r *wire.Reader) Position { return Position{r.Uint(), r.Uint()} }

// State is all that a group replicates.
type State struct {
	Applied Position
	At      Timestamp // Of the last batch.
	Records Records
	// Dedup is the directory's answer to the last request of each node, by the node's name.
	Dedup Table
	// Unfinished is the chunks so far of a large batch.
	Unfinished [][]byte
}

// NewState returns that of a group with no entries.
func NewState() State { return State{Records: Table{}, Dedup: Table{}} }

// Write writes a snapshot, which has the same bytes on every replica: the
// position, the unfinished chunks, and a batch that creates every record.
func (s State) Write(to io.Writer) error {
	w := bufio.NewWriterSize(to, 64<<10) // It remembers an error until Flush.
	head := wire.AppendBytes(s.Applied.Append(nil), slices.Concat(s.Unfinished...))
	_, _ = w.Write(wire.AppendUints(head, uint64(s.At.Shard), uint64(s.At.Wall)))
	for _, t := range []Records{s.Records, s.Dedup} {
		_, _ = w.Write(wire.AppendUints(nil, uint64(t.Len())))
		for record := range t.All() {
			_, _ = w.Write(appendChange(w.AvailableBuffer(), record))
		}
	}
	return w.Flush()
}

// Encode returns what Write would write.
func (s State) Encode() []byte {
	var b bytes.Buffer
	_ = s.Write(&b) // A Buffer has no errors.
	return b.Bytes()
}

// DecodeState reads a snapshot.
func DecodeState(encoded []byte) (State, error) {
	r := NewReplica(Observer{})
	err := r.Restore(bytes.NewReader(encoded))
	return r.state, err
}

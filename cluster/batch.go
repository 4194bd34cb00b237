package cluster

import (
	"holdfast/cluster/internal/wire"
)

// batch is what one commit changes, all or nothing.
type batch struct {
	at       moment // Zero in the batch that opens a term.
	changes  []Change
	receipts []Change // The directory's answers, by the name of the node that asked.
}

func (b batch) encode() []byte {
	out := make([]byte, 0, 32+encodedSize(b.changes)+encodedSize(b.receipts))
	out = wire.AppendUints(out, uint64(b.at.shard), uint64(b.at.wall))
	return appendChanges(appendChanges(out, b.changes), b.receipts)
}

func decodeBatch(encoded []byte) (batch, error) {
	r := wire.NewReader(encoded)
	b := batch{moment{int64(r.Uint()), int64(r.Uint())}, readChanges(r), readChanges(r)}
	return b, r.Close()
}

// encodedSize is an upper bound.
func encodedSize(changes []Change) (size int) {
	for _, c := range changes {
		size += 8 + len(c.Key) + len(c.Value)
	}
	return size
}

func appendChanges(b []byte, changes []Change) []byte {
	b = wire.AppendUints(b, uint64(len(changes)))
	for _, c := range changes {
		b = c.append(b)
	}
	return b
}

func (c Change) append(b []byte) []byte { return wire.AppendBytes(wire.AppendBytes(b, c.Key), c.Value) }

// readChanges returns values that alias the reader's buffer.
func readChanges(r *wire.Reader) []Change {
	changes := make([]Change, r.Count())
	for i := range changes {
		changes[i] = Change{string(r.Bytes()), r.Bytes()}
	}
	return changes
}

// maxPiece bounds a Raft entry. All groups share a disk and a link, so a large
// batch goes in pieces, between which the others get their turns.
const maxPiece = 256 << 10

// piece is the data of one Raft entry.
type piece struct {
	term        uint64 // In which the batch was made.
	first, last bool
	data        []byte
}

func (p piece) encode() []byte {
	b := wire.AppendUints(make([]byte, 0, 12+len(p.data)), p.term)
	return append(wire.AppendBool(wire.AppendBool(b, p.first), p.last), p.data...)
}

func decodePiece(encoded []byte) (piece, error) {
	r := wire.NewReader(encoded)
	p := piece{r.Uint(), r.Bool(), r.Bool(), r.Rest()}
	return p, r.Close()
}

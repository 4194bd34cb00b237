package store

import (
	"slices"

	"holdfast/cluster/internal/wire"
)

// Change sets one record. A nil Value deletes it; an empty one cannot be stored.
type Change struct {
	Key   string
	Value []byte
}

// Timestamp is one instant by the shard's clock and by the wall clock, in milliseconds.
type Timestamp struct{ Shard, Wall int64 }

// Batch is what one commit changes, all or nothing.
type Batch struct {
	At      Timestamp // Zero in the batch that opens a term.
	Changes []Change
	Dedup   []Change // To State.Dedup.
}

// Encode returns the bytes that are cut into chunks.
func (b Batch) Encode() []byte { return b.Append(nil) }

// Append adds the encoding of b to out.
func (b Batch) Append(out []byte) []byte {
	out = slices.Grow(out, 32+EncodedSize(b.Changes)+EncodedSize(b.Dedup))
	out = wire.AppendUints(out, uint64(b.At.Shard), uint64(b.At.Wall))
	return AppendChanges(AppendChanges(out, b.Changes), b.Dedup)
}

func decodeBatch(encoded []byte) (Batch, error) {
	r := wire.NewReader(encoded)
	b := Batch{Timestamp{int64(r.Uint()), int64(r.Uint())}, ReadChanges(r), ReadChanges(r)}
	return b, r.Close()
}

// EncodedSize returns an upper bound on what AppendChanges adds for the changes themselves.
func EncodedSize(changes []Change) (size int) {
	for _, c := range changes {
		size += 8 + len(c.Key) + len(c.Value)
	}
	return size
}

// AppendChanges adds the encoding of a list to b.
func AppendChanges(b []byte, changes []Change) []byte {
	b = wire.AppendUints(b, uint64(len(changes)))
	for _, c := range changes {
		b = appendChange(b, c)
	}
	return b
}

func appendChange(b []byte, c Change) []byte {
	return wire.AppendBytes(wire.AppendBytes(b, c.Key), c.Value)
}

// ReadChanges reads what AppendChanges wrote. The values alias the reader's buffer.
func ReadChanges(r *wire.Reader) []Change {
	changes := make([]Change, r.Count())
	for i := range changes {
		changes[i] = Change{string(r.Bytes()), r.Bytes()}
	}
	return changes
}

// MaxChunk bounds a Raft entry. All groups share a disk and a link, so a large
// batch goes in chunks, between which the other groups get their turns.
const MaxChunk = 256 << 10

// Chunk is the data of one Raft entry: an encoded Batch, or a part of one.
type Chunk struct {
	Term        uint64 // In which the batch was made.
	First, Last bool
	Data        []byte
}

// Encode returns the entry's data.
func (c Chunk) Encode() []byte {
	b := wire.AppendUints(make([]byte, 0, 12+len(c.Data)), c.Term)
	return append(wire.AppendBool(wire.AppendBool(b, c.First), c.Last), c.Data...)
}

func decodeChunk(encoded []byte) (Chunk, error) {
	r := wire.NewReader(encoded)
	c := Chunk{r.Uint(), r.Bool(), r.Bool(), r.Rest()}
	return c, r.Close()
}

package store

import (
	"bytes"
	"cmp"
	"iter"
	"maps"
	"slices"

	"holdfast/internal/platform/pace"
	"holdfast/internal/platform/packed"
)

// Records is a group's records. A value is replaced, never modified, so it can be shared.
type Records interface {
	// Get returns nil for a record that is not there.
	Get(key string) []byte
	Len() int
	// Apply returns the growth in bytes.
	Apply(changes []Change) (growth int)
	// All yields the records in the order of their keys. A value is valid only until the next is yielded.
	All() iter.Seq[Change]
	// Sorted returns the records in the order of their keys.
	Sorted() []Change
	// Clone returns a copy that later changes leave alone.
	Clone() Records
}

// Table is the Records that are cheapest to change, as a shard does several times in each call.
type Table map[string][]byte

// Get implements Records.
func (t Table) Get(key string) []byte { return t[key] }

// Len implements Records.
func (t Table) Len() int { return len(t) }

// Apply gives each change its own copy of the value, so that one record does not keep a whole batch in memory.
func (t Table) Apply(changes []Change) (growth int) {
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

// All implements Records.
func (t Table) All() iter.Seq[Change] { return slices.Values(t.Sorted()) }

// Sorted implements Records.
func (t Table) Sorted() []Change {
	records := make([]Change, 0, len(t))
	for key, value := range t {
		records = append(records, Change{key, value})
	}
	slices.SortFunc(records, func(a, b Change) int { return cmp.Compare(a.Key, b.Key) })
	return records
}

// Clone implements Records.
func (t Table) Clone() Records { return maps.Clone(t) }

// packedTable is the Records that are cheapest to keep, for the directory's millions.
// A snapshot of it needs neither a copy nor a sort, and so holds up no commit.
type packedTable struct{ records packed.Map }

func (t *packedTable) Get(key string) []byte {
	value := t.records.Get(key)
	if value == "" {
		return nil
	}
	return []byte(value)
}

func (t *packedTable) Len() int { return t.records.Len() }

func (t *packedTable) Apply(changes []Change) (growth int) {
	before := t.records.Bytes()
	draft := t.records.Draft()
	for _, c := range changes {
		draft.Set(c.Key, string(c.Value))
	}
	t.records = draft.Map()
	return t.records.Bytes() - before
}

func (t *packedTable) All() iter.Seq[Change] {
	return func(yield func(Change) bool) {
		var pacer pace.Pacer
		var buffer []byte
		for key, value := range t.records.All() {
			pacer.Step()
			buffer = append(buffer[:0], value...)
			if !yield(Change{key, buffer}) {
				return
			}
		}
	}
}

func (t *packedTable) Sorted() []Change {
	records := make([]Change, 0, t.Len())
	for key, value := range t.records.All() {
		records = append(records, Change{key, []byte(value)})
	}
	return records
}

func (t *packedTable) Clone() Records { return &packedTable{t.records} }

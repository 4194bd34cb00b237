package directory

import (
	"hash/maphash"
	"iter"
	"maps"
	"strings"
	"sync/atomic"

	"holdfast/internal/platform/packed"
)

// The three kinds of table. Each is changed only in a copy of its struct, which shares all that stays the same, and is
// sealed before readers get it. A sealed one is never written to again, so any number of goroutines may read it.

type record[T any] interface {
	*T
	CloneVT() *T
	MarshalVT() ([]byte, error)
	UnmarshalVT([]byte) error
}

// decode returns nil for no bytes.
func decode[T any, R record[T]](value []byte) (R, error) {
	if len(value) == 0 {
		return nil, nil
	}
	r := R(new(T))
	if err := r.UnmarshalVT(value); err != nil {
		return nil, err
	}
	return r, nil
}

// cacheSlots is enough for the users of the calls that a node sets up at one time. Each call reads its records many times.
const cacheSlots = 4096

var cacheSeed = maphash.MakeSeed()

// cached is a record and its bytes. It is valid for any table that has just those bytes, so nothing need ever be evicted.
type cached[T any] struct {
	stored []byte
	record *T
}

// encodedTable keeps records as they are stored, and decodes one when it is read. It is for those of which each user has one:
// decoded, a million users would be tens of millions of objects, which Go's collector would mark again and again.
type encodedTable[T any, R record[T]] struct {
	kind   string
	stored packed.Draft // It also has the records that cannot be read, since a transaction must expect their bytes.
	cache  *[cacheSlots]atomic.Pointer[cached[T]]
}

func newEncodedTable[T any, R record[T]](kind string) encodedTable[T, R] {
	return encodedTable[T, R]{kind: kind, cache: new([cacheSlots]atomic.Pointer[cached[T]])}
}

// get returns nil for a record that is absent, or cannot be read.
func (t *encodedTable[T, R]) get(id string) R {
	stored := t.stored.Get(id)
	if stored == "" {
		return nil
	}
	slot := &t.cache[maphash.String(cacheSeed, id)%cacheSlots]
	if c := slot.Load(); c != nil && string(c.stored) == stored {
		return c.record
	}
	c := &cached[T]{stored: []byte(stored)}
	c.record, _ = decode[T, R](c.stored) // Apply has reported any fault.
	slot.Store(c)
	return c.record
}

// getOnce is get for a record that is unlikely to be read again soon. It leaves the cache to the calls.
func (t *encodedTable[T, R]) getOnce(id string) R {
	r, _ := decode[T, R]([]byte(t.stored.Get(id)))
	return r
}

// put returns the record that the bytes stand for.
func (t *encodedTable[T, R]) put(id string, value []byte) (R, error) {
	t.stored.Set(id, string(value))
	return decode[T, R](value)
}

// from yields the records of a sealed table in order, beginning at an ID.
func (t *encodedTable[T, R]) from(lowest string) iter.Seq2[string, R] {
	return func(yield func(string, R) bool) {
		var buffer []byte // A decoded record shares no memory with its bytes.
		for id, stored := range t.stored.Map().From(lowest) {
			buffer = append(buffer[:0], stored...)
			r, _ := decode[T, R](buffer)
			if r != nil && !yield(id, r) {
				return
			}
		}
	}
}

// decodedTable is for records that are few, or too large to decode in a call. A commit that changes it copies the whole map.
type decodedTable[V comparable] struct {
	records  map[string]V
	isCopied bool // Since it was sealed.
}

// set deletes the record if the value is nil.
func (t *decodedTable[V]) set(id string, value V) {
	if t.records[id] == value {
		return
	}
	if !t.isCopied {
		copied := make(map[string]V, len(t.records)+1)
		maps.Copy(copied, t.records)
		t.records, t.isCopied = copied, true
	}
	var none V
	if value == none {
		delete(t.records, id)
		return
	}
	t.records[id] = value
}

func (t *decodedTable[V]) seal() { t.isCopied = false }

func putDecoded[T any, R record[T]](t *decodedTable[*T], id string, value []byte) error {
	r, err := decode[T, R](value)
	t.set(id, r)
	return err
}

// separator stands between the parts of a key. No URI, name or address holds it.
const separator = "\x00"

// listTable has a sorted list of items for each key.
type listTable struct{ pairs packed.Draft }

func (t *listTable) add(key, item string)    { t.pairs.Set(key+separator+item, "1") }
func (t *listTable) remove(key, item string) { t.pairs.Set(key+separator+item, "") }

// get reads a sealed table.
func (t *listTable) get(key string) (items []string) {
	if t.pairs.Map().Len() == 0 {
		return nil
	}
	for item := range t.pairs.Map().Under(key + separator) {
		items = append(items, strings.Clone(item)) // A call may keep it for long, and would keep its whole leaf.
	}
	return items
}

// all yields each key of a sealed table with each of its items.
func (t *listTable) all() iter.Seq2[string, string] {
	return func(yield func(key, item string) bool) {
		for pair := range t.pairs.Map().All() {
			key, item, _ := strings.Cut(pair, separator)
			if !yield(key, item) {
				return
			}
		}
	}
}

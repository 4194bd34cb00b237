package directory

import (
	"context"
	"errors"
	"fmt"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// transaction commits only if all that it has read is still the latest.
type transaction struct {
	d      *Directory
	tables *tables // As they were when it began.
	expect []cluster.Change
	drafts map[string]encoder
	events []*model.AuditEvent
}

type encoder interface{ MarshalVT() ([]byte, error) }

// transact commits even what changes nothing: only the commit shows that it read the latest records.
func (d *Directory) transact(ctx context.Context, work func(*transaction)) error {
	for {
		tx := d.begin()
		work(tx)
		if err := tx.commit(ctx); !errors.Is(err, cluster.ErrConflict) {
			return err
		}
	}
}

func (d *Directory) begin() *transaction {
	return &transaction{d: d, tables: d.read(), drafts: map[string]encoder{}}
}

func (tx *transaction) commit(ctx context.Context) error {
	changes := make([]cluster.Change, 0, len(tx.drafts)+1)
	for key, record := range tx.drafts {
		changes = append(changes, change(key, record))
	}
	if len(tx.events) > 0 {
		changes = append(changes, audited(tx.events...))
	}
	return tx.d.submit(ctx, tx.expect, changes)
}

// maxCommit leaves room below the cluster's own limit on an update, in bytes.
const maxCommit = 100 << 20

// ErrTooLarge refuses a change for good: to ask again is of no use.
var ErrTooLarge = fmt.Errorf("one change may store %d MiB, or about 300,000 users: "+
	"make this one in parts, as 'holdfast apply --in-parts' does", maxCommit>>20)

func (d *Directory) submit(ctx context.Context, expect, changes []cluster.Change) error {
	size := 0
	for _, c := range changes {
		size += len(c.Key) + len(c.Value)
	}
	if size > maxCommit {
		return ErrTooLarge
	}
	return d.store.UpdateDirectory(ctx, expect, changes)
}

// observe returns a record, which may be nil, and must not be changed. The commit expects the bytes that
// are stored. To encode the record again would not do: another build may encode it differently, and
// a record that cannot be read could never be replaced.
func observe[T any, R record[T]](tx *transaction, table *encodedTable[T, R], id string) R {
	expected := cluster.Change{Key: table.kind + id}
	if stored := table.stored.Get(id); stored != "" {
		expected.Value = []byte(stored)
	}
	tx.expect = append(tx.expect, expected)
	return table.get(id)
}

// draft returns a copy of a record, or a new one, to be changed and committed.
func draft[T any, R record[T]](tx *transaction, table *encodedTable[T, R], id string) R {
	key := table.kind + id
	if r, drafted := tx.drafts[key]; drafted {
		return r.(R)
	}
	r := R(observe(tx, table, id).CloneVT())
	if r == nil {
		r = new(T)
	}
	tx.drafts[key] = r
	return r
}

// change stores a record, or deletes it if it is nil or empty.
func change(key string, r encoder) cluster.Change {
	value, _ := r.MarshalVT() // The generated code has no failing path.
	if len(value) == 0 {
		value = nil
	}
	return cluster.Change{Key: key, Value: value}
}

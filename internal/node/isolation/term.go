package isolation

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// termKey sorts first, and begins with no letter of a shard's records.
const termKey = "\x00term"

var errTermEnded = errors.New("the term has ended")

// Term is an isolated shard's term, on its table of the log. Its methods are as those of a [cluster.Term].
type Term struct {
	log    *Log
	table  string
	ctx    context.Context
	record *model.IsolatedTerm
	began  time.Time
	origin int64 // The time at began.
	// Idle is how long the table had not been written to when the term began.
	Idle time.Duration
}

// NewTerm begins the next term of the table's isolation, or a new isolation if the table is empty. It lasts as long as ctx.
func NewTerm(ctx context.Context, log *Log, table string) *Term {
	t := &Term{log: log, table: table, ctx: ctx, record: &model.IsolatedTerm{}, began: time.Now()}
	t.origin = t.began.UnixMilli()
	if records := log.Records(table); len(records) > 0 && t.record.UnmarshalVT(records[0].Value) == nil && records[0].Key == termKey {
		t.origin = max(t.origin, t.record.At) // Stored deadlines need a time that never goes back.
		t.Idle = time.Duration(t.origin-t.record.At) * time.Millisecond
	} else {
		t.record = &model.IsolatedTerm{Isolation: rand.Uint64() | 1}
	}
	t.record.Number++
	return t
}

// Isolation is the same in all terms of one table, and is not 0.
func (t *Term) Isolation() uint64 { return t.record.Isolation }

// Number is greater than that of every earlier term that has committed.
func (t *Term) Number() uint64 { return t.record.Number }

// Done is closed when the term has ended.
func (t *Term) Done() <-chan struct{} { return t.ctx.Done() }

// Records yields the committed records, sorted by key.
func (t *Term) Records() iter.Seq2[string, []byte] { return RecordsIn(t.log.Records(t.table)) }

// RecordsIn yields a list's keys and values.
func RecordsIn(records []cluster.Change) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for _, r := range records {
			if !yield(r.Key, r.Value) {
				return
			}
		}
	}
}

// Now starts as Unix time in milliseconds, and runs on the monotonic clock.
func (t *Term) Now() int64 { return t.origin + time.Since(t.began).Milliseconds() }

// Announce does nothing: the node says when the shard serves.
func (*Term) Announce() {}

// SetBusy does nothing: an isolated shard is never moved to spread the load.
func (*Term) SetBusy(bool) {}

// Commit returns when the changes are on this node's disk, or when that has been too slow.
func (t *Term) Commit(changes []cluster.Change) error {
	if t.ctx.Err() != nil {
		return errTermEnded
	}
	if len(changes) == 0 {
		return nil
	}
	record, _ := (&model.IsolatedTerm{Isolation: t.Isolation(), Number: t.Number(), At: t.Now()}).MarshalVT() // It has no failing path.
	t.log.Write(t.table, append(slices.Clip(changes), cluster.Change{Key: termKey, Value: record}))()
	return nil
}

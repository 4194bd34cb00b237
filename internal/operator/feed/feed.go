// Package feed gives subscribers the audit trail as it grows, from any cursor on.
//
// While a node has subscribers, it follows each shard's leader and keeps the latest events in memory (tail.go).
// A subscriber that is further behind reads the node's files. Nothing is queued for any subscriber, so a slow
// one costs only its own goroutine.
package feed

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

// idleInterval is the longest time between two calls of Receiver.CaughtUp while nothing happens.
const idleInterval = 5 * time.Second

// ErrAhead refuses a cursor that is past the end of the trail.
var ErrAhead = errors.New("it is past the end of the audit trail, so it is of another cluster, or from before a restore")

// Source is the cluster.
type Source interface {
	// AwaitAudit returns what a shard's leader has from a number on. If that is nothing, it first waits some seconds for more.
	AwaitAudit(ctx context.Context, shard int, from uint64) ([]*model.AuditChunk, error)
	// FetchAudit returns when the node's files have all that a shard's leader had.
	FetchAudit(ctx context.Context, shard int) error
	Domain() string
}

// Receiver is a subscriber. An error ends its subscription. A cursor is good only during the call.
type Receiver interface {
	// Event takes an event, and the cursor that follows it.
	Event(e audit.Entry, after Cursor) error
	// Gap says that so many events are no longer in the trail, whether or not the filter would have taken them.
	Gap(missed uint64, after Cursor) error
	// CaughtUp says that there is nothing more for now.
	CaughtUp(at Cursor) error
}

// Feed is safe for concurrent use.
type Feed struct {
	source Source
	store  *audit.Store

	mu          sync.Mutex
	subscribers int
	tails       *tails // Nil without subscribers.
}

// New returns a feed that costs nothing until somebody follows it.
func New(source Source, store *audit.Store) *Feed { return &Feed{source: source, store: store} }

// End returns the cursor after the latest event. For a shard that does not answer, that is the latest one in the node's files.
func (f *Feed) End(ctx context.Context) Cursor {
	var fetching sync.WaitGroup
	for shard := range f.store.Shards() {
		fetching.Go(func() { _ = f.source.FetchAudit(ctx, shard) }) // An earlier cursor misses nothing.
	}
	fetching.Wait()
	return f.Filed()
}

// Filed returns the cursor after the latest event in the node's files, which is a few seconds old.
func (f *Feed) Filed() Cursor {
	c := make(Cursor, f.store.Shards())
	for shard := range c {
		c[shard] = f.store.Next(shard)
	}
	return c
}

// Since returns a cursor that is before all events from a time on.
func (f *Feed) Since(ctx context.Context, at time.Time) Cursor {
	c := f.End(ctx)
	for shard := range c {
		c[shard] = f.store.FirstSince(shard, at)
	}
	return c
}

// Parse reads a cursor, and makes sure that it is not ahead of any shard that answers.
func (f *Feed) Parse(ctx context.Context, text string) (Cursor, error) {
	c, err := ParseCursor(text, f.store.Shards())
	for shard, next := range c {
		if next > f.store.Next(shard) && f.source.FetchAudit(ctx, shard) == nil && next > f.store.Next(shard) {
			return nil, ErrAhead
		}
	}
	return c, err
}

// Follow gives a receiver the events from a cursor on, until the context ends or something fails.
// Each shard's events come in their order, and those that wait in several shards come in the order of their times.
func (f *Feed) Follow(ctx context.Context, from Cursor, filter audit.Filter, to Receiver) error {
	s := subscription{Feed: f, tails: f.subscribe(), cursor: slices.Clone(from), filter: filter, receiver: to}
	defer f.unsubscribe()
	idle := time.NewTicker(idleInterval)
	defer idle.Stop()
	for {
		grown := s.tails.grown()
		if err := s.catchUp(ctx); err != nil {
			return err
		}
		if err := to.CaughtUp(s.cursor); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-grown:
		case <-idle.C:
		}
	}
}

func (f *Feed) subscribe() *tails {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.subscribers++
	if f.tails == nil {
		f.tails = startTails(f.source, f.store)
	}
	return f.tails
}

func (f *Feed) unsubscribe() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.subscribers--
	if f.subscribers == 0 {
		f.tails.stop()
		f.tails = nil
	}
}

type subscription struct {
	*Feed
	tails    *tails
	cursor   Cursor
	filter   audit.Filter
	receiver Receiver
}

// head is a shard's next event.
type head struct {
	numbered
	shard int
	next  func() (numbered, error, bool)
}

type numbered struct {
	event  *model.AuditEvent
	number uint64
}

// catchUp delivers all that the node has now.
func (s *subscription) catchUp(ctx context.Context) error {
	var heads []*head
	advance := func(h *head) error {
		event, err, more := h.next()
		if more && err == nil {
			h.numbered = event
			heads = append(heads, h)
		}
		return err
	}
	for shard, from := range s.cursor {
		if !s.tails.hasFrom(shard, from) {
			continue
		}
		next, stop := iter.Pull2(s.events(ctx, shard, from))
		defer stop()
		if err := advance(&head{shard: shard, next: next}); err != nil {
			return err
		}
	}
	for len(heads) > 0 && ctx.Err() == nil {
		earliest := slices.MinFunc(heads, func(a, b *head) int { return int(a.event.GetAt() - b.event.GetAt()) })
		heads = slices.DeleteFunc(heads, func(h *head) bool { return h == earliest })
		if err := s.deliver(earliest); err != nil {
			return err
		}
		if err := advance(earliest); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (s *subscription) deliver(h *head) error {
	if missed := h.number - s.cursor[h.shard]; missed > 0 {
		s.cursor[h.shard] = h.number
		if err := s.receiver.Gap(missed, s.cursor); err != nil {
			return err
		}
	}
	if h.event == nil {
		return nil
	}
	s.cursor[h.shard]++
	if !s.filter.Matches(h.event) {
		return nil
	}
	return s.receiver.Event(audit.EntryOf(h.event, h.shard, h.number, s.source.Domain()), s.cursor)
}

// events yields a shard's events from a number on. Where the files end in a gap, it yields the number after that with no event.
func (s *subscription) events(ctx context.Context, shard int, from uint64) iter.Seq2[numbered, error] {
	return func(yield func(numbered, error) bool) {
		each := func(c *model.AuditChunk) bool {
			for number := max(from, c.First); number < c.End(); number++ {
				if !yield(numbered{c.Events[number-c.First], number}, nil) {
					return false
				}
				from = number + 1
			}
			return true
		}
		first, recent := s.tails.snapshot(shard)
		if from < first && s.store.Next(shard) < first {
			if err := s.source.FetchAudit(ctx, shard); err != nil {
				yield(numbered{}, fmt.Errorf("this node cannot fetch the audit trail: %w", err))
				return
			}
		}
		if from < first {
			for c, err := range s.store.Chunks(shard, from, time.Time{}) {
				if err != nil {
					yield(numbered{}, err)
				}
				if err != nil || !each(c) {
					return
				}
			}
		}
		if from < first && !yield(numbered{number: first}, nil) {
			return
		}
		for _, c := range recent {
			if !each(c) {
				return
			}
		}
	}
}

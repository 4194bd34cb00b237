package feed

import (
	"context"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/platform/wake"
)

const (
	// tailEvents is how many of a shard's events stay in memory, give or take a chunk.
	tailEvents = 4096
	// pollPause lets several commits of a busy shard share one answer.
	pollPause = 20 * time.Millisecond
	// retryPause is short, because a shard has a new leader within a fraction of a second.
	retryPause = 50 * time.Millisecond
)

// tails is the latest events of every shard.
type tails struct {
	source Source
	store  *audit.Store
	stop   context.CancelFunc

	mu     sync.Mutex
	shards []tail
	growth chan struct{} // Closed and replaced when any of them grows.
}

// tail is the events with the numbers from first up to next.
type tail struct {
	first, next uint64
	chunks      []*model.AuditChunk // Subscribers share it, so it is only appended to and cut.
}

func startTails(source Source, store *audit.Store) *tails {
	ctx, stop := context.WithCancel(context.Background())
	t := &tails{source: source, store: store, stop: stop, shards: make([]tail, store.Shards()), growth: make(chan struct{})}
	for shard := range t.shards {
		next := store.Next(shard)
		t.shards[shard] = tail{first: next, next: next}
		go t.follow(ctx, shard, next)
	}
	return t
}

func (t *tails) follow(ctx context.Context, shard int, next uint64) {
	for pause := time.Duration(0); wake.Sleep(ctx, pause) == nil; {
		chunks, err := t.source.AwaitAudit(ctx, shard, next)
		if len(chunks) > 0 && chunks[0].First > next { // The leader has let go of what comes before, so the files must have it.
			err = t.source.FetchAudit(ctx, shard)
		}
		if err != nil {
			pause = retryPause
			continue
		}
		pause = pollPause
		if len(chunks) > 0 {
			next = t.add(shard, chunks)
		}
	}
}

// add returns the number after the chunks.
func (t *tails) add(shard int, chunks []*model.AuditChunk) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.shards[shard]
	if chunks[0].First > s.next {
		s.chunks = nil
	}
	s.chunks = append(s.chunks, chunks...)
	s.next = chunks[len(chunks)-1].End()
	for s.next-s.chunks[0].End() >= tailEvents {
		s.chunks = s.chunks[1:]
	}
	s.first = s.chunks[0].First
	close(t.growth)
	t.growth = make(chan struct{})
	return s.next
}

// grown returns a channel that is closed by the next event.
func (t *tails) grown() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.growth
}

// hasFrom reports whether a shard has got past a number.
func (t *tails) hasFrom(shard int, number uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.shards[shard].next > number
}

func (t *tails) snapshot(shard int) (first uint64, chunks []*model.AuditChunk) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.shards[shard].first, t.shards[shard].chunks
}

package cluster

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster/internal/store"
	"holdfast/internal/platform/wake"
)

// maxBatch bounds one commit, in bytes.
const maxBatch = 256 << 20

var errTermEnded = errors.New("the term has ended")

// Term is one node's time as the leader of a shard. Each has its own Raft term.
type Term struct {
	group  *group
	number uint64
	ctx    context.Context
	cancel context.CancelFunc

	committing      sync.Mutex
	buffer          []byte      // For the batch in flight. Each chunk is a copy, so the next batch can have it again.
	stored          wake.Signal // The chunk in flight has been applied here.
	announced, busy atomic.Bool
}

func newTerm(g *group, number uint64) *Term {
	t := &Term{group: g, number: number, stored: wake.NewSignal()}
	t.ctx, t.cancel = context.WithCancel(g.node.ctx)
	return t
}

// open is the barrier: once an entry of this term has been applied, so has every earlier one.
func (t *Term) open() error {
	if err := t.replicate(store.Batch{}.Encode()); err != nil {
		return err
	}
	t.group.replica.Read(func(s *store.State) { t.group.clock.resume(s.At, t.group.node.cfg.now()) })
	return nil
}

// end stops the term here. manageLeadership then makes Raft step down.
func (t *Term) end() {
	t.cancel()
	t.group.node.peers.termChanged()
}

// Shard returns the shard that is led.
func (t *Term) Shard() int { return t.group.id.Shard() }

// Number is greater than that of every earlier Term of the shard, on any node.
func (t *Term) Number() uint64 { return t.number }

// Done is closed when the term has ended.
func (t *Term) Done() <-chan struct{} { return t.ctx.Done() }

// Records yields the committed records, sorted by key. Read them before the
// first Commit, and do not modify the values.
func (t *Term) Records() iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		var records []Change
		t.group.replica.Read(func(s *store.State) { records = s.Records.Sorted() })
		for _, record := range records {
			if !yield(record.Key, record.Value) {
				return
			}
		}
	}
}

// Now returns shard time in milliseconds, also after the term has ended. It
// starts as Unix time, and goes on from leader to leader, never backwards,
// whatever their wall clocks say.
func (t *Term) Now() int64 { return int64(t.group.clock.Reading() / 1000) }

// Announce makes this node the shard's leader in every node's View.
func (t *Term) Announce() {
	t.announced.Store(true)
	t.group.node.peers.termChanged()
}

// SetBusy makes the shard wait for Config.RebalanceAfter before it is moved merely to spread leaders evenly.
func (t *Term) SetBusy(busy bool) { t.busy.Store(busy) }

// Commit returns when the changes, of which there may be none, are on a quorum's
// disks. It keeps none of their memory. An error ends the term, and leaves open
// whether they were committed: the next leader's Records tell.
func (t *Term) Commit(changes []Change) error { return t.commit(store.Batch{Changes: changes}) }

func (t *Term) commit(b store.Batch) error {
	t.committing.Lock()
	defer t.committing.Unlock()
	start := time.Now()
	b.At = t.group.clock.now(t.group.node.cfg.now())
	encoded := b.Append(t.buffer[:0])
	if cap(encoded) <= store.MaxChunk {
		t.buffer = encoded
	}
	if len(encoded) > maxBatch {
		t.end()
		return fmt.Errorf("a batch has %d bytes; the limit is %d", len(encoded), maxBatch)
	}
	if err := t.replicate(encoded); err != nil {
		return err
	}
	t.group.node.metrics.committed(len(encoded), time.Since(start))
	return nil
}

// replicate commits an encoded batch, one chunk at a time.
func (t *Term) replicate(encoded []byte) error {
	for sent := 0; sent < len(encoded); sent += store.MaxChunk {
		if t.ctx.Err() != nil {
			return errTermEnded
		}
		end := min(sent+store.MaxChunk, len(encoded))
		chunk := store.Chunk{Term: t.number, First: sent == 0, Last: end == len(encoded), Data: encoded[sent:end]}
		t.group.raft.Propose(chunk.Encode())
		select {
		case <-t.stored:
		case <-t.Done():
			return errTermEnded
		}
	}
	return nil
}

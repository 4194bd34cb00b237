package cluster

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"sync/atomic"
	"time"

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
	stored          wake.Signal // The piece in flight has been applied here.
	announced, busy atomic.Bool
}

func newTerm(g *group, number uint64) *Term {
	t := &Term{group: g, number: number, stored: wake.NewSignal()}
	t.ctx, t.cancel = context.WithCancel(g.node.ctx)
	return t
}

// open is the barrier: once an entry of this term has been applied, so has every earlier one.
func (t *Term) open() error {
	if err := t.replicate(batch{}.encode()); err != nil {
		return err
	}
	t.group.replica.read(func(s *state) { t.group.clock.resume(s.at, t.group.node.cfg.now()) })
	return nil
}

// end stops the term here. The group's steward then makes Raft step down.
func (t *Term) end() {
	t.cancel()
	t.group.node.roster.termChanged()
}

// Shard returns the shard that is led.
func (t *Term) Shard() int { return t.group.id.shard() }

// Number is greater than that of every earlier Term of the shard, on any node.
func (t *Term) Number() uint64 { return t.number }

// Done is closed when the term has ended.
func (t *Term) Done() <-chan struct{} { return t.ctx.Done() }

// Records yields the committed records, sorted by key. Read them before the
// first Commit, and do not modify the values.
func (t *Term) Records() iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		var records []Change
		t.group.replica.read(func(s *state) { records = s.records.sorted() })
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
	t.group.node.roster.termChanged()
}

// SetBusy makes the shard wait for Config.RebalanceAfter before it is moved merely to spread leaders evenly.
func (t *Term) SetBusy(busy bool) { t.busy.Store(busy) }

// Commit returns when the changes, of which there may be none, are on a quorum's
// disks. It keeps none of their memory. An error ends the term, and leaves open
// whether they were committed: the next leader's Records tell.
func (t *Term) Commit(changes []Change) error { return t.commit(batch{changes: changes}) }

func (t *Term) commit(b batch) error {
	t.committing.Lock()
	defer t.committing.Unlock()
	start := time.Now()
	b.at = t.group.clock.now(t.group.node.cfg.now())
	encoded := b.encode()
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

// replicate ignores Raft's futures, which cannot be abandoned, and may hang at
// shutdown. Whatever makes one fail also makes Raft step down, and so ends the term.
func (t *Term) replicate(encoded []byte) error {
	for sent := 0; sent < len(encoded); sent += maxPiece {
		if t.ctx.Err() != nil {
			return errTermEnded
		}
		end := min(sent+maxPiece, len(encoded))
		t.group.raft.Apply(piece{t.number, sent == 0, end == len(encoded), encoded[sent:end]}.encode(), 0)
		select {
		case <-t.stored:
		case <-t.Done():
			return errTermEnded
		}
	}
	return nil
}

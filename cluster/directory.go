package cluster

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/transport"
	"holdfast/cluster/internal/wire"
	"holdfast/internal/platform/wake"
)

const (
	// maxUpdate bounds one update, in bytes. With a full gathering it still fits one call.
	maxUpdate = link.MaxBody - 8*maxGathering
	// maxGathering is the size at which no more waiting work is added to a request or a batch.
	maxGathering = 1 << 20
	// askAgainDelay paces retries when a leader refuses, and the View has not changed.
	askAgainDelay = 20 * time.Millisecond
)

// UpdateDirectory applies the changes atomically, and exactly once, if each key
// in expect holds exactly that value (nil for none). If not, it returns
// ErrConflict. Either way this node's Handler has seen the directory up to that
// point. After any other error, the update may or may not take effect.
func (n *Node) UpdateDirectory(ctx context.Context, expect, changes []Change) error {
	size := encodedSize(expect) + encodedSize(changes)
	if size > maxUpdate {
		return fmt.Errorf("an update of the directory has %d bytes; the limit is %d", size, maxUpdate)
	}
	return n.directory.run(ctx, n.directory.updates, update{expect, changes}.append(make([]byte, 0, size+8)))
}

// SyncDirectory returns when this node's Handler has seen all that the
// directory's leader had applied at the time of the call. It writes nothing.
func (n *Node) SyncDirectory(ctx context.Context) error {
	return n.directory.run(ctx, n.directory.syncs, nil)
}

// DirectoryCurrent reports whether this node has caught up with a leader of the
// directory since it started. Handler.Changed is called when that becomes true.
func (n *Node) DirectoryCurrent() bool { return n.directory.current.Load() }

// directory is what the directory's group does beyond any other: every node
// reads it, and every node may ask its leader to change it.
type directory struct {
	*group
	updates, syncs chan *directoryCall
	proposals      chan *proposal // To this node's Term, while it leads.
	mayLearn       wake.Signal
	current        atomic.Bool

	mu        sync.Mutex
	seen      uint64        // The index up to which the Handler has been told.
	advanced  chan struct{} // Closed, and replaced, when seen grows.
	committed position      // The latest that a leader has reported.
	reporter  string
}

// directoryCall is one caller's business with the leader.
type directoryCall struct {
	ctx  context.Context
	body []byte
	done chan outcome
}

type outcome struct {
	index uint64 // To be applied before the caller returns.
	err   error
}

func newDirectory(g *group) *directory {
	return &directory{
		group:     g,
		updates:   make(chan *directoryCall),
		syncs:     make(chan *directoryCall),
		proposals: make(chan *proposal),
		mayLearn:  wake.NewSignal(),
		advanced:  make(chan struct{}),
	}
}

func (d *directory) start() {
	var sequence uint64
	d.node.workers.Go(func() {
		d.forward(d.updates, serviceUpdate, func(calls []*directoryCall) []byte {
			sequence++
			return encodeRequest(ticket{d.node.Incarnation(), sequence}, calls)
		})
	})
	d.node.workers.Go(func() { d.forward(d.syncs, serviceSync, func([]*directoryCall) []byte { return nil }) })
	d.node.workers.Go(d.catchUp)
}

func (d *directory) catchUp() {
	for d.node.ctx.Err() == nil {
		o := d.node.roster.outlook()
		if d.node.SyncDirectory(d.node.ctx) == nil {
			return
		}
		select {
		case <-o.stale:
		case <-d.node.ctx.Done():
		}
	}
}

func (d *directory) run(ctx context.Context, queue chan<- *directoryCall, body []byte) error {
	if !d.node.running.Load() {
		return errNotRunning
	}
	if !d.outlook().Quorum || d.node.Err() != nil {
		return ErrNoQuorum
	}
	e := &directoryCall{ctx, body, make(chan outcome, 1)}
	for {
		select {
		case queue <- e:
			queue = nil
		case o := <-e.done:
			if o.index > 0 {
				if err := d.awaitSeen(ctx, o.index); err != nil {
					return err
				}
			}
			return o.err
		case <-ctx.Done():
			return ctx.Err()
		case <-d.node.ctx.Done():
			return errNotRunning
		}
	}
}

// awaitSeen waits for an index that a leader has just reported.
func (d *directory) awaitSeen(ctx context.Context, index uint64) error {
	for {
		d.mu.Lock()
		seen, advanced := d.seen, d.advanced
		d.mu.Unlock()
		if seen >= index {
			if d.current.CompareAndSwap(false, true) {
				d.node.roster.changed.Raise()
			}
			return nil
		}
		o := d.node.roster.outlook()
		if !o.view.Directory.Quorum {
			return ErrNoQuorum
		}
		select {
		case <-advanced:
		case <-o.stale:
		case <-ctx.Done():
			return ctx.Err()
		case <-d.node.ctx.Done():
			return errNotRunning
		}
	}
}

// gather adds to first whatever else is waiting, up to about maxGathering.
func gather[T any](first T, waiting <-chan T, size func(T) int) []T {
	all := []T{first}
	for total := size(first); total < maxGathering; {
		select {
		case next := <-waiting:
			all = append(all, next)
			total += size(next)
		default:
			return all
		}
	}
	return all
}

// forward keeps one request in flight. Calls that come meanwhile share the next.
func (d *directory) forward(queue <-chan *directoryCall, service uint8, encode func([]*directoryCall) []byte) {
	for {
		select {
		case <-d.node.ctx.Done():
			return
		case first := <-queue:
			calls := gather(first, queue, func(e *directoryCall) int { return len(e.body) })
			v, err := d.askLeader(service, encode(calls), calls)
			for i, e := range calls {
				o := outcome{v.applied.index, err}
				if v.conflicted(i) {
					o.err = ErrConflict
				}
				e.done <- o
			}
		}
	}
}

// askLeader tries leader after leader, for as long as any caller waits.
func (d *directory) askLeader(service uint8, request []byte, calls []*directoryCall) (verdict, error) {
	for {
		o := d.node.roster.outlook()
		leader := o.view.Directory.Leader
		switch {
		case d.node.ctx.Err() != nil:
			return verdict{}, errNotRunning
		case !o.view.Directory.Quorum:
			return verdict{}, ErrNoQuorum
		case !slices.ContainsFunc(calls, func(e *directoryCall) bool { return e.ctx.Err() == nil }):
			return verdict{}, calls[0].ctx.Err()
		case leader != "":
			if reply, err := d.node.call(d.node.ctx, leader, d.route(service), request); err == nil {
				v, err := decodeVerdict(reply)
				d.noteCommitted(leader, v.applied)
				return v, err
			}
		}
		select {
		case <-o.stale:
		case <-time.After(askAgainDelay):
		}
	}
}

func (d *directory) changed(applied position, changes []Change, reset bool) {
	if i := slices.IndexFunc(changes, func(c Change) bool { return c.Key == chartKey }); i >= 0 {
		if err := d.node.roster.heardChart(changes[i].Value); err != nil {
			d.logger.Error("cannot read the list of members", "cause", err)
		}
		changes = slices.DeleteFunc(changes, func(c Change) bool { return c.Key == chartKey })
	}
	if reset || len(changes) > 0 {
		d.node.handler.DirectoryChanged(changes, reset)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.seen = applied.index
	close(d.advanced)
	d.advanced = make(chan struct{})
}

func (d *directory) heardCommitted(leader string, message []byte) error {
	r := wire.NewReader(message)
	committed := readPosition(r)
	if err := r.Close(); err != nil {
		return err
	}
	d.noteCommitted(leader, committed)
	return nil
}

func (d *directory) noteCommitted(leader string, committed position) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if leader != d.node.name && committed.compare(d.committed) > 0 {
		d.committed, d.reporter = committed, leader
		d.mayLearn.Raise()
	}
}

// learn passes a leader's report of a commit on to Raft, which would otherwise
// hear of it only with the next append. What it injects is exactly the empty
// append that the leader could have sent, so Raft checks it like any other.
func (d *directory) learn() {
	for d.node.await(d.mayLearn) {
		d.mu.Lock()
		committed, leader := d.committed, d.reporter
		d.mu.Unlock()
		if d.raft.AppliedIndex() < committed.index && committed.index <= d.raft.LastIndex() {
			_ = d.transport.Inject(d.node.ctx, &raft.AppendEntriesRequest{ // It fails only at shutdown.
				RPCHeader:         transport.Header(d.node.roster.outlook().seatOf(leader)),
				Term:              committed.term,
				PrevLogEntry:      committed.index,
				PrevLogTerm:       committed.term,
				LeaderCommitIndex: committed.index,
			})
		}
	}
}

package cluster

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wire"
	"holdfast/internal/platform/wake"
)

const (
	// maxUpdate bounds one update, in bytes. Together with the others in its request, it still fits one call.
	maxUpdate = link.MaxBody - 8*maxGathered
	// maxGathered is the size at which no more waiting work is added to a request or a batch.
	maxGathered = 1 << 20
	// askAgainDelay paces retries when a leader refuses, and the View has not changed.
	askAgainDelay = 20 * time.Millisecond
)

// UpdateDirectory applies the changes atomically, and exactly once, if each key
// in expect holds exactly that value (nil for none). If not, it returns
// ErrConflict. Either way this node's Handler has seen the directory up to that
// point. After any other error, the update may or may not take effect.
func (n *Node) UpdateDirectory(ctx context.Context, expect, changes []Change) error {
	size := store.EncodedSize(expect) + store.EncodedSize(changes)
	if size > maxUpdate {
		return fmt.Errorf("an update of the directory has %d bytes; the limit is %d", size, maxUpdate)
	}
	if n.directory.shouldStage(changes) {
		return n.directory.updateInPieces(ctx, expect, changes)
	}
	return n.directory.update(ctx, expect, changes)
}

func (d *directory) update(ctx context.Context, expect, changes []Change) error {
	body := make([]byte, 0, store.EncodedSize(expect)+store.EncodedSize(changes)+8)
	return d.run(ctx, d.updates, update{expect, changes}.append(body))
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
	staging        chan struct{} // Holds a token while this node stages an update, or discards one.
	mayDiscard     wake.Signal

	mu        sync.Mutex
	seen      uint64         // The index up to which the Handler has been told.
	advanced  chan struct{}  // Closed, and replaced, when seen grows.
	committed store.Position // The latest that a leader has reported.
	reporter  string
}

// directoryCall is one caller's update or sync, on its way to the leader.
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
		group:      g,
		updates:    make(chan *directoryCall),
		syncs:      make(chan *directoryCall),
		proposals:  make(chan *proposal),
		mayLearn:   wake.NewSignal(),
		staging:    make(chan struct{}, 1),
		mayDiscard: wake.NewSignal(),
		advanced:   make(chan struct{}),
	}
}

func (d *directory) start() {
	var sequence uint64
	d.node.workers.Go(func() {
		d.forward(d.updates, serviceUpdate, func(calls []*directoryCall) []byte {
			sequence++
			return encodeRequest(requestID{d.node.Incarnation(), sequence}, calls)
		})
	})
	d.node.workers.Go(func() { d.forward(d.syncs, serviceSync, func([]*directoryCall) []byte { return nil }) })
	d.node.workers.Go(d.catchUp)
	d.node.workers.Go(d.discardPieces)
}

// catchUp syncs once with a leader, which makes DirectoryCurrent true.
func (d *directory) catchUp() {
	for d.node.ctx.Err() == nil {
		cs := d.node.state()
		if err := d.node.SyncDirectory(d.node.ctx); err == nil {
			if len(d.piecesOf(d.node.name)) > 0 {
				d.mayDiscard.Raise()
			}
			return
		}
		select {
		case <-cs.changed:
		case <-d.node.ctx.Done():
		}
	}
}

func (d *directory) run(ctx context.Context, queue chan<- *directoryCall, body []byte) error {
	if !d.node.running.Load() {
		return errNotRunning
	}
	if !d.state().Quorum || d.node.Err() != nil {
		return ErrNoQuorum
	}
	call := &directoryCall{ctx, body, make(chan outcome, 1)}
	for {
		select {
		case queue <- call:
			queue = nil
		case o := <-call.done:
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
				d.node.peers.viewChanged.Raise()
			}
			return nil
		}
		cs := d.node.state()
		if !cs.view.Directory.Quorum {
			return ErrNoQuorum
		}
		select {
		case <-advanced:
		case <-cs.changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-d.node.ctx.Done():
			return errNotRunning
		}
	}
}

// gather adds to first whatever else is waiting, up to about maxGathered.
func gather[T any](first T, waiting <-chan T, size func(T) int) []T {
	all := []T{first}
	for total := size(first); total < maxGathered; {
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
			calls := gather(first, queue, func(call *directoryCall) int { return len(call.body) })
			res, err := d.askLeader(service, encode(calls), calls)
			for i, call := range calls {
				o := outcome{res.applied.Index, err}
				if res.conflicted(i) {
					o.err = ErrConflict
				}
				call.done <- o
			}
		}
	}
}

// askLeader tries leader after leader, for as long as any caller waits.
func (d *directory) askLeader(service uint8, request []byte, calls []*directoryCall) (result, error) {
	for {
		cs := d.node.state()
		leader := cs.view.Directory.Leader
		switch {
		case d.node.ctx.Err() != nil:
			return result{}, errNotRunning
		case !cs.view.Directory.Quorum:
			return result{}, ErrNoQuorum
		case !slices.ContainsFunc(calls, func(call *directoryCall) bool { return call.ctx.Err() == nil }):
			return result{}, calls[0].ctx.Err()
		case leader != "":
			if reply, err := d.node.call(d.node.ctx, leader, d.route(service), request); err == nil {
				res, err := decodeResult(reply)
				d.noteCommitted(leader, res.applied)
				return res, err
			}
		}
		select {
		case <-cs.changed:
		case <-time.After(askAgainDelay):
		}
	}
}

// notify tells the Handler what the replica has applied, and then the callers who wait for that.
func (d *directory) notify(applied store.Position, changes []Change, reset bool) {
	if i := slices.IndexFunc(changes, func(c Change) bool { return c.Key == topology.Key }); i >= 0 {
		if err := d.node.peers.receiveTopology(changes[i].Value); err != nil {
			d.logger.Error("cannot read the list of members", "cause", err)
		}
	}
	changes = slices.DeleteFunc(changes, isInternal)
	if reset || len(changes) > 0 {
		d.node.handler.DirectoryChanged(changes, reset)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.seen = applied.Index
	close(d.advanced)
	d.advanced = make(chan struct{})
}

func (d *directory) receiveCommitted(leader string, message []byte) error {
	r := wire.NewReader(message)
	committed := store.ReadPosition(r)
	if err := r.Close(); err != nil {
		return err
	}
	d.noteCommitted(leader, committed)
	return nil
}

func (d *directory) noteCommitted(leader string, committed store.Position) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if leader != d.node.name && committed.Compare(d.committed) > 0 {
		d.committed, d.reporter = committed, leader
		d.mayLearn.Raise()
	}
}

// learnCommits passes the leader's reports of commits on to Raft. Raft would otherwise hear of a
// commit only with the next append, and so an update would stay unseen on this node for up to a second.
func (d *directory) learnCommits() {
	for d.node.await(d.mayLearn) {
		d.mu.Lock()
		committed, leader := d.committed, d.reporter
		d.mu.Unlock()
		d.raft.LearnCommit(d.node.state().serverID(leader), committed.Term, committed.Index)
	}
}

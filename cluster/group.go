package cluster

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/transport"
	"holdfast/internal/platform/wake"
)

const (
	// raftTimeout is slow, because it is only the fallback behind the link's
	// failure detection, and an idle leader sends heartbeats ten times as often.
	raftTimeout = 3 * time.Second
	// minTerm paces elections when the handler keeps giving up at once.
	minTerm = 100 * time.Millisecond
)

// group is this node's replica of one Raft group.
type group struct {
	node   *Node
	id     groupID
	logger *slog.Logger

	raft      *raft.Raft
	transport *transport.Transport
	store     *logStore
	replica   replica
	clock     clock

	term       atomic.Pointer[Term]      // Not nil while Raft leads, even once the Term has ended.
	contesting atomic.Pointer[time.Time] // Until then, our last campaign may still be won.
	unfit      atomic.Bool
	elected    wake.Signal
	grown      wake.Signal
}

func newGroup(n *Node, id groupID) *group {
	g := &group{
		node:    n,
		id:      id,
		logger:  n.logger.With("group", id.String()),
		store:   &logStore{Group: n.data.log.Group(uint64(id))},
		elected: wake.NewSignal(),
		grown:   wake.NewSignal(),
	}
	g.clock.origin = time.Now()
	g.contesting.Store(new(time.Time))
	g.replica.state = state{records: table{}, receipts: table{}}
	g.replica.changed, g.replica.stored = g.changed, g.stored
	g.transport = transport.New(n.ctx, transport.Config{
		Await:      func(ctx context.Context, seat string) (string, error) { return n.roster.awaitSeat(ctx, seat) },
		Mesh:       n.mesh,
		Route:      g.route(serviceRaft),
		Clock:      &g.clock,
		Appended:   g.appended,
		Installed:  g.installed,
		Replicated: g.letTrail,
	})
	return g
}

func (g *group) route(service uint8) link.Route {
	return link.Route{Service: service, Group: uint16(g.id)}
}

// open restores the last snapshot, and starts Raft as a follower.
func (g *group) open(seat string) error {
	g.transport.Self = seat
	logger := newRaftLogger(g.logger)
	snapshots, err := g.node.data.snapshots(g.id, logger)
	if err != nil {
		return err
	}
	g.raft, err = raft.NewRaft(&raft.Config{
		ProtocolVersion:    raft.ProtocolVersionMax,
		LocalID:            raft.ServerID(seat),
		HeartbeatTimeout:   raftTimeout,
		ElectionTimeout:    raftTimeout,
		LeaderLeaseTimeout: raftTimeout,
		CommitTimeout:      time.Second, // How long an idle shard's followers may take to apply its last entry.
		MaxAppendEntries:   maxAppend,
		BatchApplyCh:       true, // So that Commit never waits for Raft's main loop.
		SnapshotInterval:   24 * time.Hour,
		SnapshotThreshold:  math.MaxUint64,
		NoLegacyTelemetry:  true,
		Logger:             logger,
	}, &g.replica, g.store, stableStore{g.store.Group, g.node}, snapshots, g.transport)
	if err != nil {
		return fmt.Errorf("%w; empty the data directory, and the node will be rebuilt from the others", err)
	}
	// A filter runs in Raft's main loop, so the term that it reads is that of the change.
	g.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if role, ok := o.Data.(raft.RaftState); ok {
			g.roleChanged(role, o.Raft.CurrentTerm())
		}
		return false
	}))
	return nil
}

func (g *group) roleChanged(role raft.RaftState, number uint64) {
	g.transport.Abandon()
	var next *Term
	if role == raft.Leader {
		next = newTerm(g, number)
		defer g.elected.Raise()
	}
	previous := g.term.Swap(next)
	if previous != nil {
		previous.cancel()
	}
	if previous != nil || next != nil {
		g.node.roster.termChanged()
	}
}

// holdOffice runs the group's terms, one after the other.
func (g *group) holdOffice() {
	delay := minTerm
	for g.node.await(g.elected) {
		t := g.term.Load()
		if t == nil || t.open() != nil {
			continue
		}
		g.awaitFitHeir(t)
		if t.ctx.Err() != nil {
			continue
		}
		g.node.metrics.terms.Inc()
		g.logger.Debug("leading", "term", t.number)
		g.node.workers.Go(func() { g.reshape(t) })
		began := time.Now()
		if g.id == directoryGroup {
			g.node.workers.Go(func() { g.node.govern(t) })
			g.node.directory.lead(t)
		} else {
			g.node.handler.Lead(t)
		}
		if !g.unfit.Load() || time.Since(began) > maxTermDelay {
			delay = minTerm
		}
		if t.ctx.Err() == nil {
			t.end()
			g.node.sleep(minTerm - time.Since(began))
			g.pauseWhileUnfit(delay - time.Since(began))
			delay = min(2*delay, maxTermDelay)
		}
	}
}

func (g *group) changed(applied position, changes []Change, reset bool) {
	if g.id == directoryGroup {
		g.node.directory.changed(applied, changes, reset)
	}
	if g.replica.snapshotDue() {
		g.grown.Raise()
	}
}

func (g *group) stored(term uint64) {
	if t := g.term.Load(); t != nil && t.number == term {
		t.stored.Raise()
	}
}

func (g *group) appended() {
	if g.id == directoryGroup {
		g.node.directory.mayLearn.Raise()
	}
}

package cluster

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/raftnode"
	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wal"
	"holdfast/internal/platform/wake"
)

// minTerm paces elections when the Handler keeps giving up at once.
const minTerm = 100 * time.Millisecond

// group is this node's replica of one Raft group.
type group struct {
	node   *Node
	id     topology.GroupID
	logger *slog.Logger

	raft    *raftnode.Node
	log     *wal.Group
	replica *store.Replica
	clock   clock

	term          atomic.Pointer[Term]      // Not nil while Raft leads, even once the Term has ended.
	campaignUntil atomic.Pointer[time.Time] // Until then, our last campaign may still be won.
	unfit         atomic.Bool               // See SetUnfit.
	elected       wake.Signal
	snapshotDue   wake.Signal
}

func newGroup(n *Node, id topology.GroupID) *group {
	g := &group{
		node:        n,
		id:          id,
		logger:      n.logger.With("group", id.String()),
		log:         n.data.GroupLog(id),
		elected:     wake.NewSignal(),
		snapshotDue: wake.NewSignal(),
	}
	g.clock.origin = time.Now()
	g.campaignUntil.Store(new(time.Time))
	newReplica := store.NewReplica
	if id == topology.Directory {
		newReplica = store.NewPackedReplica
	}
	g.replica = newReplica(store.Observer{Changed: g.applied, Stored: g.stored})
	g.raft = raftnode.New(n.ctx, raftnode.Config{
		Storage:      storageOf(n.data, id),
		StateMachine: g.replica,
		Logger:       g.logger,
		Mesh:         n.mesh,
		Route:        g.route(serviceRaft),
		Clock:        &g.clock,
		// The groups are made before n.peers, so its method cannot be bound yet.
		Await:       func(ctx context.Context, serverID string) (string, error) { return n.peers.awaitServer(ctx, serverID) },
		RoleChanged: g.roleChanged,
		Appended:    g.appended,
		Replicated:  g.delayAck,
		DiskFailed:  n.failDisk,
	})
	return g
}

func (g *group) route(service uint8) link.Route {
	return link.Route{Service: service, Group: uint16(g.id)}
}

func (g *group) state() groupState { return g.node.state().groups[g.id] }

func (g *group) roleChanged(role raftnode.Role, number uint64) {
	var next *Term
	if role == raftnode.Leader {
		next = newTerm(g, number)
		defer g.elected.Raise()
	}
	previous := g.term.Swap(next)
	if previous != nil {
		previous.cancel()
	}
	if previous != nil || next != nil {
		g.node.peers.termChanged()
	}
}

// leaderLoop runs the terms in which this node leads the group, one after the other.
func (g *group) leaderLoop() {
	delay := minTerm
	for g.node.await(g.elected) {
		t := g.term.Load()
		if t == nil {
			continue
		}
		if err := t.open(); err != nil {
			continue
		}
		g.awaitFitTransferee(t)
		if t.ctx.Err() != nil {
			continue
		}
		began := time.Now()
		g.lead(t)
		if !g.unfit.Load() || time.Since(began) > maxTermDelay {
			delay = minTerm
		}
		if t.ctx.Err() == nil { // The Handler has given up.
			t.end()
			g.node.sleep(minTerm - time.Since(began))
			g.pauseWhileUnfit(delay - time.Since(began))
			delay = min(2*delay, maxTermDelay)
		}
	}
}

func (g *group) lead(t *Term) {
	n := g.node
	n.metrics.terms.Inc()
	g.logger.Debug("leading", "term", t.number)
	n.workers.Go(func() { g.reconcileConfig(t) })
	if g.id != topology.Directory {
		n.handler.Lead(t)
		return
	}
	n.workers.Go(func() { n.reconcileMembers(t) })
	n.directory.lead(t)
}

func (g *group) applied(at store.Position, changes []Change, reset bool) {
	if g.id == topology.Directory {
		g.node.directory.notify(at, changes, reset)
	}
	if g.replica.SnapshotDue() {
		g.snapshotDue.Raise()
	}
}

func (g *group) stored(term uint64) {
	if t := g.term.Load(); t != nil && t.number == term {
		t.stored.Raise()
	}
}

func (g *group) appended() {
	if g.id == topology.Directory {
		g.node.directory.mayLearn.Raise()
	}
}

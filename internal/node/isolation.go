package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
	"holdfast/internal/platform/wake"
	"holdfast/internal/shard"
	"holdfast/media"
)

// What a node does without a quorum. This file decides whether it serves in isolation or steps back, by what the
// other nodes say on the clients' network (isolation_neighbors.go). The other isolation_*.go files carry that out.

// isolationPoll paces all of it. With a quorum and nothing to merge, none of it runs.
const isolationPoll = 50 * time.Millisecond

// situation is what has been decided. It is replaced, and never changed.
type situation struct {
	// steppedBack says that this node is the one that is cut off. It then serves only distress.
	steppedBack bool
	// findsNoQuorum says that no node which this one can ask has a quorum, so it is not about to step back.
	findsNoQuorum bool
	// directoryLost says that writes go to the overlay, unless the node has stepped back.
	directoryLost bool
	// lostShards has for how long each shard has been served in isolation, or could have been.
	lostShards map[int]time.Duration
	// refuses says that something is lost, and that the settings forbid serving it in isolation.
	refuses bool
}

func (s *situation) isLost(shard int) bool {
	_, lost := s.lostShards[shard]
	return lost
}

// isIsolated reports whether the node serves its clients although something has no quorum.
func (s *situation) isIsolated() bool {
	return !s.steppedBack && (s.directoryLost || len(s.lostShards) > 0)
}

// isolator is a node's part in isolated operation.
type isolator struct {
	*Node
	log       *isolation.Log
	wake      wake.Signal
	workers   sync.WaitGroup
	situation atomic.Pointer[situation]
	neighbors neighbors
	hosts     []*isolatedHost // By shard.
	overlay   overlayKeeper
	// hasEverReadAhead is hasReadAhead, but stays set.
	hasEverReadAhead atomic.Bool

	// Only run touches these.
	directoryOutage isolation.Outage
	shardOutages    []isolation.Outage
	hasReadAhead    bool
}

// openIsolation reads what an earlier run has left to merge.
func (n *Node) openIsolation(relay *media.Relay, shardConfig func(id int) shard.Config) (err error) {
	i := &n.isolator
	i.log, err = isolation.OpenLog(n.cfg.Dir, n.cfg.Logger)
	if err != nil {
		return fmt.Errorf("the log of isolated operation: %w", err)
	}
	n.onClose(i.log.Close)
	i.shardOutages = make([]isolation.Outage, len(n.shards))
	for id := range n.shards {
		i.hosts = append(i.hosts, &isolatedHost{
			isolator: i, id: id, table: fmt.Sprint("shard ", id), config: shardConfig(id), changed: wake.NewSignal(),
			block: sync.OnceValue(func() *media.Guest { return relay.NewGuest(id) }),
		})
	}
	i.loadOverlay()
	i.neighbors.load(n)
	return nil
}

func (i *isolator) start() {
	ctx, cancel := context.WithCancel(context.Background())
	i.workers.Go(func() { i.run(ctx) })
	i.onClose(func() {
		cancel()
		i.workers.Wait()
	})
}

func (i *isolator) run(ctx context.Context) {
	for {
		var again <-chan time.Time
		if isBusy := i.review(ctx); isBusy {
			again = time.After(isolationPoll)
		}
		select {
		case <-ctx.Done():
			return
		case <-i.wake:
		case <-again:
		}
	}
}

// review reports whether time alone could change anything.
func (i *isolator) review(ctx context.Context) (isBusy bool) {
	if i.cluster.Version() < cluster.Version2 { // A leader of the first release could merge nothing.
		return false
	}
	view := i.cluster.View()
	i.neighbors.remember(i.Node)
	i.askNeighborsIfCutOff(ctx)
	i.publish(i.decide(view, time.Now()))
	i.reviewOverlay(ctx, view)
	hadReadLog := i.hasReadDirectoryLog()
	for _, h := range i.hosts {
		h.startIfNeeded(ctx)
	}
	isDown := func(group cluster.Shard) bool { return !isolation.IsServed(group) }
	return isDown(view.Directory) || slices.ContainsFunc(view.Shards, isDown) || i.directory.IsOverlaid() || !hadReadLog
}

// hasReadDirectoryLog reports whether readers see all that this node knew of the directory before it started.
// Until then they see its last snapshot, and then each older state in turn: a disabled user, say, is enabled again.
func (i *isolator) hasReadDirectoryLog() bool {
	return i.cluster.DirectoryCurrent() || i.hasEverReadAhead.Load()
}

func (i *isolator) decide(view *cluster.View, now time.Time) *situation {
	heard, isProvisioned := i.neighbors.heard.Load(), i.directory.System() != nil
	next := &situation{steppedBack: !view.Directory.Quorum && heard.majority.IsValid()}
	next.findsNoQuorum = !view.Directory.Quorum && heard.rounds > 0 && !heard.foundQuorum && !next.steppedBack
	_, directoryLost := i.directoryOutage.Observe(view.Directory, isProvisioned, now)
	if directoryLost && !i.hasReadAhead {
		i.readAhead()
	}
	i.hasReadAhead = directoryLost
	// Until the others have been asked, this node does not know whether it is the one that is cut off.
	mayServe := i.mayServe() && (view.Directory.Quorum || heard.rounds > 0)
	next.directoryLost = directoryLost && mayServe
	isAnyLost := directoryLost
	for id, group := range view.Shards {
		lostFor, isLost := i.shardOutages[id].Observe(group, isProvisioned, now)
		isAnyLost = isAnyLost || isLost
		if isLost && mayServe {
			if next.lostShards == nil {
				next.lostShards = map[int]time.Duration{}
			}
			next.lostShards[id] = lostFor
		}
	}
	next.refuses = isAnyLost && isProvisioned && !i.mayServe()
	return next
}

// mayServe reports whether this node would serve in isolation.
func (i *isolator) mayServe() bool {
	system := i.directory.System()
	return system != nil && system.IsolatedOperation != model.IsolatedOperation_ISOLATED_OFF && i.cluster.Version() >= cluster.Version2
}

func (i *isolator) readAhead() {
	unapplied, err := i.cluster.UnappliedDirectory()
	if err != nil {
		i.cfg.Logger.Error("cannot read the end of the directory's log, so isolation uses an older copy", "cause", err)
	}
	i.directory.ReadAhead(unapplied)
	i.hasEverReadAhead.Store(true)
	i.usersChanged([]string{directory.Everyone})
}

func (i *isolator) publish(next *situation) {
	was, logger := i.situation.Swap(next), i.cfg.Logger
	if next.steppedBack != was.steppedBack {
		i.edge.StepBack(next.steppedBack)
		i.rolesChanged()
	}
	switch {
	case next.steppedBack && !was.steppedBack:
		logger.Error("this node is cut off from a majority that serves, and steps back")
	case next.isIsolated() && !was.isIsolated():
		logger.Error("this node has no quorum, and serves in isolation")
	case (was.steppedBack || was.isIsolated()) && !next.steppedBack && !next.isIsolated():
		logger.Warn("this node is no longer isolated or stepped back")
	}
	switch {
	case next.refuses && !was.refuses:
		logger.Error("this node has no quorum, and isolated_operation is off, so it serves nothing that needs one, not even an emergency")
	case was.refuses && !next.refuses:
		logger.Warn("this node no longer refuses requests for lack of a quorum")
	}
	if next.isIsolated() != was.isIsolated() {
		i.editEdgeStatus(func(s *model.EdgeStatus) { s.Isolated = next.isIsolated() })
	}
	if next.steppedBack != was.steppedBack || next.findsNoQuorum != was.findsNoQuorum || len(next.lostShards) != len(was.lostShards) {
		i.edge.LeadersChanged()
	}
}

// rolesChanged wakes what depends on whether another node has taken this one's calls.
func (i *isolator) rolesChanged() {
	for _, a := range i.floating {
		a.RoleChanged()
	}
	i.floatingSIP.changed()
	for _, s := range i.shards {
		s.NodesChanged()
	}
}

const hasSteppedBack = "this node is cut off from a majority that serves, and has stepped back"

// advice tells an operator what to do about a question that this node cannot answer without a quorum.
func (i *isolator) advice() string {
	if i.situation.Load().steppedBack {
		return "this node has stepped back, so ask another node"
	}
	return "ask another node, or try again when the quorum is back"
}

// err says why this node is not ready for lack of a quorum, if it has decided what to do about that.
func (i *isolator) err() error {
	now := i.situation.Load()
	switch {
	case now.steppedBack && i.mayServe():
		return errors.New(hasSteppedBack + "; it serves only emergencies, in isolation")
	case now.steppedBack:
		return errors.New(hasSteppedBack + "; it serves nothing, not even an emergency, because isolated_operation is off")
	case !now.isIsolated():
		return nil
	}
	var lost []int
	for id := range i.hosts {
		if now.isLost(id) {
			lost = append(lost, id)
		}
	}
	if len(lost) == 0 {
		return errors.New("this node is isolated: the directory has no quorum, so registrations are kept in isolation")
	}
	return fmt.Errorf("this node is isolated: it serves the shards %v in isolation, since they have no quorum", lost)
}

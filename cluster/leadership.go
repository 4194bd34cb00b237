package cluster

import (
	"slices"
	"time"
)

const (
	// settleTime is how long a shard must have been in the wrong place before it
	// moves, so that a node which comes and goes does not drag leaders with it.
	settleTime = time.Second
	// balanceDelay and leaveDelay pace the attempts to hand over.
	balanceDelay = 250 * time.Millisecond
	leaveDelay   = 10 * time.Millisecond
	// A transferee that is at most maxLag entries behind can catch up within handoverTime.
	maxLag       = 32
	handoverTime = 100 * time.Millisecond
)

// manageLeadership sees to it that the group has a leader, and the right one.
func (g *group) manageLeadership() {
	var period leaderless
	var leader leaderState
	for g.node.ctx.Err() == nil {
		cs := g.node.state()
		gs, t := cs.groups[g.id], g.term.Load()
		var again time.Duration // Zero means when something changes.
		var ended <-chan struct{}
		switch {
		case t != nil && t.ctx.Err() != nil:
			// Once Raft has stepped down, our status no longer says that we lead, and so the voters elect another.
			g.raft.StepDown(t.number)
			continue
		case t != nil:
			if leader.term != t {
				leader = leaderState{term: t}
			}
			period, ended = leaderless{}, t.Done()
			again = g.considerHandover(&leader, gs)
		case gs.raftLeader == "" && gs.Quorum && cs.reaches(g.node.name):
			again = g.elect(&period, cs)
		default:
			period = leaderless{}
		}
		var timer <-chan time.Time
		if again > 0 {
			timer = time.After(again)
		}
		select {
		case <-timer:
		case <-ended:
		case <-cs.changed:
		case <-g.node.ctx.Done():
		}
	}
}

// leaderState remembers, for one term, since when there has been a reason to hand over.
type leaderState struct {
	term           *Term
	preferred      string
	preferredSince time.Time
	unfitSince     time.Time // Zero while this node is fit.
}

// considerHandover hands the group over if it should be, and says when to look again.
func (g *group) considerHandover(leader *leaderState, gs groupState) time.Duration {
	switch {
	case g.node.leaving.Load():
		return g.handOverToLeave(leader.term, gs)
	case g.shouldStepAside():
		return g.stepAside(leader, gs)
	}
	leader.unfitSince = time.Time{}
	return g.rebalance(leader, gs)
}

func (g *group) handOverToLeave(t *Term, gs groupState) time.Duration {
	if len(gs.transferees) == 0 {
		return 0
	}
	if g.anyReady(gs.transferees, rankUnwanted, maxLag) {
		g.handOver(t, gs.transferees, rankUnwanted)
	}
	return leaveDelay
}

// rebalance moves the group to its preferred leader, or away from a node that should not lead it.
func (g *group) rebalance(leader *leaderState, gs groupState) time.Duration {
	if leader.preferred != gs.preferred {
		leader.preferred, leader.preferredSince = gs.preferred, time.Now()
	}
	t, waited := leader.term, time.Since(leader.preferredSince)
	var transferees []string
	least := rankPreferred
	switch {
	case gs.unwanted && (gs.preferred == "" || waited >= g.node.rebalanceAfter || g.isUnfit(gs.preferred)):
		transferees, least = gs.transferees, rankOrdinary
	case slices.Contains(gs.transferees, gs.preferred):
		transferees = []string{gs.preferred}
	case !gs.unwanted:
		return 0
	}
	movable := func() bool {
		return t.announced.Load() && (gs.unwanted || waited >= g.node.rebalanceAfter || waited >= settleTime && !t.busy.Load())
	}
	// A call may begin during the poll, so movable is asked again after it.
	if movable() && g.anyReady(transferees, least, maxLag) && movable() {
		g.handOver(t, transferees, least)
	}
	return balanceDelay
}

// handOver ends the term, and gives a transferee the time to receive all of its
// entries. The transferee's rank then wins it the election that follows.
func (g *group) handOver(t *Term, transferees []string, least rank) {
	g.logger.Debug("handing over", "term", t.number)
	t.end()
	// A change of the configuration is sent only once it is on our own disk, which may be the slow one. An error ends the polls below too.
	_ = g.raft.Flush(g.node.ctx)
	deadline := time.Now().Add(handoverTime)
	for !g.anyReady(transferees, least, 0) && time.Now().Before(deadline) {
		g.node.sleep(time.Millisecond)
	}
}

// anyReady polls some replicas, and reports whether one has at least a rank, and is at most so many entries behind.
func (g *group) anyReady(names []string, least rank, lag uint64) bool {
	ours, err := g.answerPoll(g.node.ctx)
	return err == nil && slices.ContainsFunc(g.poll(names), func(p pollReply) bool {
		return p.rank >= least && p.log.Term == ours.log.Term && p.log.Index+lag >= ours.log.Index
	})
}

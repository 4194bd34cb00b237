package cluster

import (
	"math"
	"slices"
	"time"

	"holdfast/cluster/internal/topology"
)

const (
	// fitTransfereeTime is how long an unfit node that has won an election waits for a fit
	// replica to catch up and take over, before it serves the shard itself.
	fitTransfereeTime = 500 * time.Millisecond
	// maxTermDelay is the longest pause between two terms of an unfit node whose Handler keeps giving up.
	maxTermDelay = 16 * minTerm
)

// SetUnfit says whether this node is unable to serve a shard well. An unfit node hands the shard
// to a fit replica at once, busy or not, and does not get it back. If no fit replica is alive,
// it leads on. It still stores and votes. SetUnfit does not block, and may be called from a Handler.
func (n *Node) SetUnfit(shard int, unfit bool) {
	was := n.groups[topology.ShardGroup(shard)].unfit.Swap(unfit)
	if was != unfit {
		n.peers.refresh()
	}
}

// shouldStepAside reports whether any fitter replica should lead instead.
func (g *group) shouldStepAside() bool { return g.unfit.Load() || g.node.slowDisk.Load() }

// rank returns how much this node should lead the group.
func (g *group) rank(gs groupState) rank {
	switch unfit := g.unfit.Load(); {
	case g.node.leaving.Load():
		return rankLeaving
	case unfit && len(gs.transferees) < len(gs.otherVoters):
		// Another voter is leaving. It can hand over only to one that outranks it, and an unfit leader is better than none.
		return rankUnwanted
	case unfit:
		// The first release compares ranks as numbers, so there is no room for one between the lowest two.
		return rankLeaving
	case gs.unwanted, g.node.slowDisk.Load(): // A slow disk still serves, so it outranks a shard that does not.
		return rankUnwanted
	case gs.preferred == g.node.name && g.node.DirectoryCurrent():
		return rankPreferred
	}
	return rankOrdinary
}

// isUnfit polls a replica, and reports whether it does not want to lead. Waiting for it to catch up would then be in vain.
func (g *group) isUnfit(name string) bool {
	return slices.ContainsFunc(g.poll([]string{name}), func(p pollReply) bool { return p.rank < rankOrdinary })
}

// stepAside hands over an unfit leader's term if a fit replica can take it, and says when to look again.
func (g *group) stepAside(leader *leaderState, gs groupState) time.Duration {
	if len(gs.transferees) == 0 {
		return 0
	}
	if leader.unfitSince.IsZero() {
		leader.unfitSince = time.Now()
	}
	fitter := g.rank(gs) + 1
	if g.anyReady(gs.transferees, fitter, maxLag) {
		g.handOver(leader.term, gs.transferees, fitter)
	}
	return min(max(time.Since(leader.unfitSince)/8, leaveDelay), balanceDelay)
}

// awaitFitTransferee keeps a new term from the Handler of an unfit node while a fit replica catches up.
// Such a node wins an election only because it has the longest log, which Raft's safety requires.
func (g *group) awaitFitTransferee(t *Term) {
	gs := g.state()
	if !g.shouldStepAside() || !g.anyReady(gs.transferees, g.rank(gs)+1, math.MaxUint32) {
		return
	}
	select {
	case <-t.Done():
	case <-time.After(fitTransfereeTime):
	}
}

// pauseWhileUnfit waits for the given time, or until the node is fit again.
func (g *group) pauseWhileUnfit(d time.Duration) {
	timeout := time.After(d)
	for cs := g.node.state(); g.unfit.Load(); cs = g.node.state() {
		select {
		case <-cs.changed:
		case <-timeout:
			return
		case <-g.node.ctx.Done():
			return
		}
	}
}

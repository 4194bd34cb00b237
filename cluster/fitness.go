package cluster

import (
	"math"
	"time"
)

const (
	// fitHeirTime is how long an unfit node that has won an election waits for a fit
	// replica to catch up and take over, before it serves the shard itself.
	fitHeirTime = 500 * time.Millisecond
	// maxTermDelay is the longest pause between two terms of an unfit node whose Handler keeps giving up.
	maxTermDelay = 16 * minTerm
)

// SetUnfit says whether this node is unable to serve a shard well. An unfit node hands the shard
// to a fit replica at once, busy or not, and does not get it back. If no fit replica is alive,
// it leads on. It still stores and votes. SetUnfit does not block, and may be called from a Handler.
func (n *Node) SetUnfit(shard int, unfit bool) {
	if n.groups[shard+1].unfit.Swap(unfit) != unfit {
		n.roster.refresh()
	}
}

// rank returns how much this node should lead the group.
func (g *group) rank(o groupOutlook) rank {
	switch unfit := g.unfit.Load(); {
	case g.node.leaving.Load():
		return rankLeaving
	case unfit && len(o.heirs) < len(o.others):
		// Another voter is leaving. It can hand over only to one that outranks it, and an unfit leader is better than none.
		return rankUnwanted
	case unfit:
		// The first release compares ranks as numbers, so there is no room for one between the lowest two.
		return rankLeaving
	case o.unwanted:
		return rankUnwanted
	case o.preferred == g.node.name && g.node.DirectoryCurrent():
		return rankPreferred
	}
	return rankOrdinary
}

// stepAside hands over an unfit leader's term if a fit replica can take it, and says when to look again.
func (g *group) stepAside(tenure *tenure, o groupOutlook) time.Duration {
	if len(o.heirs) == 0 {
		return 0
	}
	if tenure.unfitSince.IsZero() {
		tenure.unfitSince = time.Now()
	}
	fitter := g.rank(o) + 1
	if g.anyReady(o.heirs, fitter, maxLag) {
		g.handOver(tenure.term, o.heirs, fitter)
	}
	return min(max(time.Since(tenure.unfitSince)/8, leaveDelay), balanceDelay)
}

// awaitFitHeir keeps a new term from the Handler of an unfit node while a fit replica catches up.
// Such a node wins an election only because it has the longest log, which Raft's safety requires.
func (g *group) awaitFitHeir(t *Term) {
	o := g.outlook()
	if !g.unfit.Load() || !g.anyReady(o.heirs, g.rank(o)+1, math.MaxUint32) {
		return
	}
	select {
	case <-t.Done():
	case <-time.After(fitHeirTime):
	}
}

// pauseWhileUnfit waits for the given time, or until the node is fit again.
func (g *group) pauseWhileUnfit(d time.Duration) {
	timeout := time.After(d)
	for o := g.node.roster.outlook(); g.unfit.Load(); o = g.node.roster.outlook() {
		select {
		case <-o.stale:
		case <-timeout:
			return
		case <-g.node.ctx.Done():
			return
		}
	}
}

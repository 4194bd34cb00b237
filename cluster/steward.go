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
	// An heir that is at most maxLag entries behind can catch up within handoverTime.
	maxLag       = 32
	handoverTime = 100 * time.Millisecond
)

// steward sees to it that the group has a leader, and the right one.
func (g *group) steward() {
	var vacant vacancy
	var held tenure
	for g.node.ctx.Err() == nil {
		all := g.node.roster.outlook()
		o, t := all.groups[g.id], g.term.Load()
		var again time.Duration // Zero means when something changes.
		var ended <-chan struct{}
		switch {
		case t != nil && t.ctx.Err() != nil:
			g.resign(t)
			continue
		case t != nil:
			if held.term != t {
				held = tenure{term: t}
			}
			vacant, ended, again = vacancy{}, t.Done(), g.review(&held, o)
		case o.holder == "" && o.Quorum && o.votes(g.node.name) && all.reaches(g.node.name):
			again = g.fill(&vacant, o)
		default:
			vacant = vacancy{}
		}
		var timer <-chan time.Time
		if again > 0 {
			timer = time.After(again)
		}
		select {
		case <-timer:
		case <-ended:
		case <-all.stale:
		case <-g.node.ctx.Done():
		}
	}
}

// resign makes Raft a follower, which withdraws our claim and so brings on an election.
func (g *group) resign(t *Term) {
	_ = g.injectAppend(g.node.ctx, t.number) // It fails only at shutdown.
}

// tenure remembers for how long another node has been preferred to this leader.
type tenure struct {
	term       *Term
	preferred  string
	since      time.Time
	unfitSince time.Time // Zero while this node is fit.
}

// review hands the group over if it should be, and says when to look again.
func (g *group) review(tenure *tenure, o groupOutlook) time.Duration {
	t := tenure.term
	if g.node.leaving.Load() {
		if len(o.heirs) == 0 {
			return 0
		}
		if g.anyReady(o.heirs, rankUnwanted, maxLag) {
			g.handOver(t, o.heirs, rankUnwanted)
		}
		return leaveDelay
	}

	if g.unfit.Load() {
		return g.stepAside(tenure, o)
	}
	tenure.unfitSince = time.Time{}

	if tenure.preferred != o.preferred {
		tenure.preferred, tenure.since = o.preferred, time.Now()
	}
	waited, heirs, least := time.Since(tenure.since), []string{o.preferred}, rankPreferred
	switch {
	case o.unwanted && (o.preferred == "" || waited >= g.node.rebalanceAfter):
		heirs, least = o.heirs, rankOrdinary
	case !o.unwanted && !slices.Contains(o.heirs, o.preferred):
		return 0
	}
	movable := func() bool {
		return t.announced.Load() && (o.unwanted || waited >= g.node.rebalanceAfter || waited >= settleTime && !t.busy.Load())
	}
	heirs = slices.DeleteFunc(slices.Clone(heirs), func(name string) bool { return !slices.Contains(o.heirs, name) })
	if movable() && g.anyReady(heirs, least, maxLag) && movable() {
		g.handOver(t, heirs, least)
	}
	return balanceDelay
}

// handOver ends the term, and gives an heir the time to receive all of it. The
// heir's rank then wins it the election that follows.
func (g *group) handOver(t *Term, heirs []string, least rank) {
	g.logger.Debug("handing over", "term", t.number)
	t.end()
	deadline := time.Now().Add(handoverTime)
	for !g.anyReady(heirs, least, 0) && time.Now().Before(deadline) {
		g.node.sleep(time.Millisecond)
	}
}

func (g *group) anyReady(heirs []string, least rank, lag uint64) bool {
	ours, err := g.standing(g.node.ctx)
	return err == nil && slices.ContainsFunc(g.poll(heirs), func(s standing) bool {
		return s.rank >= least && s.log.term == ours.log.term && s.log.index+lag >= ours.log.index
	})
}

package cluster

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// reshapeDelay paces a leader that waits for a new replica to catch up.
const reshapeDelay = 50 * time.Millisecond

// reshape moves the group to where the chart wants it, while this node leads.
func (g *group) reshape(t *Term) {
	for t.ctx.Err() == nil {
		all := g.node.roster.outlook()
		change, done := g.nextChange(all)
		var again <-chan time.Time
		switch {
		case change != nil:
			g.reconfigure(t, change)
			continue
		case !done:
			again = time.After(reshapeDelay)
		}
		select {
		case <-again:
		case <-all.stale:
		case <-t.Done():
		}
	}
}

func (g *group) reconfigure(t *Term, change func() raft.IndexFuture) {
	result := make(chan error, 1)
	go func() { result <- change().Error() }() // Not waited for: a future may hang at shutdown.
	select {
	case err := <-result:
		g.node.roster.termChanged()
		if err != nil {
			g.node.sleep(reshapeDelay)
		}
	case <-t.Done():
	}
}

// nextChange returns one step, if one can be taken now. A new replica gets its vote only
// once it has caught up, and an old one loses its own only after that: so no step leaves
// the group with fewer good copies, or waiting for a slow one.
func (g *group) nextChange(all *outlook) (change func() raft.IndexFuture, done bool) {
	target, servers := all.chart.target(g.id), g.raft.GetConfiguration().Configuration().Servers
	var actual placement
	for _, s := range servers {
		b := all.chart.seated(string(s.ID))
		if b == nil { // Its disk is gone.
			return func() raft.IndexFuture { return g.raft.RemoveServer(s.ID, 0, 0) }, false
		}
		actual.add(b.Name, s.Suffrage == raft.Voter)
	}
	step := func(name string, do func(raft.ServerID, uint64, time.Duration) raft.IndexFuture) func() raft.IndexFuture {
		return func() raft.IndexFuture { return do(raft.ServerID(all.chart.member(name).Seat), 0, 0) }
	}
	adding := func(add func(raft.ServerID, raft.ServerAddress, uint64, time.Duration) raft.IndexFuture) func(raft.ServerID, uint64, time.Duration) raft.IndexFuture {
		return func(id raft.ServerID, _ uint64, _ time.Duration) raft.IndexFuture {
			return add(id, raft.ServerAddress(id), 0, 0)
		}
	}

	done = true
	for _, name := range target.replicas {
		switch {
		case !actual.holds(name):
			return step(name, adding(g.raft.AddNonvoter)), false
		case !target.votes(name) || actual.votes(name):
		case all.reaches(name) && g.anyReady([]string{name}, rankLeaving, maxLag):
			return step(name, adding(g.raft.AddVoter)), false
		default:
			done = false
		}
	}
	for _, name := range actual.replicas {
		rest := slices.DeleteFunc(slices.Clone(actual.voters), func(voter string) bool { return voter == name })
		switch {
		case target.votes(name), name == g.node.name: // A leader hands over, and its successor removes it.
		case actual.votes(name) && (!done || count(rest, all.reaches) <= len(rest)/2):
		case !target.holds(name):
			return step(name, g.raft.RemoveServer), false
		case actual.votes(name):
			return step(name, g.raft.DemoteVoter), false
		}
	}
	return nil, done
}

// seats returns the group's latest configuration, as this replica has it.
func (g *group) seats() (p placement) {
	for _, s := range g.raft.GetConfiguration().Configuration().Servers {
		p.add(string(s.ID), s.Suffrage == raft.Voter)
	}
	return p
}

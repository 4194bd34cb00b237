package cluster

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// reshapeDelay paces a leader that waits for a new replica to catch up.
const reshapeDelay = 50 * time.Millisecond

// seatChange is one step from a group's Raft configuration to the next.
type seatChange struct {
	command raft.ConfigurationChangeCommand
	seat    string
}

func (c *seatChange) start(r *raft.Raft) raft.IndexFuture {
	switch id, address := raft.ServerID(c.seat), raft.ServerAddress(c.seat); c.command {
	case raft.AddNonvoter:
		return r.AddNonvoter(id, address, 0, 0)
	case raft.AddVoter:
		return r.AddVoter(id, address, 0, 0)
	case raft.DemoteVoter:
		return r.DemoteVoter(id, 0, 0)
	default:
		return r.RemoveServer(id, 0, 0)
	}
}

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

func (g *group) reconfigure(t *Term, change *seatChange) {
	result := make(chan error, 1)
	go func() { result <- change.start(g.raft).Error() }() // Not waited for: a future may hang at shutdown.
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
func (g *group) nextChange(all *outlook) (change *seatChange, done bool) {
	target, servers := all.chart.target(g.id), g.raft.GetConfiguration().Configuration().Servers
	var actual placement
	for _, s := range servers {
		b := all.chart.seated(string(s.ID))
		if b == nil { // Its disk is gone.
			return &seatChange{raft.RemoveServer, string(s.ID)}, false
		}
		actual.add(b.Name, s.Suffrage == raft.Voter)
	}
	done = true
	for _, name := range target.replicas {
		switch {
		case !actual.holds(name):
			return &seatChange{raft.AddNonvoter, all.seatOf(name)}, false
		case !target.votes(name) || actual.votes(name):
		case all.reaches(name) && g.anyReady([]string{name}, rankLeaving, maxLag):
			return &seatChange{raft.AddVoter, all.seatOf(name)}, false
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
			return &seatChange{raft.RemoveServer, all.seatOf(name)}, false
		case actual.votes(name):
			return &seatChange{raft.DemoteVoter, all.seatOf(name)}, false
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

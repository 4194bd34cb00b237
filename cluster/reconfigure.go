package cluster

import (
	"time"

	"holdfast/cluster/internal/topology"
)

// reconfigureDelay paces a leader that waits for a new replica to catch up.
const reconfigureDelay = 50 * time.Millisecond

// reconcileConfig moves the group's replicas to where the topology wants them, while this node leads.
func (g *group) reconcileConfig(t *Term) {
	for t.ctx.Err() == nil {
		cs := g.node.state()
		change, done := cs.topology.NextChange(g.id, g.raft.Configuration(), topology.LeaderView{
			Self:     g.node.name,
			Up:       cs.reaches,
			CaughtUp: func(name string) bool { return g.anyReady([]string{name}, rankLeaving, maxLag) },
		})
		if change != nil {
			g.reconfigure(t, *change)
			continue
		}
		var again <-chan time.Time
		if !done {
			again = time.After(reconfigureDelay)
		}
		select {
		case <-again:
		case <-cs.changed:
		case <-t.Done():
		}
	}
}

func (g *group) reconfigure(t *Term, change topology.ConfigChange) {
	err := g.raft.Reconfigure(t.ctx, change)
	if t.ctx.Err() != nil {
		return
	}
	g.node.peers.termChanged() // Our status carries the configuration.
	if err != nil {
		g.node.sleep(reconfigureDelay)
	}
}

package cluster

import "errors"

const (
	// A snapshot is due when the log has grown by so many entries, which bounds
	// its index in memory, or by twice the bytes that the snapshot would take.
	snapshotEntries = 16384
	snapshotBytes   = 4 << 20
	// About trailingBytes of log are kept, so that a follower which is a little behind needs no snapshot.
	trailingBytes      = 2 << 20
	minTrailingEntries = 8
	maxTrailingEntries = 4096
)

func (r *replica) snapshotDue() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.unfinished == nil && (r.growth.entries >= snapshotEntries || r.growth.bytes >= max(snapshotBytes, 2*r.size))
}

func (r *replica) takeGrowth() growth {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.growth
	r.growth = growth{}
	return g
}

// compact takes snapshots when they are due. Raft's own trigger polls, and counts only entries.
func (g *group) compact() {
	for g.node.await(g.grown) {
		if !g.replica.snapshotDue() {
			continue
		}
		if err := g.snapshot(); err != nil && g.node.ctx.Err() == nil {
			g.logger.Error("cannot compact the log", "cause", err)
		}
	}
}

func (g *group) snapshot() error {
	grown := g.replica.takeGrowth()
	config := g.raft.ReloadableConfig()
	config.TrailingLogs = uint64(min(max(grown.entries*trailingBytes/(grown.bytes+1), minTrailingEntries), maxTrailingEntries))
	return errors.Join(g.raft.ReloadConfig(config), g.raft.Snapshot().Error())
}

package cluster

// A snapshot leaves about keptBytes of the log, so that a follower which is a little behind does not need the snapshot.
const (
	keptBytes      = 2 << 20
	minKeptEntries = 8
	maxKeptEntries = 4096
)

// compact takes snapshots when they are due. Raft's own trigger would not do: it polls, and counts only entries.
func (g *group) compact() {
	for g.node.await(g.snapshotDue) {
		if !g.replica.SnapshotDue() {
			continue
		}
		if err := g.snapshot(); err != nil && g.node.ctx.Err() == nil {
			g.logger.Error("cannot compact the log", "cause", err)
		}
	}
}

func (g *group) snapshot() error {
	growth := g.replica.TakeGrowth()
	kept := growth.Entries * keptBytes / (growth.Bytes + 1)
	return g.raft.Snapshot(min(max(kept, minKeptEntries), maxKeptEntries))
}

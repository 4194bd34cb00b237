package cluster

// View is what one node knows of the cluster at one instant. It is shared, and must not be modified.
type View struct {
	Members   []Member // Sorted by name, this node included.
	Shards    []Shard  // By number.
	Directory Shard
	// Placed says that no replica is still to move, and that every group is led by a node in service.
	// Settled says that, besides, no leader is still to move.
	Placed, Settled bool
	// Version is the cluster's: see [Node.Version].
	Version int
}

// Member is one node. Its Incarnation and Meta are the last that were heard, if any.
type Member struct {
	Name, Address, Zone string
	// Alive is false for a node that is unreachable, can store nothing, or is leaving.
	Alive bool
	// Leaving is true for one that is shutting down in order, and still carries messages.
	Leaving           bool
	Drained, Removing bool
	Incarnation       uint64
	Meta              []byte
	// Version is the latest that it spoke when it was last heard, or 0 if it has not been heard since this node started.
	Version int
	// Connections counts this node's sessions with it. When it rises, messages sent in either direction may have been lost.
	Connections uint64
}

// Shard is one Raft group.
type Shard struct {
	// Leader has announced Term, or is "" once that node is unreachable or has
	// stepped down. A leaving node stays the leader until it hands over.
	Leader string
	// Term is the highest that is known to have been announced. It never falls.
	Term     uint64
	Replicas []string // Those that vote.
	// Quorum says that a majority of the voters is reachable from here.
	Quorum bool
}

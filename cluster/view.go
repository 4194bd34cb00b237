package cluster

// View is what one node knows of the cluster at one instant. It is shared, and must not be modified.
type View struct {
	Members   []Member // Sorted by name, this node included.
	Shards    []Shard  // By number.
	Directory Shard
}

// Member is one node. Its Incarnation and Meta are the last that were heard, if any.
type Member struct {
	Name, Address string
	// Alive is false for a node that is unreachable, or leaving.
	Alive       bool
	Incarnation uint64
	Meta        []byte
}

// Shard is one Raft group.
type Shard struct {
	// Leader has announced Term, or is "" once that node is unreachable or has
	// stepped down. A leaving node stays the leader until it hands over.
	Leader string
	// Term is the highest that is known to have been announced. It never falls.
	Term     uint64
	Replicas []string
	// Quorum says that a majority of the voters is reachable from here.
	Quorum bool
}

// outlook is a View, with what only this package needs. It is immutable.
type outlook struct {
	view   *View
	groups []groupOutlook // By groupID.
	stale  chan struct{}  // Closed when there is a newer outlook.
}

type groupOutlook struct {
	Shard
	placement
	holder    string // Has won the latest election and still leads, whether or not it has announced.
	held      uint64 // The highest term that anybody is known to have won.
	preferred string
	others    []string // The other voters that are reachable.
	heirs     []string // Those of them that are not leaving.
	awaited   bool     // Some voter has not been heard from since this node started.
}

package call

// Isolation is what an environment of the procedures has if its shard may be an isolated one.
type Isolation interface {
	// IsolationID names the isolation that the shard serves in. It is 0 for a replicated shard.
	IsolationID() uint64
}

package node

import "cmp"

// updateFitness tells the cluster whether this node should lead a shard. It should not if that shard has failed here,
// if it cannot reach clients, or if its copy of the directory lacks records, since it would then refuse rightful users.
func (n *Node) updateFitness(shard int) {
	// Without the lock, an older answer could overwrite a newer one.
	n.fitnessMu.Lock()
	defer n.fitnessMu.Unlock()
	n.cluster.SetUnfit(shard, n.unfit(shard) != nil)
}

// unfit says why this node should not lead a shard, or is nil.
func (n *Node) unfit(shard int) error {
	if err := n.directory.Err(); err != nil {
		return err
	}
	return cmp.Or(n.clientNetwork.err(), n.shards[shard].Err())
}

package cluster

import (
	"slices"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
)

// What this node's disk holds, committed or not, for a node that must serve without a quorum. The commit index is not stored,
// so a node that has started alone has applied only its snapshots. These read the rest into a copy, and change nothing.

// StoredRecords returns a shard's records after the last entry of this node's log, sorted by key. It returns none if this node is no voter.
func (n *Node) StoredRecords(shard int) ([]Change, error) {
	g := n.groups[int(topology.Directory)+1+shard]
	if !n.groupsRunning.Load() || !g.state().Votes(n.name) {
		return nil, nil
	}
	fork, err := g.replayLog(store.Observer{})
	return fork.Clone().Records.Sorted(), err
}

// UnappliedDirectory returns the changes in this node's log of the directory that its Handler may not have been given.
func (n *Node) UnappliedDirectory() (changes []Change, err error) {
	if !n.groupsRunning.Load() {
		return nil, nil
	}
	_, err = n.directory.replayLog(store.Observer{Changed: func(_ store.Position, batch []Change, _ bool) {
		changes = append(changes, slices.DeleteFunc(batch, isInternal)...)
	}})
	return changes, err
}

// replayLog returns a copy of the replica that has applied the whole log, or after an error as much as could be read.
func (g *group) replayLog(observer store.Observer) (*store.Replica, error) {
	fork := g.replica.Fork(observer)
	return fork, storageOf(g.node.data, g.id).ReplayAfter(fork.Applied().Index, fork)
}

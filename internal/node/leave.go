package node

import (
	"context"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/platform/wake"
	"holdfast/internal/shard"
)

// How a node comes into the cluster, and goes out of it.

// edgeHandover is how long a leaving node stays at least, for the dialogs that use its edge to move.
const edgeHandover = 500 * time.Millisecond

// Join has a new node admitted through one of the addresses. Start comes next.
func Join(ctx context.Context, cfg Config, addresses []string) error {
	return cluster.Join(ctx, cfg.cluster(), addresses)
}

// Done is closed when the node can take no further part in the cluster.
func (n *Node) Done() <-chan struct{} { return n.cluster.Done() }

// Err says why, or is nil.
func (n *Node) Err() error { return n.cluster.Err() }

// Needed reports whether the node may have calls that no other can take over.
func (n *Node) Needed() bool {
	return n.cluster.DirectoryCurrent() && slices.ContainsFunc(n.cluster.View().Shards, func(s cluster.Shard) bool { return !s.Quorum })
}

// Leave hands the node's calls over to the others, as far as they can take them, and relays until their legs have moved.
func (n *Node) Leave(ctx context.Context) error {
	n.leaving.Store(true)
	if err := n.cluster.Leave(ctx); err != nil {
		return err
	}
	isOtherLiveNode := func(m cluster.Member) bool { return m.Alive && m.Name != n.cfg.Name }
	if !slices.ContainsFunc(n.cluster.View().Members, isOtherLiveNode) && n.Err() == nil {
		return nil // No leg has anywhere to move to.
	}
	err := wake.Sleep(ctx, edgeHandover)
	for err == nil && slices.ContainsFunc(n.shards, (*shard.Shard).Draining) {
		err = wake.Sleep(ctx, retryInterval)
	}
	return err
}

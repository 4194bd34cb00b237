package cluster

import (
	"time"

	"holdfast/cluster/internal/raftnode"
	"holdfast/cluster/internal/topology"
	"holdfast/internal/platform/wake"
)

// maxAckDelay is how far a follower that the quorum does not need may fall behind, and so how long a commit may wait for
// it when another falls silent. Delays end on multiples of it by the wall clock, so that the groups share one disk write.
const maxAckDelay = 40 * time.Millisecond

// delayAck keeps a follower's acknowledgement from Raft for a while, if the others had committed its entries
// already. The follower then gets all that has come meanwhile in one RPC and one disk sync, which saves a busy
// shard nearly half of its RPCs. Whoever answers first is never delayed, so the quickest set the pace.
func (g *group) delayAck(entries int, lastIndex uint64) {
	t := g.term.Load()
	switch {
	case t == nil:
	case g.id == topology.Directory: // Every node reads its own copy, so each needs every entry at once.
	case entries == raftnode.MaxAppend: // The RPC was full, so the follower is catching up.
	case g.raft.CommitIndex() < lastIndex: // The commit needs this acknowledgement.
	default:
		// Stop waiting when the term ends, so that the next leader gets the whole log with no delay.
		_ = wake.Sleep(t.ctx, time.Until(time.Now().Truncate(maxAckDelay).Add(maxAckDelay)))
	}
}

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

// maxIdleDelays is how many delays in a row may pass with no new entry, so that an idle shard does not keep waking.
const maxIdleDelays = 5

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
		g.awaitMoreEntries(t, lastIndex)
	}
}

// awaitMoreEntries returns at the first multiple of maxAckDelay at which the log has grown beyond an index. A follower that was let go
// with nothing to fetch would be sent the next entry at once and alone, although the quorum does not need that either.
// The wait also ends with the term, so that the next leader gets the whole log with no delay.
func (g *group) awaitMoreEntries(t *Term, lastIndex uint64) {
	for range maxIdleDelays {
		err := wake.Sleep(t.ctx, time.Until(time.Now().Truncate(maxAckDelay).Add(maxAckDelay)))
		if _, last := g.log.Last(); err != nil || last > lastIndex {
			return
		}
	}
}

package cluster

import (
	"time"

	"github.com/hashicorp/raft"

	"holdfast/internal/platform/wake"
)

const (
	// maxAppend is how many entries one RPC may carry.
	maxAppend = 32
	// trailTime is how far a follower that the quorum does not need may trail, and so how
	// long a commit may wait for it when another falls silent. It is counted on the wall clock, so that groups share the write.
	trailTime = 40 * time.Millisecond
)

// letTrail follows a follower's answer, and keeps that from Raft for a while if the others had committed
// its entries already. The follower then gets all that has come meanwhile in one RPC and one disk sync, which
// saves a busy shard nearly half of its RPCs. Whoever answers first is never held, so the quickest set the pace.
// The directory's followers never trail, because every node reads its own copy.
func (g *group) letTrail(stored []*raft.Log) {
	t := g.term.Load()
	if t == nil || g.id == directoryGroup || len(stored) == maxAppend || g.raft.CommitIndex() < stored[len(stored)-1].Index {
		return
	}
	_ = wake.Sleep(t.ctx, time.Until(time.Now().Truncate(trailTime).Add(trailTime))) // An heir must have it all at once.
}

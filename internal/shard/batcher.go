package shard

import "holdfast/internal/model"

// A commit costs more CPU than all of a call's SIP. So a shard commits at once only while it has little to do.
// Under load it commits at fixed intervals, so that many messages share a commit. The intervals follow the
// wall clock, so that the busy shards of all nodes share their wake-ups, and some disk syncs too.

// In milliseconds.
const (
	// Load is measured by a token bucket that time refills. Each message costs messageCost, as does a commit
	// with no message. So a shard is busy from 333 messages a second, which is about 65 calls.
	messageCost   = 3
	burst         = 40 * messageCost
	batchInterval = 12
	// maxDelay is how long a change that nobody waits for may wait for a commit that something else causes.
	maxDelay = 50
	// maxClosedDelay is the same for the answer to a BYE. If that is lost with a leader, the next one only asks again.
	// It is well below the 500 ms after which an edge forwards a message again.
	maxClosedDelay = 250
)

// batcher decides when a batch is committed.
type batcher struct {
	last        int64 // When the last commit began.
	spentUntil  int64
	nextBatchAt int64 // No commit before then.
	idleUntil   int64 // Nor before then, while nobody waits. 0 if nothing is pending.
}

// due returns when a pending batch, which changes so many records, is to be committed.
func (p *batcher) due(b *batch, records int, now int64) int64 {
	switch {
	case b.urgent:
		return now
	case b.commitSoon || b.pendingOutputs() > b.byeOutputs:
		return p.nextBatchAt
	case b.byeOutputs > 0: // So on a quiet shard, at once.
		return p.last + maxDelay
	case b.closed > 0 && b.closed == records:
		return p.last + maxClosedDelay
	case p.idleUntil == 0:
		p.idleUntil = now + maxDelay
	}
	return p.idleUntil
}

// committed notes a commit.
func (p *batcher) committed(b *batch, now, wall int64) {
	p.last, p.idleUntil = now, 0
	p.spentUntil = min(max(p.spentUntil, now)+messageCost*int64(max(b.received, 1)), now+2*burst)
	if p.spentUntil > now+burst {
		// The two clocks' milliseconds begin at different instants, so a commit on time may seem 1 ms early.
		p.nextBatchAt = now + batchInterval - (wall+1)%batchInterval + 1
	}
}

// isUrgent reports whether a message is committed at once, even under load. That holds for emergencies and alerts,
// and for set-up on a pre-established session, whose many steps would each wait for a batch.
func isUrgent(msg *model.Message) bool {
	return msg.RaisesDistress() || msg.Method == "REFER" && !msg.Leaves || msg.Flow.Inner && msg.Method == "INVITE" && msg.Status != 100
}

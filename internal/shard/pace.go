package shard

import "holdfast/internal/model"

// A commit costs more CPU than all of a call's SIP. So a shard commits at once only while it has
// little to do, and otherwise on the beat, so that many messages share a commit. The beat is the
// wall clock's, so that the busy shards of all nodes share their wake-ups and some disk syncs too.

// In milliseconds.
const (
	// Each message takes a toll from an allowance that time refills, as does a commit with no
	// message. So a shard is busy from 333 messages a second, which is about 65 calls.
	toll      = 3
	allowance = 40 * toll
	beat      = 12
	// leisure is how long what is in no hurry may wait for a commit that something else causes.
	leisure = 50
)

type pace struct {
	last       int64 // When the last commit began.
	spentUntil int64
	beat       int64 // No commit before then.
	idleUntil  int64 // Nor before then, while nobody waits. 0 if nothing is pending.
}

func (p *pace) holds(now int64) bool { return now < p.beat }

// due returns when a pending batch is to be committed.
func (p *pace) due(b *batch, now int64) int64 {
	switch {
	case b.urgent:
		return now
	case b.awaited || b.promises() > b.ofByes:
		return p.beat
	case b.ofByes > 0: // So on a quiet shard, at once.
		return p.last + leisure
	case p.idleUntil == 0:
		p.idleUntil = now + leisure
	}
	return p.idleUntil
}

// spend notes a commit.
func (p *pace) spend(b *batch, now, wall int64) {
	p.last, p.idleUntil = now, 0
	p.spentUntil = min(max(p.spentUntil, now)+toll*int64(max(b.offers, 1)), now+2*allowance)
	if p.spentUntil > now+allowance {
		p.beat = now + beat - (wall+1)%beat + 1 // The two clocks' milliseconds differ, so a commit may seem just early.
	}
}

// pressing tells distress, and the steps of a call on a pre-established session, which are many and in a row.
func pressing(msg *model.Message) bool {
	info := msg.Body.GetInfo()
	return info.GetEmergency() == model.True || info.GetImminentPeril() == model.True || info.GetAlert() == model.True ||
		msg.Method == "REFER" && !msg.Leaves || msg.Flow.Inner && msg.Method == "INVITE" && msg.Status != 100
}

package fsm

import (
	"cmp"
	"maps"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// An isolated shard hands its stored messages to the replicated one, so that those which wait outlast the isolation.

// maxOfferedBytes keeps an offer within one message of the link between nodes. The rest goes in later offers.
const maxOfferedBytes = 128 << 10

// OfferMessages returns the oldest stored messages. They are still delivered from here until ForgetMessages.
func (c *Calls) OfferMessages() (offer []*model.WaitingMessage) {
	bySequence := func(a, b *storedMessage) int { return cmp.Compare(a.Sequence, b.Sequence) }
	size := 0
	for _, m := range slices.SortedFunc(maps.Values(c.messages.byID), bySequence) {
		waiting := &model.WaitingMessage{Message: m.CloneVT(), Users: m.waitingUsers()}
		size += waiting.SizeVT()
		if size > maxOfferedBytes && len(offer) > 0 {
			break
		}
		offer = append(offer, waiting)
	}
	return offer
}

// ForgetMessages drops the messages that the replicated shard has committed.
func (c *Calls) ForgetMessages(merged []*model.WaitingMessage, now int64) []call.Effect {
	c.now = now
	for _, offered := range merged {
		if m := c.messages.byID[offered.Message.Id]; m != nil {
			m.forget()
		}
	}
	return c.drain()
}

// mergeMessages passes over those that an earlier offer has brought.
func (c *Calls) mergeMessages(offer []*model.WaitingMessage) {
	for _, offered := range offer {
		if c.messages.byID[offered.Message.Id] == nil {
			c.storeMessage(offered.Message.CloneVT(), offered.Users)
		}
	}
}

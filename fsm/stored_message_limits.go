package fsm

import (
	"cmp"

	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// A full shard drops an old message rather than refuse a new one, or radios that are away would stop the texts of those that are not.
// It takes that message from the group or user that has the most waiting, so that a flood costs only its own messages.

const (
	// A new leader loads all of these before voice resumes.
	maxStoredMessages = 10_000
	maxDeliveries     = 50_000
	// maxQueued is how many texts and statuses of one shard may wait for one user.
	maxQueued = 1000
)

// share is the waiting messages that have one home.
type share struct {
	home                 string
	waiting              timers.Queue[*storedMessage] // By sequence.
	messages, deliveries int
}

// countDelivery follows each delivery that is added to the message, with 1, or removed from it, with -1.
func (m *storedMessage) countDelivery(change int) {
	store, home := &m.calls.messages, homeOf(m.StoredMessage)
	s := store.shares[home]
	if s == nil {
		s = &share{home: home}
		store.shares[home] = s
	}
	store.deliveries += change
	s.deliveries += change
	switch waiting := len(m.deliveries); {
	case waiting == 1 && change > 0:
		s.messages++
		s.waiting.Set(m, m.Sequence)
		store.settled.Set(m, 0)
	case waiting == 0:
		s.messages--
		s.waiting.Set(m, 0)
		store.settled.Set(m, m.Sequence)
	}
	if s.messages == 0 {
		delete(store.shares, home)
	}
}

func (c *Calls) isMailboxFull(user string) bool {
	box := c.messages.mailboxes[mailboxKey{user, model.StoredMessage_SHORT_DATA}]
	return box != nil && len(box.queue) >= maxQueued
}

// makeRoom is for one more message, with so many deliveries.
func (c *Calls) makeRoom(deliveries int) {
	store := &c.messages
	for len(store.byID) >= maxStoredMessages {
		oldest, found := store.settled.Pop(store.sequence)
		if !found {
			oldest = store.popFromLargest(func(s *share) int { return s.messages })
		}
		oldest.abandon("the shard stores too many later messages")
	}
	for store.deliveries > 0 && store.deliveries+deliveries > maxDeliveries {
		store.popFromLargest(func(s *share) int { return s.deliveries }).abandon("too many later messages wait in the shard")
	}
}

// popFromLargest returns the oldest waiting message of the largest share. There must be one.
func (store *messageStore) popFromLargest(size func(*share) int) *storedMessage {
	var largest *share
	for _, s := range store.shares {
		if largest == nil || cmp.Or(cmp.Compare(size(s), size(largest)), cmp.Compare(largest.waiting.Next(), s.waiting.Next())) > 0 {
			largest = s
		}
	}
	oldest, _ := largest.waiting.Pop(store.sequence)
	return oldest
}

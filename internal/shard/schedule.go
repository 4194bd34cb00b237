package shard

import "holdfast/internal/machine/timers"

// loopState is all that decides what the loop does next. Times are shard time, in milliseconds.
type loopState struct {
	now int64
	// queued counts the messages in the inbox.
	queued int
	// inboxUrgent says that the inbox had an urgent message, or a whole quantum of others, when this turn began.
	inboxUrgent bool
	// nextBatchAt is the earliest time at which a busy shard commits anything that is not urgent.
	nextBatchAt int64
	batchFull   bool
	// fanningOut says that legs in an emergency still wait for their re-INVITEs.
	fanningOut bool
	// workAt is when the core's timers or its backlog are next due.
	workAt int64
}

// decision is what the loop may do now, and what should wake it afterwards. Floor events always wake it.
type decision struct {
	readInbox, work bool
	wakeAt          int64
	wakeOnMessage   bool
}

// schedule puts an emergency's fan-out before new messages, and avoids the wake-ups that could lead to no commit.
func schedule(s loopState) decision {
	// What is stepped before the next batch time cannot be committed before it, so it can as well be stepped then.
	deferred := s.now < s.nextBatchAt && !s.inboxUrgent
	d := decision{wakeAt: timers.Never}
	if deferred {
		d.wakeAt = s.nextBatchAt
	}
	if s.batchFull { // It takes no more, and the end of the commit in flight wakes the loop.
		return d
	}
	d.work = true
	if !deferred || s.workAt <= s.now {
		d.wakeAt = min(d.wakeAt, s.workAt)
	}
	if !deferred {
		d.readInbox = s.queued > 0 && !s.fanningOut
		// A fan-out holds messages back only while the inbox has room to spare, since a full inbox drops them.
		d.wakeOnMessage = !s.fanningOut || s.queued >= maxQueuedMessages/2
	}
	return d
}

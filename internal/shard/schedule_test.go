package shard

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/machine/timers"
)

func TestWhatTheLoopDoesNext(t *testing.T) {
	const now, soon, later, never = 100, 105, 112, timers.Never
	for _, c := range []struct {
		name  string
		state loopState
		want  decision
	}{
		{"an idle shard sleeps until a message comes",
			loopState{workAt: never},
			decision{work: true, wakeAt: never, wakeOnMessage: true}},
		{"a quiet shard reads a message at once, and wakes for its timers",
			loopState{queued: 1, workAt: soon},
			decision{readInbox: true, work: true, wakeAt: soon, wakeOnMessage: true}},
		{"a busy shard leaves messages and timers for the next batch",
			loopState{queued: 1, nextBatchAt: later, workAt: soon},
			decision{work: true, wakeAt: later}},
		{"a busy shard goes on with work that is due",
			loopState{nextBatchAt: later, workAt: now},
			decision{work: true, wakeAt: now}},
		{"a busy shard reads at the batch time",
			loopState{queued: 1, nextBatchAt: now, workAt: never},
			decision{readInbox: true, work: true, wakeAt: never, wakeOnMessage: true}},
		{"an urgent message does not wait for the next batch",
			loopState{queued: 1, inboxUrgent: true, nextBatchAt: later, workAt: soon},
			decision{readInbox: true, work: true, wakeAt: soon, wakeOnMessage: true}},
		{"a fan-out goes before new messages",
			loopState{queued: 1, inboxUrgent: true, fanningOut: true, workAt: now},
			decision{work: true, wakeAt: now}},
		{"a fan-out does not let the inbox overflow",
			loopState{queued: maxQueuedMessages / 2, inboxUrgent: true, fanningOut: true, workAt: now},
			decision{work: true, wakeAt: now, wakeOnMessage: true}},
		{"a full batch takes nothing, not even what is urgent",
			loopState{queued: 1, inboxUrgent: true, batchFull: true, workAt: now},
			decision{wakeAt: never}},
		{"a full batch of a busy shard still wakes at the batch time",
			loopState{queued: 1, batchFull: true, nextBatchAt: later, workAt: now},
			decision{wakeAt: later}},
	} {
		c.state.now = now
		assert.Equal(t, c.want, schedule(c.state), c.name)
	}
}

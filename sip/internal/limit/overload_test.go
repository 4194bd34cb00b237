package limit

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestOnlyALastingDelayIsCongestion(t *testing.T) {
	var l SocketLag
	now := time.Now()
	after := func(elapsed, lag time.Duration) time.Duration {
		now = now.Add(elapsed)
		l.Observe(lag, now)
		return l.Queueing(now)
	}
	require.Zero(t, after(0, time.Second), "a pause")
	require.Zero(t, after(time.Minute, time.Second), "another, much later")
	require.Zero(t, after(minQueueingTime/2, LateRead))
	require.Equal(t, LateRead, after(minQueueingTime/2, LateRead))
	require.Zero(t, after(time.Millisecond, 0))
	require.Equal(t, LateRead, after(time.Millisecond, LateRead), "during an overload, at once")
	require.Zero(t, l.Queueing(now.Add(2*minQueueingTime)), "no traffic, no queue")
}

func TestTheConcurrencyLimitFindsWhatTheClusterCanTake(t *testing.T) {
	const commit, each = 5 * time.Millisecond, 500 * time.Microsecond // So 60 more requests are 30 ms more.
	var w Concurrency
	now := time.Now()
	require.False(t, w.Full(1000, now), "no overload, no limit")
	w.MarkOverloaded(now)
	w.Settled(now.Add(-commit), now)
	for range 500 {
		w.MarkOverloaded(now)
		waiting := 0
		for !w.Full(waiting, now) {
			waiting++
		}
		arrived := now.Add(1)
		now = arrived.Add(commit + time.Duration(waiting)*each)
		for range waiting {
			w.Settled(arrived, now)
		}
	}
	require.InDelta(t, 55, w.size, 8)
	require.False(t, w.Full(1000, now.Add(2*overloadHoldTime)))
}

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
	const commit, each = 2 * localCommit, 500 * time.Microsecond // So 60 more requests are 30 ms more.
	var w Concurrency
	now := time.Now()
	require.False(t, w.Full(1000, now), "no overload, no limit")
	w.MarkOverloaded(now)
	var b Baseline
	b.Observe(commit, 0, now)
	for range 500 {
		w.MarkOverloaded(now)
		waiting := 0
		for !w.Full(waiting, now) {
			waiting++
		}
		arrived := now.Add(1)
		now = arrived.Add(commit + time.Duration(waiting)*each)
		for range waiting {
			w.Settled(arrived, &b, now)
		}
	}
	require.InDelta(t, 55, w.size, 8)
	require.False(t, w.Full(1000, now.Add(2*overloadHoldTime)))
}

func TestTheBaselineFollowsTheDistanceAndNotTheQueue(t *testing.T) {
	const near, far = 2 * time.Millisecond, 80 * time.Millisecond
	var b Baseline
	now := time.Now()
	// observe gives it so many requests, over some time.
	observe := func(count int, over time.Duration, ahead int, took time.Duration) {
		for range count {
			now = now.Add(over / time.Duration(count))
			b.Observe(took, ahead, now)
		}
	}
	observe(100, time.Minute, 0, near)
	require.Zero(t, b.usual())

	observe(FewWaiting, time.Millisecond, 0, time.Second)
	require.Zero(t, b.usual(), "a stall teaches nothing")
	observe(1, time.Millisecond, 0, near)
	observe(1000, time.Minute, FewWaiting, far)
	require.Zero(t, b.usual(), "nor does a queue")
	require.Zero(t, b.LossRecovery())

	observe(100, 5*time.Second, 0, far)
	require.Zero(t, b.Excess(far+far/2), "the leader is far away now")
	require.Equal(t, far+2*localCommit, b.Excess(3*far))
	require.Equal(t, 700*time.Millisecond, b.LossRecovery())

	observe(1, time.Millisecond, 100, near)
	require.Zero(t, b.usual(), "and near again, which even a flood cannot hide")
}

func TestLostPacketsDoNotCloseTheLimitToADistantLeader(t *testing.T) {
	for quickest, places := range map[time.Duration]int{time.Millisecond: minConcurrency, 40 * time.Millisecond: FewWaiting} {
		var w Concurrency
		var b Baseline
		now := time.Now()
		b.Observe(quickest, 0, now)
		for range 100 {
			w.MarkOverloaded(now)
			arrived := now.Add(1)
			now = now.Add(300 * time.Millisecond)
			w.Settled(arrived, &b, now)
		}
		require.False(t, w.Full(places-1, now))
		require.True(t, w.Full(places, now))
	}
}

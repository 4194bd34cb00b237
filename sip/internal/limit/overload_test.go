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
	for range 500 {
		w.MarkOverloaded(now)
		waiting := 0
		for !w.Full(waiting, now) {
			waiting++
		}
		arrived := now.Add(1)
		now = arrived.Add(commit + time.Duration(waiting)*each)
		for range waiting {
			w.Settled(arrived, now.Sub(arrived)-commit, now)
		}
	}
	require.InDelta(t, 55, w.size, 8)
	require.False(t, w.Full(1000, now.Add(2*overloadHoldTime)))
}

// observe gives a baseline so many waits, spread evenly from least to most.
func observe(b *Baseline, count, ahead int, least, most time.Duration) {
	for i := range count {
		b.Observe(least+(most-least)*time.Duration(i%8)/7, ahead)
	}
}

func TestTheBaselineFollowsTheDistanceAndNotTheQueue(t *testing.T) {
	const near, least, most = 2 * time.Millisecond, 80 * time.Millisecond, 120 * time.Millisecond
	var b Baseline
	observe(&b, baselineSamples, 0, near, near)
	require.Equal(t, most-near, b.Excess(most))

	observe(&b, 1000, FewWaiting, least, most)
	require.Equal(t, most-near, b.Excess(most), "a queue teaches nothing")
	observe(&b, FewWaiting, 0, time.Second, time.Second)
	require.Equal(t, most-near, b.Excess(most), "nor does a stall")

	observe(&b, baselineSamples, 0, least, most)
	require.Zero(t, b.Excess(most), "the leader is far away now")
	require.Greater(t, b.Excess(2*most), LateCommit)

	observe(&b, baselineSamples, 100, near, near)
	require.Equal(t, most-near, b.Excess(most), "and near again, which even a flood cannot hide")
}

func TestLostPacketsDoNotCloseTheLimit(t *testing.T) {
	var w Concurrency
	now := time.Now()
	for range 100 {
		w.MarkOverloaded(now)
		arrived := now.Add(1)
		now = now.Add(300 * time.Millisecond)
		w.Settled(arrived, 200*time.Millisecond, now)
	}
	require.False(t, w.Full(FewWaiting-1, now))
	require.True(t, w.Full(FewWaiting, now))
}

package shard

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestWhenABatchIsDue(t *testing.T) {
	const now = 1_000_001
	var quiet, busy batcher
	quiet.committed(&batch{received: 1}, now-maxDelay, now-maxDelay)
	busy.committed(&batch{received: burst}, now, now)
	for _, c := range []struct {
		name        string
		batch       batch
		quiet, busy int64 // How long it waits.
	}{
		{"distress", batch{urgent: true, messages: 1}, 0, 0},
		{"an answer", batch{messages: 1}, 0, batchInterval - now%batchInterval},
		{"a new talker", batch{commitSoon: true}, 0, batchInterval - now%batchInterval},
		{"the end of a call", batch{messages: 2, byeOutputs: 2}, 0, maxDelay},
		{"an answer beside the end of a call", batch{messages: 3, byeOutputs: 2}, 0, batchInterval - now%batchInterval},
		{"what nobody waits for", batch{}, maxDelay, maxDelay},
		{"the answer to a BYE", batch{closed: 2}, maxClosedDelay - maxDelay, maxClosedDelay},
		{"another change beside the answer to a BYE", batch{closed: 1}, maxDelay, maxDelay},
	} {
		wait := func(p batcher) int64 { return max(0, p.due(&c.batch, 2, now)-now) }
		require.Equal(t, [2]int64{c.quiet, c.busy}, [2]int64{wait(quiet), wait(busy)}, c.name)
	}
}

func TestAShardIsOnTheBeatForAsLongAsItIsBusy(t *testing.T) {
	var p batcher
	now := int64(1_000_000)
	// commitsOf counts the commits of a second in which a message comes every so many milliseconds.
	commitsOf := func(interval int64) (commits int) {
		var b batch
		for end := now + 1000; now < end; now++ {
			if now%interval == 0 {
				b.received, b.messages = b.received+1, b.messages+1
			}
			if b.received > 0 && now >= p.due(&b, b.received, now) {
				p.committed(&b, now, now)
				b, commits = batch{}, commits+1
			}
		}
		return commits
	}
	require.Equal(t, 250, commitsOf(4))
	commitsOf(2)
	require.InDelta(t, 1000/batchInterval, commitsOf(2), 1)
	commitsOf(4)
	require.Equal(t, 250, commitsOf(4))
}

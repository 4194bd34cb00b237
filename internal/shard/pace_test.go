package shard

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestWhenABatchIsDue(t *testing.T) {
	const now = 1_000_001
	var quiet, busy pace
	quiet.spend(&batch{offers: 1}, now-leisure, now-leisure)
	busy.spend(&batch{offers: allowance}, now, now)
	for _, c := range []struct {
		name        string
		batch       batch
		quiet, busy int64 // How long it waits.
	}{
		{"distress", batch{urgent: true, messages: 1}, 0, 0},
		{"an answer", batch{messages: 1}, 0, beat - now%beat},
		{"a new talker", batch{awaited: true}, 0, beat - now%beat},
		{"the end of a call", batch{messages: 2, ofByes: 2}, 0, leisure},
		{"an answer beside the end of a call", batch{messages: 3, ofByes: 2}, 0, beat - now%beat},
		{"what nobody waits for", batch{}, leisure, leisure},
	} {
		wait := func(p pace) int64 { return max(0, p.due(&c.batch, now)-now) }
		require.Equal(t, [2]int64{c.quiet, c.busy}, [2]int64{wait(quiet), wait(busy)}, c.name)
	}
}

func TestAShardIsOnTheBeatForAsLongAsItIsBusy(t *testing.T) {
	var p pace
	now := int64(1_000_000)
	// commitsOf counts the commits of a second in which a message comes every so many milliseconds.
	commitsOf := func(interval int64) (commits int) {
		var b batch
		for end := now + 1000; now < end; now++ {
			if now%interval == 0 {
				b.offers, b.messages = b.offers+1, b.messages+1
			}
			if b.offers > 0 && now >= p.due(&b, now) {
				p.spend(&b, now, now)
				b, commits = batch{}, commits+1
			}
		}
		return commits
	}
	require.Equal(t, 250, commitsOf(4))
	commitsOf(2)
	require.InDelta(t, 1000/beat, commitsOf(2), 1)
	commitsOf(4)
	require.Equal(t, 250, commitsOf(4))
}

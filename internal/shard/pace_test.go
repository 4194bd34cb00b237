package shard

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestWhenABatchIsDue(t *testing.T) {
	const now = 1_000_001
	var quiet, busy pace
	quiet.spend(now-leisure, now-leisure)
	for range allowance {
		busy.spend(now, now)
	}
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

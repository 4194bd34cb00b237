package node

import (
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// The manual has this table.
func TestTheDescriptorBudgetOfTwoCoresAndSixShards(t *testing.T) {
	for _, want := range []descriptorBudget{
		{limit: 128, reserve: 34, sip: 37, outbound: 5, http: 8, linkHandshakes: 4, mediaLanes: 12, consoleLines: 2},
		{limit: 1024, reserve: 62, sip: 427, outbound: 32, http: 32, linkHandshakes: 16, mediaLanes: 141, consoleLines: 16},
		{limit: 4096, reserve: 158, sip: 1747, outbound: 128, http: 128, linkHandshakes: 64, mediaLanes: 581, consoleLines: 64},
		{limit: 20000, reserve: 655, sip: 14815, outbound: 625, http: 625, linkHandshakes: 256, mediaLanes: 800, consoleLines: 312},
		{limit: 65536, reserve: 31160, sip: 20000, outbound: 2048, http: 1024, linkHandshakes: 256, mediaLanes: 3000, consoleLines: 1024},
	} {
		require.Equal(t, want, divideDescriptors(want.limit, 2, 6, 500))
	}
}

func TestTheSharesNeverTakeTheReserve(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit, cores := rapid.IntRange(128, 1<<20).Draw(t, "limit"), rapid.IntRange(1, 256).Draw(t, "cores")
		shards, lanes := rapid.IntRange(1, 64).Draw(t, "shards"), rapid.IntRange(1, 2000).Draw(t, "lanes")
		b := divideDescriptors(limit, cores, shards, lanes)
		if cores <= 16 && shards <= 6 {
			require.GreaterOrEqual(t, b.sip, minSIPConnections, "an ordinary machine starts with 128")
		}
		shares := b.sip + b.outbound + b.http + b.linkHandshakes + b.mediaLanes*descriptorsPerLane + b.consoleLines*descriptorsPerLine
		require.GreaterOrEqual(t, limit-shares, 24+2*cores+limit/32)
		require.GreaterOrEqual(t, b.mediaLanes, shards, "every shard can carry a call")
	})
}

package transport

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
)

func TestOnlyAHeartbeatSoonAfterAnAnswerIsNeedless(t *testing.T) {
	var c contacts
	now, heartbeat := time.Now(), &raft.AppendEntriesRequest{Term: 2}
	require.False(t, c.needless("a", heartbeat, now))
	c.note("a", 2, now)
	c.note("b", 1, now)
	require.True(t, c.needless("a", heartbeat, now.Add(heardLately-1)))
	require.False(t, c.needless("a", heartbeat, now.Add(heardLately)))
	require.False(t, c.needless("b", heartbeat, now), "its answer was to an earlier term")
	for _, request := range []*raft.AppendEntriesRequest{
		{Term: 3}, {Term: 2, Entries: []*raft.Log{{Index: 1}}}, {Term: 2, PrevLogEntry: 1}, {Term: 2, LeaderCommitIndex: 1},
	} {
		require.False(t, c.needless("a", request, now), request)
	}
}

package cluster

import (
	"runtime"
	"testing"

	"holdfast/cluster/internal/raftnode"
	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"

	"github.com/stretchr/testify/require"
)

func TestChooseCandidate(t *testing.T) {
	place := topology.Placement{Voters: []string{"c", "a", "b"}}
	reply := func(name string, s voterState, r rank, term, index uint64) pollReply {
		return pollReply{name, s, r, store.Position{Term: term, Index: index}}
	}
	a := reply("a", voterWilling, rankOrdinary, 2, 10)
	for _, c := range []struct {
		name   string
		others []pollReply
		want   string
	}{
		{"no majority answers", nil, ""},
		{"the other still has a leader", []pollReply{reply("b", voterFollowing, rankOrdinary, 2, 10)}, ""},
		{"one is campaigning", []pollReply{reply("b", voterWilling, rankOrdinary, 2, 10), reply("c", voterBusy, rankOrdinary, 2, 10)}, ""},
		{"a longer log beats rank", []pollReply{reply("b", voterWilling, rankLeaving, 2, 11)}, "b"},
		{"a later term beats length", []pollReply{reply("b", voterWilling, rankPreferred, 1, 99)}, "a"},
		{"rank breaks a tie", []pollReply{reply("b", voterWilling, rankPreferred, 2, 10)}, "b"},
		{"a removed voter with the longest log", []pollReply{
			reply("b", voterWilling, rankPreferred, 2, 10), reply("d", voterWilling, rankUnwanted, 2, 11)}, "d"},
		{"but not in a tie", []pollReply{reply("b", voterWilling, rankLeaving, 2, 10), reply("d", voterWilling, rankPreferred, 2, 10)}, "a"},
		{"nor does it count for the majority", []pollReply{reply("d", voterWilling, rankOrdinary, 2, 10)}, ""},
		{"then placement does", []pollReply{reply("c", voterWilling, rankOrdinary, 2, 10)}, "c"},
	} {
		t.Run(c.name, func(t *testing.T) { require.Equal(t, c.want, chooseCandidate(place, append(c.others, a))) })
	}
}

func TestCandidateCanCampaignAgain(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.stop("n1", "n2", "n3")
	c.start("n1")
	g := c.nodes["n1"].groups[1]
	goroutines := runtime.NumGoroutine()
	for range 50 {
		before := g.raft.Term()
		g.campaign(0)
		_, err := g.answerPoll(patient(t)) // Raft has begun the election when it answers.
		require.NoError(t, err)
		require.Equal(t, raftnode.Candidate, g.raft.Role())
		require.Greater(t, g.raft.Term(), before)
	}
	eventually(t, "the requests to absent voters are abandoned", func() bool { return runtime.NumGoroutine() < goroutines+10 })
}

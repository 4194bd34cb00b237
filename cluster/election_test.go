package cluster

import (
	"runtime"
	"slices"
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
)

func TestChooseCandidate(t *testing.T) {
	place := placement{voters: []string{"c", "a", "b"}}
	voter := func(name string, s stance, r rank, term, index uint64) standing {
		return standing{name, s, r, position{term, index}}
	}
	a := voter("a", willing, rankOrdinary, 2, 10)
	for _, c := range []struct {
		name   string
		others []standing
		want   string
	}{
		{"no majority answers", nil, ""},
		{"the other still has a leader", []standing{voter("b", following, rankOrdinary, 2, 10)}, ""},
		{"one is campaigning", []standing{voter("b", willing, rankOrdinary, 2, 10), voter("c", occupied, rankOrdinary, 2, 10)}, ""},
		{"a longer log beats rank", []standing{voter("b", willing, rankLeaving, 2, 11)}, "b"},
		{"a later term beats length", []standing{voter("b", willing, rankPreferred, 1, 99)}, "a"},
		{"rank breaks a tie", []standing{voter("b", willing, rankPreferred, 2, 10)}, "b"},
		{"then placement does", []standing{voter("c", willing, rankOrdinary, 2, 10)}, "c"},
	} {
		t.Run(c.name, func(t *testing.T) { require.Equal(t, c.want, chooseCandidate(place, append(c.others, a))) })
	}
}

func TestLeadersSpreadOverTheLiving(t *testing.T) {
	places := placeGroups(manifest{Founders: []string{"a", "b", "c"}, Shards: 6, Replicas: 3})
	without := func(dead ...string) []string {
		return preferLeaders(places, func(name string) bool { return !slices.Contains(dead, name) })[1:]
	}
	require.Equal(t, []string{"a", "b", "c", "a", "b", "c"}, without())
	require.Equal(t, []string{"a", "c", "c", "a", "a", "c"}, without("b"))
	require.Equal(t, make([]string, 6), without("a", "b", "c"))
}

func TestCandidateCanCampaignAgain(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.stop("n1", "n2", "n3")
	c.start("n1")
	g := c.nodes["n1"].groups[1]
	goroutines := runtime.NumGoroutine()
	for range 50 {
		before := g.raft.CurrentTerm()
		g.campaign(0)
		_, err := g.standing(patient(t)) // Raft has begun the election when it answers.
		require.NoError(t, err)
		require.Equal(t, raft.Candidate, g.raft.State())
		require.Greater(t, g.raft.CurrentTerm(), before)
	}
	eventually(t, "the requests to absent voters are abandoned", func() bool { return runtime.NumGoroutine() < goroutines+10 })
}

package isolation

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
)

func TestWhenAGroupIsLost(t *testing.T) {
	served, electing, cutOff := cluster.Shard{Quorum: true, Leader: "n1"}, cluster.Shard{Quorum: true}, cluster.Shard{}
	type step struct {
		at    time.Duration // In milliseconds.
		group cluster.Shard
		lost  bool
	}
	for name, steps := range map[string][]step{
		"with no quorum":               {{0, cutOff, false}, {1499, cutOff, false}, {1500, cutOff, true}},
		"with no leader":               {{0, electing, false}, {3499, electing, false}, {3500, electing, true}},
		"not for two short outages":    {{0, cutOff, false}, {1000, served, false}, {1100, cutOff, false}, {2000, cutOff, false}},
		"until it has a leader again":  {{0, cutOff, false}, {1500, cutOff, true}, {1600, electing, false}, {1700, served, false}},
		"again if no leader comes":     {{0, cutOff, false}, {1500, cutOff, true}, {1600, electing, false}, {2600, electing, true}},
		"with a quorum that flaps too": {{0, cutOff, false}, {1400, electing, false}, {2400, cutOff, false}, {3500, cutOff, true}},
	} {
		var outage Outage
		began := time.Now()
		for _, s := range steps {
			_, lost := outage.Observe(s.group, true, began.Add(s.at*time.Millisecond))
			require.Equal(t, s.lost, lost, "%s, at %d ms", name, s.at)
		}
	}
}

func TestAGroupThatCannotElectYetIsNotLost(t *testing.T) {
	var outage Outage
	began, electing := time.Now(), cluster.Shard{Quorum: true}
	outage.Observe(electing, false, began)
	_, lost := outage.Observe(electing, true, began.Add(time.Hour))
	require.False(t, lost)
}

func TestWhichNodeHosts(t *testing.T) {
	for want, candidates := range map[string][]Candidate{
		"a":       {{Name: "b"}, {Name: "a"}},
		"replica": {{Name: "a"}, {Name: "replica", IsReplica: true}},
		"serving": {{Name: "replica", IsReplica: true}, {Name: "serving", Serves: true}},
		"":        nil,
	} {
		host, found := Host(candidates)
		require.Equal(t, want, host.Name)
		require.Equal(t, want != "", found)
	}
}

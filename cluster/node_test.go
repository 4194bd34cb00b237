package cluster

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"holdfast/cluster/internal/topology"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
)

func TestSlotNeverChanges(t *testing.T) {
	require.Equal(t, []int{533, 527, 1020}, []int{Slot(""), Slot("sip:ann@example.org"), Slot("sip:fire-1@example.org")})
}

func TestSlotsSpreadSimilarKeys(t *testing.T) {
	var hits [Slots]int
	for i := range 100 * Slots {
		hits[Slot(fmt.Sprintf("sip:user%d@example.org", i))]++
	}
	require.Greater(t, slices.Min(hits[:]), 60)
	require.Less(t, slices.Max(hits[:]), 140)
}

func TestNodeAloneSurvivesANewAddress(t *testing.T) {
	c := planCluster(t, 1, 0)
	cfg := Config{Name: "n1", Listen: "127.0.10.1:0", Dir: t.TempDir()}
	c.configs["n1"] = cfg
	c.start("n1")
	before := c.commit(5, set("a", "1"), set("b", "2"), Change{Key: "a"})
	require.NoError(t, c.nodes["n1"].UpdateDirectory(patient(t), nil, []Change{set("user", "ann")}))
	incarnation := c.nodes["n1"].Incarnation()
	c.stop("n1")

	cfg.Listen = "127.0.10.2:0"
	c.configs["n1"] = cfg
	c.start("n1")
	c.awaitLeaders()
	require.Equal(t, map[string]string{"b": "2"}, c.records(5))
	require.Equal(t, map[string]string{"user": "ann"}, c.nodes["n1"].directoryCopy())
	require.Greater(t, c.commit(5).Number(), before.Number())
	require.Greater(t, c.nodes["n1"].Incarnation(), incarnation)
}

func TestFailoverAndReturn(t *testing.T) {
	c := startCluster(t, 3, 6)
	c.awaitSpread("n1", "n2", "n3", "n1", "n2", "n3")
	old := c.commit(0, set("call", "up"))
	then := old.Now()

	c.stop("n1")
	c.awaitSpread("n2", "n2", "n3", "n3", "n2", "n3")
	require.Error(t, old.Commit(nil))
	require.Equal(t, map[string]string{"call": "up"}, c.records(0))
	next := c.commit(0, set("floor", "ann"))
	require.Greater(t, next.Number(), old.Number())
	require.GreaterOrEqual(t, next.Now(), then)
	require.Equal(t, Member{
		Name: "n1", Address: c.configs["n1"].Listen, Incarnation: old.group.node.Incarnation(), Meta: []byte("about n1"), Version: latestVersion,
		Connections: 1,
	}, c.nodes["n2"].View().Members[0])

	next.SetBusy(true)
	c.start("n1")
	c.awaitSpread("n2", "n2", "n3", "n1", "n2", "n3")
	next.SetBusy(false)
	c.awaitSpread("n1", "n2", "n3", "n1", "n2", "n3")
	require.Equal(t, map[string]string{"call": "up", "floor": "ann"}, c.records(0))
	c.awaitSameBytes(1)
	for _, n := range c.nodes {
		require.NotContains(t, n.logs.String(), "raft:", "a failover is routine")
	}
}

func TestLosingQuorumEndsTheTerm(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSpread("n1")
	term := c.commit(0, set("call", "up"))
	c.stop("n2", "n3")
	n := c.nodes["n1"]
	eventually(t, "the shard is given up", func() bool { return n.View().Shards[0].Leader == "" })
	require.Error(t, term.Commit(nil))
	require.Equal(t, Shard{Term: term.Number(), Replicas: []string{"n1", "n2", "n3"}}, n.View().Shards[0])
	eventually(t, "both peers are missed", func() bool { return !n.View().Directory.Quorum })
	require.ErrorIs(t, n.UpdateDirectory(patient(t), nil, nil), ErrNoQuorum)
	require.ErrorIs(t, n.SyncDirectory(patient(t)), ErrNoQuorum)
	require.NoError(t, n.Leave(patient(t)), "nobody can take over")

	c.start("n3")
	require.Equal(t, map[string]string{"call": "up"}, c.records(0))
}

func TestHandlerThatReturnsGetsANewTerm(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSpread("n1")
	n, first := c.leader(0)
	n.mu.Lock()
	n.resign[0].Raise()
	n.mu.Unlock()
	<-first.Done()
	require.Greater(t, c.commit(0).Number(), first.Number())
}

func TestLeaveHandsOverBusyShards(t *testing.T) {
	c := startCluster(t, 3, 3)
	c.awaitSpread("n1", "n2", "n3")
	term := c.commit(0, set("call", "up"))
	term.SetBusy(true)

	n := c.nodes["n1"]
	require.NoError(t, n.Leave(patient(t)))
	require.Error(t, term.Commit(nil))
	require.NotEqual(t, "n1", n.View().Directory.Leader)
	require.False(t, n.View().Members[0].Alive)
	eventually(t, "the others know", func() bool { return !c.nodes["n2"].View().Members[0].Alive })

	c.stop("n3")
	c.awaitSpread("n2", "n2", "n2") // Which takes the vote of the node that is leaving.
	require.Equal(t, map[string]string{"call": "up"}, c.records(0))
}

func TestMoreNodesThanReplicas(t *testing.T) {
	c := startCluster(t, 6, 2)
	outsider := c.nodes["n6"]
	c.awaitSettled()
	require.Equal(t, map[string]int{"n1": 1, "n2": 1, "n3": 1, "n4": 1, "n5": 1, "n6": 1}, holdings(outsider.View()))
	require.NotContains(t, outsider.View().Directory.Replicas, "n6")
	require.NoError(t, outsider.UpdateDirectory(patient(t), nil, []Change{set("user", "ann")}))
	require.Equal(t, map[string]string{"user": "ann"}, outsider.directoryCopy(), "it has no vote, but has a copy")

	c.stop("n2")
	c.awaitLeaders()
}

func TestLaggingNodeCatchesUpBySnapshot(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.stop("n3")
	c.awaitLeaders()
	want := map[string]string{}
	for i := range 60 {
		key, value := fmt.Sprint(i%20), strings.Repeat(fmt.Sprint(i%10), 100<<10)
		want[key] = value
		c.commit(0, set(key, value))
		require.NoError(t, c.nodes["n1"].UpdateDirectory(patient(t), nil, []Change{set(key, value)}))
	}
	eventually(t, "the logs are compacted", func() bool {
		for _, n := range c.nodes {
			for _, g := range n.groups {
				if first, _ := g.log.Span(); first < 10 {
					return false
				}
			}
		}
		return true
	})

	c.start("n3")
	c.awaitLeaders()
	c.awaitSameBytes(topology.Directory)
	c.awaitSameBytes(1)
	require.True(t, maps.Equal(want, c.nodes["n3"].directoryCopy()))
	require.Positive(t, c.nodes["n3"].resets)

	c.stop("n1", "n2", "n3")
	c.start("n3", "n2")
	c.awaitLeaders()
	require.True(t, maps.Equal(want, c.records(0)))
	require.True(t, maps.Equal(want, c.nodes["n3"].directoryCopy()))
}

func TestShardTimeOutlivesItsLastEntry(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.stop("n2")
	term := c.commit(0)
	// Hours pass with no entry. No wall clock shows them, and n2 hears of them only on its return.
	later := term.Now() + 5*time.Hour.Milliseconds()
	term.group.clock.Observe(uint64(later+1) * 1000)
	c.start("n2")
	c.awaitSameBytes(1)
	c.stop("n1", "n3")
	c.start("n3")
	require.GreaterOrEqual(t, c.commit(0).Now(), later)
}

func TestSendAndCall(t *testing.T) {
	c := startCluster(t, 2, 1)
	n1, n2 := c.nodes["n1"], c.nodes["n2"]
	var want []string
	for i := range 1000 {
		n1.Send("n2", fmt.Append(nil, i))
		want = append(want, fmt.Sprint("n1:", i))
	}
	for _, to := range []string{"n1", "n2"} {
		answer, err := n1.Call(patient(t), to, []byte("ping"))
		require.NoError(t, err)
		require.Equal(t, to+" answers n1: ping", string(answer))
		_, err = n1.Call(patient(t), to, nil)
		require.EqualError(t, err, "nothing was asked")
	}
	n2.mu.Lock()
	defer n2.mu.Unlock()
	require.Equal(t, want, n2.received)
}

func TestMismatchedPeerIsNamedOnce(t *testing.T) {
	for cause, spoil := range map[string]func(*Config){
		"it has a different cluster secret":   func(c *Config) { c.Secret = []byte("another") },
		"its shard count is 2, and ours is 1": func(c *Config) { c.Shards = 2 },
		"its replica count is 5":              func(c *Config) { c.Replicas = 5 },
		"founding members is n1,n2, and ours": func(c *Config) { c.Peers = c.Peers[:2] },
	} {
		t.Run(cause, func(t *testing.T) {
			c := planCluster(t, 3, 1)
			cfg := c.configs["n2"]
			spoil(&cfg)
			c.configs["n2"] = cfg
			c.start("n2", "n1")
			n := c.nodes["n1"]
			eventually(t, "the cause is logged", func() bool { return strings.Contains(n.logs.String(), cause) })
			require.Equal(t, 1, strings.Count(n.logs.String(), "\n"))
			require.False(t, n.View().Members[1].Alive)
		})
	}
}

func TestMetrics(t *testing.T) {
	c := planCluster(t, 1, 2)
	registry := prometheus.NewPedanticRegistry()
	cfg := c.configs["n1"]
	cfg.Metrics = registry
	c.configs["n1"] = cfg
	c.start("n1")
	c.awaitSettled()
	c.commit(0)
	c.nodes["n1"].Send("nobody", nil)

	families, err := registry.Gather()
	require.NoError(t, err)
	got := map[string]float64{}
	for _, f := range families {
		m := f.GetMetric()[0]
		got[f.GetName()] = m.GetCounter().GetValue() + m.GetGauge().GetValue()
	}
	require.Subset(t, got, map[string]float64{
		"holdfast_cluster_commits_total":    2, // The other is of the topology.
		"holdfast_cluster_terms_total":      3,
		"holdfast_cluster_version":          latestVersion,
		"holdfast_cluster_node_version":     latestVersion,
		"holdfast_cluster_shards_led":       2,
		"holdfast_cluster_link_drops_total": 1,
	})
}

func BenchmarkCommit(b *testing.B) {
	for _, nodes := range []int{1, 3} {
		b.Run(fmt.Sprint(nodes, " replicas"), func(b *testing.B) {
			c := startCluster(b, nodes, 1)
			c.awaitSpread("n1")
			_, term := c.leader(0)
			changes := []Change{{Key: "leg", Value: make([]byte, 2048)}}
			b.ReportAllocs()
			before := processCPU(b)
			for b.Loop() {
				require.NoError(b, term.Commit(changes))
			}
			b.ReportMetric(float64(processCPU(b)-before)/float64(b.N), "cpu-ns/op")
		})
	}
}

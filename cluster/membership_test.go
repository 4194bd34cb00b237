package cluster

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"

	"github.com/stretchr/testify/require"
)

// newcomer returns the Config of a node that is to join.
func (c *testCluster) newcomer(name string) Config {
	return Config{Name: name, Listen: testPeers(c.t, 1)[0].Address, Dir: c.t.TempDir(), Secret: testSecret}
}

func (c *testCluster) join(cfg Config, via string) {
	require.NoError(c.t, Join(patient(c.t), cfg, []string{c.configs[via].Listen}))
	c.configs[cfg.Name] = cfg
	c.start(cfg.Name)
}

func (c *testCluster) configure(edit func(*Config)) {
	for name, cfg := range c.configs {
		edit(&cfg)
		c.configs[name] = cfg
	}
}

func TestDeadNodeIsRebuiltElsewhereAndGetsItsShareBack(t *testing.T) {
	c := planCluster(t, 4, 4)
	c.configure(func(cfg *Config) { cfg.RebuildAfter = 500 * time.Millisecond })
	c.start("n1", "n2", "n3", "n4")
	c.awaitSettled()
	for shard := range 4 {
		c.commit(shard, set("call", "up"))
	}
	c.stop("n1")
	eventually(t, "n1's replicas are rebuilt", func() bool {
		return maps.Equal(holdings(c.nodes["n2"].View()), map[string]int{"n2": 4, "n3": 4, "n4": 4})
	})
	c.stop("n2") // Which some shards would not have survived.
	for shard := range 4 {
		require.Equal(t, map[string]string{"call": "up"}, c.records(shard))
	}
	c.start("n1", "n2")
	c.awaitSettled()
	require.Equal(t, map[string]int{"n1": 3, "n2": 3, "n3": 3, "n4": 3}, holdings(c.nodes["n1"].View()))
	for _, g := range c.nodes["n1"].groups {
		c.awaitSameBytes(g.id)
	}
}

func TestShardsOutliveAZone(t *testing.T) {
	c := planCluster(t, 6, 4)
	zones := map[string]string{"n1": "a", "n2": "a", "n3": "b", "n4": "b", "n5": "c", "n6": "c"}
	c.configure(func(cfg *Config) { cfg.Zone = zones[cfg.Name] })
	c.start(slices.Collect(maps.Keys(zones))...)
	c.awaitSettled()
	for _, shard := range c.nodes["n1"].View().Shards {
		require.ElementsMatch(t, []string{"a", "b", "c"}, []string{zones[shard.Replicas[0]], zones[shard.Replicas[1]], zones[shard.Replicas[2]]})
	}
	c.stop("n1", "n2")
	c.awaitLeaders()
}

// n1 and n2 alone hold a commit. If n2 could vote with an empty disk, it and n3 would elect a leader without it.
func TestLostDiskHasNoVoteUntilItIsRebuilt(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSettled()
	c.awaitSameBytes(topology.Directory)
	eventually(t, "n3 has stored the topology", func() bool {
		text, _ := os.ReadFile(c.configs["n3"].Dir + "/" + store.ManifestName)
		return strings.Contains(string(text), c.nodes["n2"].data.Disk)
	})
	c.stop("n3")
	c.commit(0, set("emergency", "raised"))
	c.stop("n1", "n2")
	require.NoError(t, os.RemoveAll(c.configs["n2"].Dir))

	c.start("n2", "n3")
	eventually(t, "n2 knows", func() bool { return strings.Contains(c.nodes["n2"].logs.String(), "another data directory") })
	require.False(t, c.nodes["n3"].View().Shards[0].Quorum)
	require.False(t, c.nodes["n2"].groupsRunning.Load())

	c.start("n1")
	c.awaitSettled()
	c.stop("n1")
	require.Equal(t, map[string]string{"emergency": "raised"}, c.records(0))
}

func TestJoinIsRefusedWithItsCause(t *testing.T) {
	c := startCluster(t, 2, 1)
	for want, spoil := range map[string]func(*Config){
		"a node named n2 is running": func(cfg *Config) { cfg.Name = "n2" },
		"different cluster secret":   func(cfg *Config) { cfg.Secret = []byte("another") },
		"name must have":             func(cfg *Config) { cfg.Name = "n#3" },
	} {
		cfg := c.newcomer("n3")
		spoil(&cfg)
		require.ErrorContains(t, Join(patient(t), cfg, []string{c.configs["n1"].Listen}), want)
	}
	require.Len(t, c.nodes["n1"].View().Members, 2)
	require.ErrorIs(t, c.nodes["n1"].Remove(patient(t), "n9"), ErrNoSuchMember)
	require.NoError(t, c.nodes["n1"].Drain(patient(t), "n1", true))
	require.ErrorIs(t, c.nodes["n1"].Remove(patient(t), "n2"), ErrLastMember)
}

func TestNodeRemovedWhileDownLearnsOfIt(t *testing.T) {
	c := startCluster(t, 3, 2)
	c.awaitSettled()
	c.stop("n1")
	require.NoError(t, c.nodes["n2"].Remove(patient(t), "n1"))
	eventually(t, "n1 is forgotten", func() bool { return len(c.nodes["n3"].View().Members) == 2 })
	c.start("n1")
	eventually(t, "n1 knows", func() bool { return c.nodes["n1"].Err() != nil })
	require.ErrorIs(t, c.nodes["n1"].Err(), ErrRemoved)
	c.stop("n1")

	c.join(c.newcomer("n1"), "n2")
	c.awaitSettled()
	require.Equal(t, map[string]int{"n1": 2, "n2": 2, "n3": 2}, holdings(c.nodes["n1"].View()))
}

func TestJoinedNodeComesBackAtAnotherAddress(t *testing.T) {
	c := startCluster(t, 2, 1)
	c.join(c.newcomer("n3"), "n1")
	c.awaitSettled()
	c.stop("n3")
	moved := c.configs["n3"]
	moved.Listen = testPeers(t, 1)[0].Address
	c.configs["n3"] = moved
	c.start("n3")
	c.awaitSettled()
	require.Equal(t, moved.Listen, c.nodes["n1"].View().Members[2].Address)
}

func TestDiskAndMemoryStayFlat(t *testing.T) {
	c := startCluster(t, 1, 2)
	n := c.nodes["n1"]
	c.commit(1, set("idle", "shard"))
	for i := range 1500 { // 96 MiB.
		c.commit(0, Change{Key: fmt.Sprint(i), Value: make([]byte, 64<<10)}, Change{Key: fmt.Sprint(i - 4)})
	}
	eventually(t, "the log is small", func() bool {
		segments, err := os.ReadDir(n.data.Path + "/log")
		first, last := n.groups[1].log.Span()
		return err == nil && len(segments) <= 10 && last-first < 200
	})
	snapshots, err := os.ReadDir(n.data.Path + "/groups/1/snapshots")
	require.NoError(t, err)
	require.LessOrEqual(t, len(snapshots), 2)
}

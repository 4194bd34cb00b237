package cluster

import (
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"

	"holdfast/cluster/internal/topology"
)

// moveSteps are the configurations through which n1, the leader, moves a shard's replica from n3 to n4.
var moveSteps = [][]raft.Server{
	{voter("n1"), voter("n2"), voter("n3"), {Suffrage: raft.Nonvoter, ID: "n4", Address: "n4"}},
	{voter("n1"), voter("n2"), voter("n3"), voter("n4")},
	{voter("n1"), voter("n2"), voter("n4")},
}

func voter(name string) raft.Server {
	return raft.Server{Suffrage: raft.Voter, ID: raft.ServerID(name), Address: raft.ServerAddress(name)}
}

// The leader is lost for good, and each of the others has received some of the steps.
func TestALeaderIsElectedAfterAnyStepOfAMove(t *testing.T) {
	for what, received := range map[string]map[string]int{
		"only the newcomer knows of its vote":              {"n2": 1, "n3": 1, "n4": 2},
		"only the newcomer does not know of its vote":      {"n2": 2, "n3": 2, "n4": 1},
		"only the removed voter knows of its removal":      {"n2": 2, "n3": 3, "n4": 2},
		"the newcomer needs a voter who knows of no vote":  {"n2": 1, "n3": 2, "n4": 3},
		"the removed voter needs one who knows of no vote": {"n2": 2, "n3": 3, "n4": 1},
	} {
		t.Run(what, func(t *testing.T) {
			t.Parallel()
			c := planCluster(t, 4, 1)
			c.configure(func(cfg *Config) { cfg.Replicas = 4 })
			c.start("n1", "n2", "n3", "n4")
			c.awaitSettled()
			c.commit(0, set("emergency", "raised"))
			c.awaitSameBytes(topology.ShardGroup(0))
			c.stopAtOnce()
			for name, steps := range received {
				c.appendConfigurations(name, moveSteps[:steps])
			}
			c.start("n2", "n3", "n4")
			require.Equal(t, map[string]string{"emergency": "raised"}, c.records(0))
		})
	}
}

// stopAtOnce stops the nodes so that none can elect another meanwhile.
func (c *testCluster) stopAtOnce() {
	for _, n := range c.nodes {
		n.cancel()
	}
	for name := range c.nodes {
		c.stop(name)
	}
}

// appendConfigurations adds entries to a stopped node's log of the first shard, in the term of its last entry.
func (c *testCluster) appendConfigurations(name string, configurations [][]raft.Server) {
	d, err := openDataDir(c.configs[name])
	require.NoError(c.t, err)
	log := d.GroupLog(topology.ShardGroup(0))
	for _, servers := range configurations {
		term, index := log.Last()
		data := raft.EncodeConfiguration(raft.Configuration{Servers: servers})
		require.NoError(c.t, log.StoreLog(&raft.Log{Index: index + 1, Term: term, Type: raft.LogConfiguration, Data: data}))
	}
	require.NoError(c.t, d.Close())
}

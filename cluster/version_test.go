package cluster

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/topology"
)

// startOldCluster starts nodes that speak only version 1.
func startOldCluster(t *testing.T, nodes int) *testCluster {
	c := planCluster(t, nodes, 1)
	c.configure(func(cfg *Config) { cfg.maxVersion = version1 })
	for name := range c.configs {
		c.start(name)
	}
	c.awaitSettled()
	return c
}

// restartAs restarts nodes as a build whose latest version is the given one.
func (c *testCluster) restartAs(version int, names ...string) {
	for _, name := range names {
		if c.nodes[name] != nil {
			c.stop(name)
		}
		cfg := c.configs[name]
		cfg.maxVersion = version
		c.configs[name] = cfg
		c.start(name)
		c.awaitLeaders()
	}
}

func storedFormat(t testing.TB, dir string) int {
	text, err := os.ReadFile(filepath.Join(dir, "node.json"))
	require.NoError(t, err)
	var stored struct{ Format int }
	require.NoError(t, json.Unmarshal(text, &stored))
	return stored.Format
}

// awaitVersion also requires that the data directories and a backup have the version as their format.
func (c *testCluster) awaitVersion(version int) {
	c.t.Helper()
	for name, n := range c.nodes {
		eventually(c.t, name+" has the version", func() bool { return n.View().Version == version })
		require.Equal(c.t, version, n.Version())
		require.Equal(c.t, version, storedFormat(c.t, c.configs[name].Dir))
		b, err := n.Backup(patient(c.t))
		require.NoError(c.t, err)
		require.Equal(c.t, version, b.header.Format)
	}
}

// staysAtVersion1 gives the directory's leader several rounds in which to raise the version wrongly.
func (c *testCluster) staysAtVersion1() {
	c.t.Helper()
	for _, n := range c.nodes {
		require.Never(c.t, func() bool { return n.Version() != version1 }, 2*reconcileDelay, 10*time.Millisecond)
	}
	c.awaitVersion(version1)
}

func TestNewClusterHasTheLatestVersion(t *testing.T) {
	startCluster(t, 3, 1).awaitVersion(latestVersion)
	alone := openNode(t, planCluster(t, 1, 1).configs["n1"])
	require.Equal(t, latestVersion, alone.Version())
}

func TestVersionRisesWithTheLastNode(t *testing.T) {
	c := startOldCluster(t, 3)
	require.NoError(t, c.nodes["n1"].Drain(patient(t), "n3", true))
	c.restartAs(Version2, "n1", "n2")
	c.staysAtVersion1()
	members := c.nodes["n3"].View().Members
	require.Equal(t, []int{2, 2, 1}, []int{members[0].Version, members[1].Version, members[2].Version})

	c.restartAs(version1, "n1")
	c.restartAs(Version2, "n3")
	c.staysAtVersion1()
	c.restartAs(Version2, "n1")
	c.awaitVersion(Version2)

	c.stop("n1", "n2", "n3")
	old := c.configs["n1"]
	old.maxVersion = version1
	_, err := Open(old)
	require.ErrorContains(t, err, "it has format 2, and this version knows only up to 1")
	require.Equal(t, Version2, openNode(t, c.configs["n2"]).Version(), "it knows without a peer")
}

func TestDeadMemberHoldsTheVersionBackUntilItIsRemoved(t *testing.T) {
	c := startOldCluster(t, 3)
	c.restartAs(Version2, "n3", "n2")
	c.stop("n3")
	c.restartAs(Version2, "n1")
	c.staysAtVersion1()
	require.NoError(t, c.nodes["n1"].Remove(patient(t), "n3"))
	c.awaitVersion(Version2)
}

func TestLeavingMemberHoldsTheVersionBack(t *testing.T) {
	c := startOldCluster(t, 3)
	c.restartAs(Version2, "n1", "n2")
	require.NoError(t, c.nodes["n1"].Leave(patient(t)))
	c.stop("n3")
	cfg := c.configs["n3"]
	cfg.maxVersion = Version2
	c.nodes["n3"] = startNode(t, cfg)
	eventually(t, "n3 has caught up", c.nodes["n3"].DirectoryCurrent)
	c.staysAtVersion1()
}

func TestJoinerHoldsTheVersionBackOrIsRefused(t *testing.T) {
	c := startOldCluster(t, 2)
	c.restartAs(Version2, "n1")
	joiner := c.newcomer("n3")
	joiner.maxVersion = version1
	require.NoError(t, Join(patient(t), joiner, []string{c.configs["n1"].Listen}))
	c.configs["n3"] = joiner
	c.restartAs(Version2, "n2")
	c.staysAtVersion1()
	c.restartAs(Version2, "n3")
	c.awaitVersion(Version2)

	late := c.newcomer("n4")
	late.maxVersion = version1
	require.ErrorContains(t, Join(patient(t), late, []string{c.configs["n1"].Listen}), "its cluster is at version 2")
	eventually(t, "the refusal is logged", func() bool {
		return strings.Contains(c.nodes["n1"].logs.String(), "n4 speaks versions up to 1, and the cluster is at version 2")
	})
	require.Len(t, c.nodes["n1"].View().Members, 3)

	late.maxVersion = Version2
	require.NoError(t, Join(patient(t), late, []string{c.configs["n1"].Listen}))
	require.Equal(t, Version2, storedFormat(t, late.Dir))
}

func TestJoinerThatHasDroppedTheVersionIsRefused(t *testing.T) {
	err := checkJoinerVersion("n4", link.Versions{MinVersion: 3, MaxVersion: 4}, 2)
	require.ErrorContains(t, err, "n4 speaks versions from 3, and the cluster is at version 2")
}

// A node that is rolled back just as the version rises has a data directory that its old build still opens.
func TestLinkedNodeBelowTheVersionIsCutOffByName(t *testing.T) {
	c := startOldCluster(t, 3)
	c.restartAs(Version2, "n1", "n2")
	_, err := c.nodes["n1"].updateTopology(patient(t), func(topo *topology.Topology) error {
		topo.ClusterVersion = Version2
		return nil
	})
	require.NoError(t, err)
	eventually(t, "n3 is refused", func() bool {
		return strings.Contains(c.nodes["n2"].logs.String(), `peer=n3 address=`+c.configs["n3"].Listen+
			` cause="it speaks versions up to 1, and the cluster is at version 2`)
	})
	require.False(t, c.nodes["n2"].View().Members[2].Alive)
	c.commit(0, set("call", "up"))
	require.Equal(t, version1, storedFormat(t, c.configs["n3"].Dir))

	c.restartAs(Version2, "n3")
	c.awaitVersion(Version2)
}

// The first release drops the fields that it does not know when it rewrites the list of members.
func TestVersionSurvivesARecordThatLacksIt(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSettled()
	c.awaitVersion(Version2)
	n := c.nodes["n1"]
	stripped := *n.state().topology
	stripped.Revision, stripped.ClusterVersion = stripped.Revision+1, 0
	require.NoError(t, n.UpdateDirectory(patient(t), nil, []Change{{Key: topology.Key, Value: stripped.Encode()}}))
	require.Equal(t, Version2, n.state().topology.Version())
	c.awaitVersion(Version2)
}

func TestRestoreAndSalvageKeepTheVersion(t *testing.T) {
	c := startOldCluster(t, 1)
	for _, version := range []int{version1, Version2} {
		c.restartAs(version, "n1")
		c.awaitVersion(version)
		c.stop("n1")
		salvaged, _, err := Salvage(c.configs["n1"].Dir)
		require.NoError(t, err)
		var file bytes.Buffer
		require.NoError(t, salvaged.Write(&file))
		b, err := ReadBackup(&file)
		require.NoError(t, err)
		dir := t.TempDir()
		require.NoError(t, b.Restore(dir, "n1"))
		require.Equal(t, version, storedFormat(t, dir))
	}
}

package cluster

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestUnfitLeaderHandsOverABusyShardAndDoesNotGetItBack(t *testing.T) {
	c := planCluster(t, 3, 2)
	for name, cfg := range c.configs {
		cfg.RebalanceAfter = time.Millisecond
		c.configs[name] = cfg
	}
	c.start("n1", "n2", "n3")
	c.awaitSpread("n1", "n2")
	term := c.commit(0, set("call", "up"))
	term.SetBusy(true)

	began := time.Now()
	c.nodes["n1"].SetUnfit(0, true)
	<-term.Done()
	successor, next := c.leader(0)
	require.Less(t, time.Since(began), time.Second)
	require.NotEqual(t, "n1", successor.name)
	require.Equal(t, map[string]string{"call": "up"}, c.records(0))
	require.Never(t, func() bool { return next.ctx.Err() != nil }, 4*balanceDelay, 10*time.Millisecond)

	c.stop(successor.name)
	last, _ := c.leader(0)
	require.NotEqual(t, "n1", last.name, "the election went to the unfit replica")

	c.nodes["n1"].SetUnfit(0, false)
	eventually(t, "the shard is back", func() bool { return c.nodes["n1"].term(0) != nil })
}

func TestUnfitLeaderLeadsOnUntilAReplicaIsFit(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSpread("n1")
	term := c.commit(0)
	for _, name := range []string{"n3", "n2", "n1"} {
		c.nodes[name].SetUnfit(0, true)
	}
	require.Never(t, func() bool { return term.Commit(nil) != nil }, 2*balanceDelay, 10*time.Millisecond)

	c.nodes["n3"].SetUnfit(0, false)
	c.awaitSpread("n3")
	require.NoError(t, c.nodes["n3"].Leave(patient(t)), "an unfit leader is better than none")
	successor, _ := c.leader(0)
	require.NotEqual(t, "n3", successor.name)
}

func TestADrainedLeaderDoesNotWaitForAnUnfitSuccessor(t *testing.T) {
	c := planCluster(t, 3, 1)
	for name, cfg := range c.configs {
		cfg.RebalanceAfter = time.Hour
		c.configs[name] = cfg
	}
	c.start("n1", "n2", "n3")
	c.awaitSpread("n1")
	c.nodes["n1"].SetUnfit(0, true)
	c.nodes["n3"].SetUnfit(0, true)
	c.awaitSpread("n2")
	c.nodes["n3"].SetUnfit(0, false)

	require.NoError(t, c.nodes["n2"].Drain(patient(t), "n2", true))

	c.awaitSpread("n3")
}

// quitter gives up each term at once, unannounced, as a Handler does that cannot read its records.
type quitter struct {
	*testNode
	terms atomic.Int64
}

func (q *quitter) Lead(term *Term) {
	q.terms.Add(1)
	q.SetUnfit(term.Shard(), true)
}

func startQuitter(t *testing.T, cfg Config) *quitter {
	q := &quitter{testNode: openNode(t, cfg)}
	require.NoError(t, q.Start(q))
	return q
}

func TestHandlerThatGivesUpLosesTheShard(t *testing.T) {
	c := planCluster(t, 3, 1)
	q := startQuitter(t, c.configs["n1"])
	c.start("n2", "n3")
	eventually(t, "the preferred leader has given up", func() bool { return q.terms.Load() > 0 })
	term := c.commit(0)
	require.Never(t, func() bool { return term.ctx.Err() != nil }, settleTime+2*balanceDelay, 10*time.Millisecond)
	require.EqualValues(t, 1, q.terms.Load())
}

func TestHandlerThatKeepsGivingUpIsCalledLessAndLess(t *testing.T) {
	began := time.Now()
	q := startQuitter(t, planCluster(t, 1, 1).configs["n1"])
	eventually(t, "the only replica has led five times", func() bool { return q.terms.Load() >= 5 })
	require.GreaterOrEqual(t, time.Since(began), (1+2+4+8)*minTerm)
}

func TestANodeWithASlowDiskLeadsNothingUntilProbesShowItQuick(t *testing.T) {
	c := startCluster(t, 3, 3)
	c.awaitSpread("n1", "n2", "n3")
	slow := c.nodes[c.nodes["n1"].View().Directory.Leader]
	slow.setSlowDisk(true)
	require.Error(t, slow.DiskErr())
	eventually(t, "others lead all its groups", func() bool {
		v := slow.View()
		return count(append([]Shard{v.Directory}, v.Shards...), func(s Shard) bool { return s.Leader == slow.name || s.Leader == "" }) == 0
	})
	eventually(t, "the idle disk has recovered", func() bool { return slow.DiskErr() == nil })
	c.awaitSpread("n1", "n2", "n3")
	c.stop(slow.name)
	c.start(slow.name) // Its log now has the probes in it.
	c.awaitLeaders()
}

func TestASlowDiskIsBetterThanAShardThatFails(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSpread("n1")
	term := c.commit(0)
	for _, name := range []string{"n3", "n2", "n1"} {
		c.nodes[name].setSlowDisk(true)
	}
	require.Never(t, func() bool { return term.Commit(nil) != nil }, 2*balanceDelay, 10*time.Millisecond)
	c.nodes["n1"].SetUnfit(0, true)
	<-term.Done()
	successor, _ := c.leader(0)
	require.NotEqual(t, "n1", successor.name)
}

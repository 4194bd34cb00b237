package node

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
)

// hangAtEmergency has a node's shard loop hang when it logs the next emergency. It returns when that began, and what ends it.
func hangAtEmergency(t *testing.T, n *testNode) (began <-chan time.Time, resume func()) {
	hanging, resumed := make(chan time.Time, 1), make(chan struct{})
	n.log.triggers.Store("emergency raised", func() {
		hanging <- time.Now()
		<-resumed
	})
	resume = sync.OnceFunc(func() { close(resumed) })
	t.Cleanup(resume)
	return hanging, resume
}

func TestCallsLeaveANodeWhoseShardHangs(t *testing.T) {
	c := startCluster(t, 3)
	victim := c.leader()
	call := c.startCall(victim)
	began, resume := hangAtEmergency(t, victim)
	call.raiseEmergency()

	successor := c.leader(victim)
	call.awaitVoiceThrough(successor)
	t.Logf("the call had moved %v after its loop began to hang", time.Since(<-began).Round(time.Millisecond))
	call.requireEmergency(victim)
	require.ErrorContains(t, victim.ready(), "hangs on this node")
	require.NoError(t, successor.ready())
	c.eventually("the log shows where it hangs", func() bool { return strings.Contains(victim.log.String(), "logEvents") })

	resume()
	require.NoError(t, victim.AwaitReady(c.ctx))
	call.awaitVoiceThrough(successor)
	call.requireEmergency(victim)
}

func TestANodeAloneServesOnWhenItsShardHangs(t *testing.T) {
	c := startCluster(t, 1)
	n := c.nodes[0]
	call := c.startCall(n)
	_, resume := hangAtEmergency(t, n)
	call.raiseEmergency()
	call.requireEmergency(n) // Only a new term can answer.
	call.awaitVoiceThrough(n)
	require.Error(t, n.ready())
	resume()
	require.NoError(t, n.AwaitReady(c.ctx))
}

func TestAPanicCostsOnlyTheTerm(t *testing.T) {
	c := startCluster(t, 3)
	victim := c.leader()
	call := c.startCall(c.other(victim))
	victim.log.triggers.Store("emergency raised", func() { panic("a bug") })
	call.raiseEmergency()
	c.eventually("the panic is logged", func() bool { return strings.Contains(victim.log.String(), "failure=panic cause=a bug") })
	call.requireEmergency(victim)
	call.awaitVoiceThrough(c.leader())
	require.NoError(t, victim.AwaitReady(c.ctx))
}

func TestASuccessorThatPanicsInItsTakeoverLeavesTheCallToTheOther(t *testing.T) {
	c := startCluster(t, 3)
	first := c.leader()
	call := c.startCall(first)
	call.raiseEmergency()
	failed := make(chan *testNode, 1)
	var once sync.Once
	for _, n := range c.nodes {
		n.log.triggers.Store("took calls over", func() {
			once.Do(func() {
				failed <- n
				panic("a bug")
			})
		})
	}
	require.NoError(t, apiSource{first.Node}.Drain(c.ctx, first.cfg.Name, true))

	victim := <-failed
	call.awaitVoiceThrough(c.leader(first, victim))
	call.requireEmergency(first)
	require.ErrorContains(t, victim.ready(), "failed while it took shard")
}

func TestANodeStepsAsideWhileItCannotReadADirectoryRecord(t *testing.T) {
	c := startCluster(t, 3)
	victim := c.leader()
	call := c.startCall(victim)
	// Only this node's copy gets the record, as if its build alone could not decode it.
	unreadable := cluster.Change{Key: "r" + ann + ".old", Value: []byte{0x0a, 0x7f}}
	clusterHandler{victim.Node}.DirectoryChanged([]cluster.Change{unreadable}, false)

	require.ErrorContains(t, victim.ready(), "the directory has records that cannot be read")
	call.awaitVoiceThrough(c.leader(victim))
	require.Contains(t, victim.log.String(), ann+".old")

	clusterHandler{victim.Node}.DirectoryChanged([]cluster.Change{{Key: unreadable.Key}}, false)
	require.NoError(t, victim.AwaitReady(c.ctx))
	require.False(t, slices.ContainsFunc(c.nodes, func(n *testNode) bool { return n.ready() != nil }))
}

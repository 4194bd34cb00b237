package e2e

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

func withSpare(nodes int) clusterOption { return func(c *testbed.Config) { c.Spare = nodes } }

func (tc *testCluster) add(via *testbed.Node) *testbed.Node {
	tc.t.Helper()
	n, err := tc.Add(via)
	tc.must(err)
	return n
}

// awaitShares waits until exactly these nodes carry the shards, each its share.
func (tc *testCluster) awaitShares(nodes ...*testbed.Node) {
	tc.t.Helper()
	tc.eventually(func() error {
		status, err := nodes[0].Cluster(tc.ctx)
		if err != nil {
			return err
		}
		leads, holds := map[string]int{}, map[string]int{}
		for _, n := range nodes {
			leads[n.Name], holds[n.Name], err = 0, 0, errors.Join(err, n.Ready(tc.ctx))
		}
		for _, shard := range status.Shards {
			leads[shard.Leader]++
			for _, name := range shard.Replicas {
				holds[name]++
			}
			if len(shard.Replicas) != min(3, len(nodes)) {
				err = errors.New("a shard is moving")
			}
		}
		for _, load := range []map[string]int{leads, holds} {
			if counts := slices.Collect(maps.Values(load)); !status.Settled || len(load) != len(nodes) || slices.Max(counts)-slices.Min(counts) > 1 {
				return fmt.Errorf("the cluster is %+v", status)
			}
		}
		return err
	})
}

// removeNode removes a running node, which must then exit by itself.
func (tc *testCluster) removeNode(n, via *testbed.Node) {
	tc.t.Helper()
	tc.operate(via, "remove", n.Name)
	tc.must(n.Wait(tc.ctx))
	n.Kill() // So that it does not count as crashed.
}

// requireNoLoss requires that the listeners have heard every packet since their first, once.
func (s *speech) requireNoLoss(listeners ...leg) {
	s.tc.t.Helper()
	s.reaches(listeners...)
	for _, l := range listeners {
		heard := l.heard(s.User())
		var numbers []int
		for _, v := range heard {
			numbers = append(numbers, int(int16(v.Sequence-heard[0].Sequence)))
		}
		slices.Sort(numbers)
		for i := 1; i < len(numbers); i++ {
			require.Equal(s.tc.t, numbers[i-1]+1, numbers[i], "%s heard %s skip or repeat at %v", l.User(), s.User(), heard[i].At)
		}
	}
}

func TestClusterGrowsAndShrinksWithACallUp(t *testing.T) {
	tc := start(t, 1, withSpare(6), withFlags("--rebalance-after", "1s"))
	legs := tc.joinAtEachNode()
	legs[0].modify(radio.Emergency())
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	identity := tc.session(tc.Nodes[0]).Identity

	for _, size := range []int{3, 7} {
		for via := tc.Nodes[len(tc.Nodes)-1]; len(tc.Nodes) < size; {
			tc.add(via)
		}
		tc.awaitShares(tc.Nodes...)
		speech.reaches(legs[1:]...)
	}
	last := tc.Nodes[6]
	for i, n := range tc.Nodes[:6] { // The founder goes first.
		tc.removeNode(n, last)
		if i == 3 {
			tc.awaitShares(tc.Nodes[4:]...)
		}
	}
	tc.awaitShares(last)

	speech.requireNoLoss(legs[1:]...)
	session := tc.session(last)
	assert.Equal(t, identity, session.Identity)
	assert.True(t, session.Emergency)
	speech.stopAndRelease()
	talkInTurn(legs...)
	assert.Contains(t, tc.refuses(tc.launch(t.TempDir(), tc.commandArgs(last, "remove", last.Name)...)), "no other node is up")
	assert.Contains(t, tc.refuses(tc.launch(t.TempDir(), tc.commandArgs(last, "drain", "n9")...)), "no such node")

	tc.must(last.Terminate(tc.ctx))
	tc.restart(last) // With --join still naming a node that is gone.
	assert.Equal(t, identity, tc.session(last).Identity)
}

func TestDrainAndUndrainWithACallUp(t *testing.T) {
	tc := start(t, 4, withFlags("--rebalance-after", "1s"))
	legs := tc.joinAtEachNode()
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	drained := tc.leader()

	tc.operate(drained, "drain", drained.Name)
	tc.awaitShares(tc.Others(drained)...)
	assert.ErrorContains(t, drained.Ready(tc.ctx), "drained")
	assert.Regexp(t, drained.Name+` .* up,drained +0 +0`, tc.operate(drained, "nodes"))
	tc.operate(tc.Others(drained)[0], "undrain", drained.Name)
	tc.awaitShares(tc.Nodes...)
	speech.requireNoLoss(legs[1:]...)
}

func TestRollingRestartLosesNoPacket(t *testing.T) {
	tc := start(t, 3)
	// The talker misses each re-INVITE twice, so it goes on sending to the old node for 1.5 s.
	var slow atomic.Bool
	var invites atomic.Int32
	talker := tc.register(ann, tc.Nodes[0], losing(func(d radio.Datagram) bool {
		return slow.Load() && d.Received && begins(d, "INVITE") && invites.Add(1)%3 != 0
	})).join(fire)
	listeners := []leg{tc.register(bob, tc.Nodes[1]).join(fire), tc.register(cat, tc.Nodes[2]).join(fire)}
	callee := tc.register(dispatcher, tc.Nodes[1], autoAnswer)
	caller := tc.register(dan, tc.Nodes[2])
	out, in := caller.leg(caller.CallUser(tc.ctx, dispatcher, radio.FullDuplex())), callee.awaitInvite()
	speech, there, back := talker.takeFloor(), out.speak(), in.speak()
	speech.reaches(listeners...)
	slow.Store(true)

	for _, n := range tc.Nodes {
		tc.must(n.Terminate(tc.ctx))
		tc.restart(n)
	}
	speech.requireNoLoss(listeners...)
	there.requireNoLoss(in)
	back.requireNoLoss(out)
	assert.Positive(t, invites.Load())
}

func TestNodeThatLostItsDiskRejoinsUnderItsName(t *testing.T) {
	ec := startEmergencyCall(t, roles[0])
	ec.victim.Kill()
	ec.requireSurvives()
	ec.must(os.RemoveAll(ec.victim.Dir()))
	ec.restart(ec.victim)
	ec.eventually(func() error {
		status, err := ec.victim.Cluster(ec.ctx)
		if err == nil && slices.ContainsFunc(status.Shards, func(s testbed.Shard) bool { return !slices.Contains(s.Replicas, ec.victim.Name) }) {
			return fmt.Errorf("the cluster is %+v", status)
		}
		return err
	})

	ec.witness, ec.victim = ec.victim, ec.leader() // Now its copy must count.
	if ec.victim == ec.witness {
		ec.victim = ec.Others(ec.witness)[0]
	}
	ec.victim.Kill()
	ec.requireSurvives()
}

func TestSecretIsRotatedWithACallUp(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode(func(c *radio.Config) { c.ReuseNonce = true })
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	args, next := tc.Nodes[0].Args(), filepath.Join(t.TempDir(), "secret")
	previous := args[slices.Index(args, "--secret-file")+1]
	tc.must(os.WriteFile(next, []byte(strings.Repeat("a new secret ", 4)), 0o600))
	roll := func(flags ...string) {
		for _, n := range tc.Nodes {
			tc.must(n.Terminate(tc.ctx))
			n.Flags = flags
			tc.restart(n)
			tc.session(n)
			tc.must(legs[1].Register(tc.ctx))
		}
	}

	roll("--secret-file", next, "--previous-secret-file", previous)
	oldToken := tc.Token
	tc.Token = strings.TrimSpace(tc.holdfast("token", "--secret-file", next))
	roll("--secret-file", next)

	speech.requireNoLoss(legs[1:]...)
	_, err := tc.Nodes[0].Get(tc.ctx, "/v1/cluster", oldToken)
	assert.ErrorContains(t, err, "401")
}

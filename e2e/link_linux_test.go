package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func (tc *testCluster) metric(n *testbed.Node, name string) float64 {
	tc.t.Helper()
	metrics, err := n.Metrics(tc.ctx)
	tc.must(err)
	return metrics.Sum(name)
}

func (tc *testCluster) awaitForwarded(n *testbed.Node, want float64) {
	tc.t.Helper()
	tc.eventually(func() error {
		if got := tc.metric(n, "holdfast_cluster_peers_forwarded"); got != want {
			return fmt.Errorf("%s reaches %v peers through another, not %v", n.Name, got, want)
		}
		return nil
	})
}

// steady waits for the version that the link's features need. The function that it returns requires that
// no node has counted another as failed since then, and that no leader has changed.
func (tc *testCluster) steady() (requireSteady func()) {
	tc.t.Helper()
	upsets := func() (counts []float64) {
		for _, n := range tc.Nodes {
			counts = append(counts, tc.metric(n, "holdfast_cluster_peer_failures_total"), tc.metric(n, "holdfast_cluster_terms_total"))
		}
		return counts
	}
	for _, n := range tc.Nodes {
		tc.awaitCount(n, 2, "holdfast_cluster_version")
	}
	before := upsets()
	return func() { require.Equal(tc.t, before, upsets(), "each node's failures and terms") }
}

func TestTwoNodesThatLoseOnlyEachOtherGoThroughTheThird(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	nc.network.Shape(testbed.Quality{Delay: 20 * time.Millisecond})
	first := nc.register(ann, nc.Nodes[0]).join(fire)
	leader := nc.leader()
	edge := nc.Others(leader)[0]
	secure := nc.register(bob, edge, nc.behindNAT, nc.overTLS(edge)).join(fire)
	idle := nc.register(cat, edge, nc.overTLS(edge), autoAnswer, pcmu)
	nc.must(idle.Affiliate(nc.ctx, rescue))
	requireSteady := nc.steady()

	heal := nc.cut([2]*testbed.Node{leader, edge}, [2]*testbed.Node{edge, leader})
	secure.modify(radio.Emergency())
	first.awaitLevel(model.Emergency)
	for _, n := range []*testbed.Node{leader, edge} {
		nc.awaitForwarded(n, 1)
		assert.NoError(t, n.Ready(nc.ctx))
		assert.Contains(t, n.Log(), "another node forwards")
	}
	caller := nc.register(dan, leader, pcmu)
	nc.must(caller.Affiliate(nc.ctx, rescue))
	_, err := caller.Dial(model.Prearranged, rescue, radio.Emergency())
	nc.must(err)
	idle.awaitInvite()

	heal()
	nc.awaitForwarded(edge, 0)
	secure.modify(radio.CancelEmergency())
	first.awaitLevel(model.Normal)
	requireSteady()
}

func TestAnEmergencyInvitesALargeGroupOverANarrowLink(t *testing.T) {
	if !isolated(t) {
		return
	}
	const members = 300
	crowd := testbed.Group{ID: testbed.ID("crowd"), Type: model.Prearranged}
	nc := startOnNetwork(t, withFlags("--limit-exempt", "10.0.0.0/8"), func(c *testbed.Config) {
		for i := range members {
			c.System.Users = append(c.System.Users, testbed.NewUser("member-"+strconv.Itoa(i), testbed.Member))
			crowd.Members = append(crowd.Members, testbed.ID("member-"+strconv.Itoa(i)))
		}
		c.System.Groups = append(c.System.Groups, crowd)
	})
	devices := make([]*device, members)
	var registering errgroup.Group
	registering.SetLimit(16)
	for i, user := range crowd.Members {
		devices[i] = nc.newDevice(nc.Radio(user, nc.Nodes[i%3]), autoAnswer)
		registering.Go(func() error {
			if err := devices[i].Register(nc.ctx); err != nil {
				return err
			}
			return devices[i].Affiliate(nc.ctx, crowd.ID)
		})
	}
	nc.must(registering.Wait())
	requireSteady := nc.steady()

	nc.network.Shape(testbed.Quality{Rate: 2_000_000})
	devices[0].leg(devices[0].CallGroup(nc.ctx, crowd.ID, radio.Emergency()))
	for _, d := range devices[1:] {
		d.awaitInvite().awaitLevel(model.Emergency)
	}
	requireSteady()
}

// slowDisk makes each of a node's syncs take 700 ms, until the returned function is called.
func (tc *testCluster) slowDisk(strace string, n *testbed.Node) (mend func()) {
	tc.t.Helper()
	tracer, err := testbed.Launch(exec.Command(strace, "--follow-forks", "--attach", strconv.Itoa(n.PID()),
		"--trace", "fdatasync", "--inject", "fdatasync:delay_exit=700ms"))
	tc.must(err)
	tc.t.Cleanup(tracer.Kill)
	return tracer.Kill
}

func TestALeaderWithASlowDiskHandsOverUntilItIsQuickAgain(t *testing.T) {
	strace := tool(t, "strace")
	ec := startEmergencyCall(t, roles[0], withFlags("--rebalance-after", "500ms"))
	writer := ec.register(dan, ec.witness)
	leads := func() bool {
		status, err := ec.witness.Cluster(ec.ctx)
		ec.must(err)
		return slices.ContainsFunc(status.Shards, func(s testbed.Shard) bool { return s.Leader == ec.victim.Name || s.Leader == "" })
	}
	mend := ec.slowDisk(strace, ec.victim)
	ec.eventually(func() error {
		if leads() {
			return fmt.Errorf("%s still leads, and a registration gives %w", ec.victim.Name, writer.Register(ec.ctx))
		}
		return nil
	})
	assert.Contains(t, ec.victim.Log(), "the disk is slow")
	ec.speech.reaches(ec.listeners...)
	ec.requireUnchanged()

	mend()
	ec.must(ec.Settle(ec.ctx))
	assert.Contains(t, ec.victim.Log(), "the disk is quick again")
	ec.cancelEmergency()
}

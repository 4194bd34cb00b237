package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/testbed"
)

var inKernel = withFlags("--kernel-relay", "on")

// awaitKernelRelaying waits until a node's kernel has sent packets that it has not sent yet.
func (tc *testCluster) awaitKernelRelaying(n *testbed.Node) {
	tc.t.Helper()
	sent := func() float64 {
		metrics, err := n.Metrics(tc.ctx)
		tc.must(err)
		return metrics.Sum("holdfast_media_kernel_packets_total")
	}
	before := sent()
	tc.eventually(func() error {
		if sent() == before {
			return fmt.Errorf("the kernel of %s relays nothing", n.Name)
		}
		return nil
	})
}

func TestTheKernelCarriesVoiceWhileItsNodeIsFrozen(t *testing.T) {
	if !isolated(t) {
		return
	}
	tc := start(t, 3, withFlags("--kernel-relay", "on", "--failure-timeout", "2s"))
	legs := tc.joinAtEachNode()
	talkInTurn(legs...)
	leader, speech := tc.leader(), legs[0].takeFloor()
	tc.awaitKernelRelaying(leader)

	leader.Stop()
	speech.reaches(legs[1:]...)
	heard := legs[1].heard("")
	assert.Equal(t, leader.Media.Addr(), heard[len(heard)-1].From.Addr())
	leader.Kill()
	for _, l := range legs {
		l.awaitLeaving(leader)
	}
	speech.reaches(legs[1:]...)
}

func TestWhatAKernelRelayLeavesIsCleared(t *testing.T) {
	if !isolated(t) {
		return
	}
	tc := start(t, 3, inKernel)
	attached := func(n *testbed.Node) int {
		return strings.Count(shell{t: t}.run("tc", "filter", "show", "dev", "lo", "ingress"), "holdfast/"+n.Media.String())
	}
	same, without := tc.Nodes[0], tc.Nodes[1]
	without.Flags = []string{"--kernel-relay", "off"}
	for _, n := range []*testbed.Node{same, without} {
		n.Kill()
		require.Equal(t, 1, attached(n))
		tc.restart(n)
	}
	assert.Equal(t, 1, attached(same))
	assert.Zero(t, attached(without))

	for _, n := range tc.Nodes {
		tc.must(n.Terminate(tc.ctx))
	}
	assert.NotContains(t, shell{t: t}.run("tc", "qdisc", "show", "dev", "lo"), "clsact")
}

func TestTheKernelRelayNeedsTwoCapabilitiesAndSaysSo(t *testing.T) {
	if !isolated(t) {
		return
	}
	l := newLAN(t, "lan", "192.0.2.", "/24")
	host := &l.hosts[0]
	enter := host.Enter
	grant := func(capabilities string) {
		host.Enter = append(slices.Clone(enter), "setpriv", "--bounding-set", capabilities)
	}
	onLAN := func(c *radio.Config) { c.Address = netip.MustParseAddr("192.0.2.100") }
	grant("-all,+bpf,+net_admin")
	tc := start(t, 1, inKernel, func(c *testbed.Config) { c.Hosts = l.hosts })
	n := tc.Nodes[0]
	legs := []leg{tc.register(ann, n, onLAN).join(fire), tc.register(bob, n, onLAN).join(fire)}
	speech := legs[0].takeFloor()
	tc.awaitKernelRelaying(n)
	speech.stopAndRelease()
	tc.must(n.Terminate(tc.ctx))

	const cause = "it needs CAP_BPF and CAP_NET_ADMIN"
	grant("-all")
	tc.must(n.Restart())
	assert.Error(t, n.Wait(tc.ctx))
	n.Kill() // So that it does not count as crashed.
	assert.Equal(t, 1, strings.Count(n.Log(), cause))

	n.Flags = []string{"--kernel-relay", "auto"}
	tc.restart(n)
	talkInTurn(tc.register(cat, n, onLAN).join(fire), tc.register(dan, n, onLAN).join(fire))
	assert.Equal(t, 2, strings.Count(n.Log(), cause))
}

func TestTheKernelRelaysThroughNATFromAFloatingAddress(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, inKernel, floatingSIP, floatingMedia)
	legs := []leg{
		nc.register(ann, nc.Nodes[0], nc.behindNAT).join(fire),
		nc.register(bob, nc.Nodes[1], nc.behindNAT).join(fire),
		nc.register(cat, nc.Nodes[2]).join(fire),
	}
	talkInTurn(legs...)
	victim, speech := nc.leader(), legs[0].takeFloor()
	nc.awaitKernelRelaying(victim)

	victim.Kill()
	survivor := nc.Others(victim)[0]
	nc.awaitSession(survivor, func(s testbed.Session) bool { return s.Node != victim.Name })
	nc.awaitKernelRelaying(nc.Node(nc.session(survivor).Node))
	speech.reaches(legs[1:]...)
	speech.stopAndRelease()
	talkInTurn(legs...)
}

func TestALegThatTheKernelRelaysShowsItsOwnLoss(t *testing.T) {
	if !isolated(t) {
		return
	}
	tc := start(t, 3, inKernel)
	testLegFigures(tc, func() error {
		metrics, err := tc.leader().Metrics(tc.ctx)
		if err == nil && metrics.Sum("holdfast_media_kernel_packets_total") == 0 {
			err = errors.New("the kernel relays nothing")
		}
		return err
	})
}

func TestVoiceThatTheKernelRelaysIsRecorded(t *testing.T) {
	if !isolated(t) {
		return
	}
	tc := start(t, 1, inKernel, recordingAll)
	n := tc.Nodes[0]
	a, b := tc.register(ann, n, pcmu).join(harbour), tc.register(bob, n, pcmu).join(harbour)
	a.request(floormsg.Granted)
	speech := a.sendTone(lowTone)
	tc.awaitKernelRelaying(n)
	b.hears(lowTone)
	tc.awaitKernelRelaying(n)
	speech.stopAndRelease()
	burst := tc.awaitRecordings(n, "", 1, hasEnded)[0]
	assert.Zero(t, burst.Lost)
	assert.GreaterOrEqual(t, burst.Packets, 25)
	assert.NoError(t, lowTone.isIn(tc.samplesOf(n, burst.ID)))
}

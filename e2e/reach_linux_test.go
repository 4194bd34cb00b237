package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// Radios behind a real NAT, while the nodes that they talk to restart, crash and lose power.

// staysAtItsNode is for a radio that knows no other node, as many phones do not.
func staysAtItsNode(c *radio.Config) { c.Nodes = c.Nodes[:1] }

// keepsAlive is for a radio that sends on every media port. It is too slow to notice a dead node within a test.
func keepsAlive(c *radio.Config) { c.KeepAlive = 10 * time.Minute }

// idle returns a device that is affiliated to the fire group, and answers by itself.
func (tc *testCluster) idle(user string, edge *testbed.Node, options ...radioOption) *device {
	tc.t.Helper()
	d := tc.register(user, edge, append(options, autoAnswer)...)
	tc.must(d.Affiliate(tc.ctx, fire))
	return d
}

// stayRegistered has the device register again whenever it loses its connection.
func (d *device) stayRegistered() {
	go d.StayRegistered(d.tc.ctx, func(netip.AddrPort, error) {})
}

type emergencyStatus struct {
	Reached    int
	Unreached  []string
	CannotHear []string `json:"cannot_hear"`
}

func (tc *testCluster) awaitEmergency(via *testbed.Node, want emergencyStatus) {
	tc.t.Helper()
	tc.eventually(func() error {
		var answer struct{ Emergencies []emergencyStatus }
		body, err := via.Get(tc.ctx, "/v1/emergencies", tc.Token)
		if err := errors.Join(err, json.Unmarshal(body, &answer)); err != nil {
			return err
		}
		matches := func(got emergencyStatus) bool {
			return got.Reached == want.Reached && sameSet(got.Unreached, want.Unreached...) && sameSet(got.CannotHear, want.CannotHear...)
		}
		if !slices.ContainsFunc(answer.Emergencies, matches) {
			return fmt.Errorf("the emergencies are %s", body)
		}
		return nil
	})
}

// awaitReachable waits until a user's devices are shown as so.
func (tc *testCluster) awaitReachable(via *testbed.Node, user string, want ...bool) {
	tc.t.Helper()
	tc.eventually(func() error {
		var answer struct{ Devices []struct{ Reachable bool } }
		body, err := via.Get(tc.ctx, "/v1/users/"+url.PathEscape(user), tc.Token)
		if err := errors.Join(err, json.Unmarshal(body, &answer)); err != nil {
			return err
		}
		if !slices.EqualFunc(answer.Devices, want, func(d struct{ Reachable bool }, want bool) bool { return d.Reachable == want }) {
			return fmt.Errorf("the user is %s", body)
		}
		return nil
	})
}

// eachRaisesAnEmergency has each leg in turn raise one that all the others get, and cancel it. None may be refused for glare.
func eachRaisesAnEmergency(legs ...leg) {
	for _, l := range legs {
		l.Messages.Drain()
		l.modify(radio.Emergency())
		for _, m := range l.Messages.Drain() {
			require.NotEqual(l.tc.t, 491, m.Status, "%s was kept waiting", l.User())
		}
		for _, other := range legs {
			other.awaitLevel(model.Emergency)
		}
		l.tc.operate(l.tc.Nodes[0], "cancel", fire)
		for _, other := range legs {
			other.awaitLevel(model.Normal)
		}
	}
}

func TestRadiosBehindNATOutliveARollingRestart(t *testing.T) {
	if !isolated(t) {
		return
	}
	for name, options := range map[string][]clusterOption{"fixed addresses": nil, "floating addresses": {floatingSIP, floatingMedia}} {
		t.Run(name, func(t *testing.T) {
			nc := startOnNetwork(t, options...)
			legs := nc.joinAtEachNode(nc.behindNAT, staysAtItsNode, keepsAlive)
			secure := nc.register(dan, nc.Nodes[0], nc.behindNAT, nc.overTLS(nc.Nodes[0]), staysAtItsNode, keepsAlive)
			secure.stayRegistered()
			legs = append(legs, secure.join(fire))
			speech := legs[0].takeFloor()

			for _, n := range nc.Nodes {
				nc.must(n.Terminate(nc.ctx))
				assert.NotContains(t, n.Log(), "without a full handover")
				speech.reaches(legs[1:3]...)
				nc.restart(n)
			}

			speech.reaches(legs[1:]...)
			t.Logf("the longest gap in the voice was %v", speech.longestGap(legs[1:3]...))
			speech.stopAndRelease()
			eachRaisesAnEmergency(legs...)
		})
	}
}

func TestARadioBehindNATRaisesAnEmergencyWhileItsNodeIsDown(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	legs := nc.joinAtEachNode(nc.behindNAT, func(c *radio.Config) { c.FailoverTimeout = 300 * time.Millisecond })
	victim := nc.leader()
	victim.Kill()
	stranded := legs[victim.Index()]
	for _, l := range without(legs, stranded) { // By now the new leader's re-INVITE to the stranded radio is stuck in its NAT.
		l.awaitLeaving(victim)
	}

	stranded.Messages.Drain()
	stranded.modify(radio.Emergency())
	assert.Equal(t, 200, stranded.Messages.Drain()[0].Status, "the first answer is no 491")
	for _, l := range legs {
		l.awaitLevel(model.Emergency)
	}
	stranded.takeFloor().reaches(without(legs, stranded)...)
}

func TestAnIdleRadioBehindNATIsPulledInWhenItsNodeIsBack(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	victim, survivor := nc.Nodes[0], nc.Nodes[1]
	hidden := nc.idle(bob, victim, nc.behindNAT)
	victim.Kill()
	nc.awaitReachable(survivor, bob, false)

	caller := nc.register(ann, survivor).join(fire, radio.Emergency(), radio.ImplicitRequest())
	speech := caller.speak()
	nc.awaitEmergency(survivor, emergencyStatus{Unreached: []string{bob}})
	nc.restart(victim)

	speech.reaches(hidden.awaitInvite())
	nc.awaitEmergency(survivor, emergencyStatus{Reached: 1})
	nc.awaitReachable(survivor, bob, true)
}

func TestASurvivorServesAFloatingSIPAddress(t *testing.T) {
	if !isolated(t) {
		return
	}
	faults := map[string]func(*testbed.Node) (repair func() error, _ error){
		"crash":     func(n *testbed.Node) (func() error, error) { n.Kill(); return n.Restart, nil },
		"power cut": func(n *testbed.Node) (func() error, error) { return n.PowerOn, n.PowerOff() },
		"freeze": func(n *testbed.Node) (func() error, error) {
			n.Stop()
			return func() error { n.Continue(); return nil }, nil
		},
	}
	for name, inject := range faults {
		t.Run(name, func(t *testing.T) {
			nc := startOnNetwork(t, floatingSIP)
			victim, survivor := nc.Nodes[0], nc.Nodes[1]
			overUDP := nc.idle(bob, victim, nc.behindNAT, staysAtItsNode)
			overTLS := nc.idle(cat, victim, nc.behindNAT, nc.overTLS(victim), staysAtItsNode)
			overTLS.stayRegistered() // It sends nothing for an hour, so only a reset can tell it that its node is gone.
			caller := nc.register(ann, survivor)

			repair, err := inject(victim)
			nc.must(err)
			began := time.Now()
			speech := caller.join(fire, radio.Emergency(), radio.ImplicitRequest()).speak()
			legs := []leg{speech.leg, overUDP.awaitInvite(), overTLS.awaitInvite()}
			t.Logf("both were in the call after %v", time.Since(began).Round(time.Millisecond))
			assert.Equal(t, victim.FloatingSIP, legs[1].Invitation().From.Addr())
			speech.reaches(legs[1:]...)

			nc.must(repair())
			nc.must(nc.AwaitReady(nc.ctx))
			nc.awaitHolders(survivor, "n1", "n2", "n3")
			nc.operate(survivor, "cancel", fire)
			for _, l := range legs {
				l.awaitLevel(model.Normal)
			}
			eachRaisesAnEmergency(legs...)
		})
	}
}

// awaitHolders waits until the nodes' floating SIP addresses, in their order, are held by those nodes.
func (tc *testCluster) awaitHolders(via *testbed.Node, want ...string) {
	tc.t.Helper()
	tc.eventually(func() error {
		status, err := via.Cluster(tc.ctx)
		if err == nil && !slices.EqualFunc(status.Nodes, want, func(p testbed.Peer, name string) bool { return p.FloatingSIPAt == name }) {
			return fmt.Errorf("the nodes are %+v", status.Nodes)
		}
		return err
	})
}

func TestANodeThatIsCutOffLeavesItsRadiosToTheMajority(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, floatingSIP)
	alone, other := nc.Nodes[0], nc.Nodes[1]
	overUDP := nc.idle(bob, alone, nc.behindNAT, staysAtItsNode)
	overTLS := nc.idle(cat, alone, nc.behindNAT, nc.overTLS(alone), staysAtItsNode)
	overTLS.stayRegistered()
	caller := nc.register(ann, other)
	heal := nc.cut(nc.Links(alone, true, true)...)

	speech := caller.join(fire, radio.Emergency(), radio.ImplicitRequest()).speak()
	speech.reaches(overUDP.awaitInvite(), overTLS.awaitInvite())
	nc.awaitHolders(alone, "", "", "")
	heal()
	nc.awaitHolders(other, "n1", "n2", "n3")
}

func TestANodeKeepsItsFloatingSIPAddressIfNoOtherHasAQuorum(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, floatingSIP)
	n1, n2, n3 := nc.Nodes[0], nc.Nodes[1], nc.Nodes[2]
	n3.Kill()
	nc.cut(nc.Links(n1, true, true)...)
	nc.awaitUnready(n1)
	nc.awaitUnready(n2)

	before := nc.sipRequests(n2, "OPTIONS")
	nc.awaitCount(n2, before+9, "holdfast_sip_requests_received_total", "OPTIONS") // n1 has asked, again and again.
	nc.eventually(func() error {
		isTaken := false
		for _, n := range []*testbed.Node{n1, n2} {
			status, err := n.Cluster(nc.ctx)
			if err != nil || status.Nodes[n.Index()].FloatingSIPAt != n.Name {
				return errors.Join(err, fmt.Errorf("%s sees %+v", n.Name, status.Nodes))
			}
			isTaken = isTaken || status.Nodes[n3.Index()].FloatingSIPAt == n.Name
		}
		if !isTaken {
			return errors.New("neither has taken the dead node's address")
		}
		return nil
	})
}

func TestANodeThatStillAnswersKeepsItsFloatingSIPAddress(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, floatingSIP)
	alone := nc.Nodes[0]
	// It cannot ask the others whether they could stand in, and so does not step back.
	enter := nc.network.Hosts[alone.Index()].Enter
	const dropOptions = "table ip mute { chain out { type filter hook output priority 0; ip daddr { %s, %s } @th,64,32 %#x drop; }; }"
	rule := fmt.Sprintf(dropOptions, nc.Nodes[1].SIP.Addr(), nc.Nodes[2].SIP.Addr(), "OPTI")
	shell{t: t}.run(enter[0], slices.Concat(enter[1:], []string{"nft", rule})...)
	before := nc.sipRequests(alone, "OPTIONS")
	heal := nc.cut(nc.Links(alone, true, true)...)

	nc.awaitCount(alone, before+3, "holdfast_sip_requests_received_total", "OPTIONS") // The survivor has asked, again and again.
	nc.awaitHolders(nc.Nodes[1], "", "n2", "n3")
	nc.awaitHolders(alone, "n1", "", "")
	heal()
	nc.awaitHolders(nc.Nodes[1], "n1", "n2", "n3")
	assert.NotContains(t, alone.Log(), "gave up a floating SIP address")
}

func TestNodesThatShareAFloatingSIPAddressSaySo(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, floatingSIP)
	n1, n2 := nc.Nodes[0], nc.Nodes[1]
	n2.Kill()
	n2.Flags = []string{"--floating-sip-address", n1.FloatingSIP.String()}

	nc.must(n2.Restart())

	for _, n := range []*testbed.Node{n1, n2} {
		nc.eventually(func() error { return mentions(n.Log(), "two nodes have the same floating SIP address") })
		// A node that has just started is at first not ready for other reasons.
		nc.eventually(func() error { return mentions(fmt.Sprint(n.Ready(nc.ctx)), "each node needs its own") })
	}
}

func TestANodeThatCannotAnnounceItsFloatingAddressDoesNotStart(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, floatingSIP)
	n := nc.Nodes[0]
	n.Kill()
	host := &nc.network.Hosts[n.Index()]
	host.Enter = append(slices.Clone(host.Enter), "setpriv", "--bounding-set", "-net_raw")

	nc.must(n.Restart())

	assert.Error(t, n.Wait(nc.ctx))
	n.Kill() // So that it does not count as crashed.
	assert.Contains(t, n.Log(), "it needs CAP_NET_ADMIN and CAP_NET_RAW")
}

func (tc *testCluster) sipRequests(n *testbed.Node, method string) int {
	metrics, err := n.Metrics(tc.ctx)
	tc.must(err)
	return int(metrics.Sum("holdfast_sip_requests_received_total", method))
}

func TestANodeThatHasLostTheClientsNetworkGivesUpItsCalls(t *testing.T) {
	if !isolated(t) {
		return
	}
	for name, carrier := range map[string]bool{"its cable is pulled": false, "a switch has failed": true} {
		t.Run(name, func(t *testing.T) {
			nc := startOnNetwork(t)
			legs := nc.joinAtEachNode()
			speech := legs[0].takeFloor()
			victim := nc.leader()
			if carrier { // It takes silence for a fault only once it has heard its neighbours.
				nc.eventually(func() error { return mentions(victim.Log(), "hears other nodes on the clients' network") })
			}

			plug, err := nc.network.Unplug(victim.Index(), carrier)
			nc.must(err)
			for _, l := range legs {
				l.awaitLeaving(victim)
			}
			speech.reaches(legs[1:]...)
			ctx, cancel := context.WithTimeout(nc.ctx, 10*time.Second)
			defer cancel()
			assert.ErrorContains(t, victim.Ready(ctx), map[bool]string{false: "has no carrier", true: "lost the clients' network"}[carrier])

			nc.must(plug())
			nc.must(nc.AwaitReady(nc.ctx))
		})
	}
}

func TestAListenerBehindNATThatSendsNothingIsShownAsUnableToHear(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	inHiding := func(c *radio.Config) { c.Address = nc.network.Hidden() }
	silent, sending := nc.idle(bob, nc.Nodes[0], inHiding), nc.idle(cat, nc.Nodes[1], inHiding, keepsAlive)
	caller := nc.register(ann, nc.Nodes[2]).join(fire, radio.Emergency(), radio.ImplicitRequest())
	silent.awaitInvite()

	caller.speak().reaches(sending.awaitInvite())
	nc.awaitEmergency(nc.Nodes[0], emergencyStatus{Reached: 2, CannotHear: []string{bob}})
}

func TestMoreRadiosBehindOneNATThanThereAreLanes(t *testing.T) {
	if !isolated(t) {
		return
	}
	const lanes, crowd = 32, 40
	var names []string
	for i := range crowd {
		names = append(names, fmt.Sprint("u", i))
	}
	stadium := testbed.ID("stadium")
	nc := startOnNetwork(t, func(c *testbed.Config) {
		c.Shards, c.MediaLanes, c.System.Users = 1, lanes, append(c.System.Users, testbed.Users(names...)...)
	}, withGroup(testbed.Group{ID: stadium}))
	noSSRC := func(c *radio.Config) { c.EditSDP = func(m *model.Media) { m.Audio.Ssrc = 0 } }
	var legs []leg
	for i, name := range names {
		l := nc.register(testbed.ID(name), nc.Nodes[i%3], nc.behindNAT, noSSRC).join(stadium)
		l.await("news of the floor", func(s radio.State) bool { return s.Floor == radio.FloorIdle })
		legs = append(legs, l)
	}

	// She is in another call, and so must have a lane that nobody of the crowd is on.
	caller := nc.register(ann, nc.Nodes[0], nc.behindNAT, noSSRC).join(fire, radio.Emergency(), radio.ImplicitRequest())
	listener := nc.register(bob, nc.Nodes[1]).join(fire)
	caller.takeFloor().reaches(listener)
	legs[crowd-1].takeFloor().reaches(legs[:crowd-1]...)
	for _, l := range legs {
		assert.Empty(t, l.heard(ann))
	}
}

func TestADeviceWhoseConnectionHasClosedIsShownAsUnreachable(t *testing.T) {
	tc := start(t, 1)
	tc.awaitVersion2()
	d := tc.register(bob, tc.Nodes[0], overTCP)
	tc.awaitReachable(tc.Nodes[0], bob, true)
	d.Close()
	tc.awaitReachable(tc.Nodes[0], bob, false)
}

func TestARadioRegistersElsewhereWhenItsNodeFallsSilent(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	watchful := func(c *radio.Config) { c.KeepAlive, c.FailoverTimeout = 200*time.Millisecond, time.Second }
	victim := nc.Nodes[0]
	devices := []*device{nc.idle(bob, victim, nc.behindNAT, watchful), nc.idle(cat, victim, nc.behindNAT, nc.overTLS(victim), watchful)}
	for _, d := range devices {
		d.stayRegistered()
	}

	nc.must(victim.PowerOff())
	speech := nc.register(ann, nc.Nodes[1]).join(fire, radio.Emergency(), radio.ImplicitRequest()).speak()

	speech.reaches(devices[0].awaitInvite(), devices[1].awaitInvite())
}

// A client that has learned its public address, but not that its NAT gives each peer another port, shows no sign of NAT in its SDP.
func TestAnUnsuspectedNATIsMovedApartFromOtherCallsAndLatched(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, func(c *testbed.Config) { c.Shards = 1 })
	other := nc.register(dan, nc.Nodes[0], pcmu).join(harbour)
	talker := nc.register(ann, nc.Nodes[0]).join(fire)
	unsuspected := nc.register(bob, nc.Nodes[1], func(c *radio.Config) { c.Address, c.PrivateAddress = nc.network.Hidden(), nc.network.NAT() })
	listener := unsuspected.join(fire)

	talker.takeFloor().reaches(listener)
	assert.NotEqual(t, other.State().Media, listener.State().Media)
}

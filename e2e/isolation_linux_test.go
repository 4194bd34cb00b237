package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func (nc networkCluster) cutAllLinks() (heal func()) {
	var pairs [][2]*testbed.Node
	for _, n := range nc.Nodes {
		pairs = append(pairs, nc.Links(n, true, false)...)
	}
	return nc.cut(pairs...)
}

// muteProbes keeps a node from hearing the others on the clients' network, as when two sites lose each other wholly.
func (nc networkCluster) muteProbes(n *testbed.Node) {
	others, enter := nc.Others(n), nc.network.Hosts[n.Index()].Enter
	const dropAll = "table ip mute { chain in { type filter hook input priority 0; ip saddr { %s, %s } drop; }; }"
	rule := fmt.Sprintf(dropAll, others[0].SIP.Addr(), others[1].SIP.Addr())
	shell{t: nc.t}.run(enter[0], slices.Concat(enter[1:], []string{"nft", rule})...)
}

func TestACallKeepsOneFloorWhenItsNodeIsCutOff(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	first := nc.register(dan, nc.Nodes[0]).join(fire)
	alone := nc.leader()
	other := nc.Others(alone)[0]
	raiser := nc.register(ann, alone, nc.behindNAT, nc.overTLS(alone), autoAnswer)
	raiser.stayRegistered()
	rival := nc.register(bob, other).join(fire)
	first.hangUp()
	speech := raiser.join(fire, radio.Emergency(), radio.ImplicitRequest()).speak()
	speech.reaches(rival)

	nc.cut(nc.Links(alone, true, true)...)

	speech.awaitLeaving(alone)
	rival.awaitLeaving(alone)
	speech.reaches(rival)
	_, err := rival.RequestFloor(nc.ctx)
	assert.ErrorContains(t, err, "somebody else is talking")
	nc.must(mentions(fmt.Sprint(alone.Ready(nc.ctx)), "has stepped back"))
}

func TestANodeThatHasSteppedBackPassesAnEmergencyOn(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	alone, other := nc.Nodes[0], nc.Nodes[1]
	stranded := nc.register(ann, alone, nc.behindNAT, staysAtItsNode, autoAnswer)
	member := nc.idle(bob, other, nc.behindNAT)
	heal := nc.cut(nc.Links(alone, true, true)...)
	nc.awaitCount(alone, 1, "holdfast_stepped_back")
	nc.refusal(stranded.Register(nc.ctx), 503)
	newcomer := nc.newDevice(nc.Radio(cat, alone))
	nc.must(newcomer.RegisterAnywhere(nc.ctx))
	nc.must(newcomer.Deregister(nc.ctx))

	raised := stranded.join(fire, radio.Emergency(), radio.Alert())

	reached := member.awaitInvite()
	reached.awaitLevel(model.Emergency)
	nc.awaitDistress(other, "fire emergency [ann] [ann]")
	// The majority's cancellation outlasts the merge, which offers the same press again.
	nc.operate(other, "cancel", fire)
	heal()
	moved := raised.follow()
	nc.awaitCallOf(other, ann, bob)
	talkInTurn(moved, reached)
	nc.awaitDistress(other, "fire alert [] [ann]")
	nc.eventually(func() error {
		want := []string{"emergency-raised ann fire", "alert-raised ann fire", "emergency-cancelled root fire"}
		if got := nc.distressEvents(other); !slices.Equal(got, want) {
			return fmt.Errorf("the trail has %q", got)
		}
		return nil
	})
}

func TestTwoIslandsBecomeOneCall(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	alone, majority := nc.Nodes[0], nc.Nodes[1]
	here := []*device{nc.idle(ann, alone, nc.behindNAT, staysAtItsNode), nc.idle(bob, alone, nc.behindNAT, staysAtItsNode)}
	there := []*device{nc.idle(cat, majority, nc.behindNAT, staysAtItsNode), nc.idle(dan, majority, nc.behindNAT, staysAtItsNode)}
	nc.must(here[0].SendMessage(nc.ctx, fire, radio.Alert()))
	nc.awaitReplicated()
	nc.muteProbes(alone)
	heal := nc.cut(nc.Links(alone, true, true)...)

	island := []leg{here[0].join(fire, radio.Emergency()), here[1].awaitInvite()}
	mainland := []leg{there[0].join(fire, radio.Emergency()), there[1].awaitInvite()}
	nc.awaitCallOf(alone, ann, bob)
	nc.awaitCallOf(majority, cat, dan)
	talkInTurn(island...)
	talkInTurn(mainland...)
	// The majority ends the emergency that it knows of, and the island the alert from before.
	nc.operate(majority, "cancel", fire)
	nc.must(here[0].SendMessage(nc.ctx, fire, radio.CancelAlert()))
	// Its talker does not pause, and is moved all the same.
	island[0].takeFloor().reaches(island[1])

	heal()
	legs := []leg{mainland[0], mainland[1], island[0].follow(), island[1].follow()}
	nc.awaitSession(majority, func(s testbed.Session) bool { return sameSet(s.Participants, ann, bob, cat, dan) })
	for _, l := range legs {
		l.awaitLevel(model.Emergency)
	}
	talkInTurn(legs...)
	nc.awaitDistress(majority, "fire emergency [ann] []")
	there[1].awaitMessage(func(info *model.Info) bool { return info.Alert == model.False })
}

func TestIslandsThatMeetWithoutAQuorumShareOneHost(t *testing.T) {
	if !isolated(t) {
		return
	}
	tc := start(t, 5, withFlags("--replicas", "5"))
	a, b := tc.Nodes[3], tc.Nodes[4]
	heal := tc.cut([2]*testbed.Node{a, b}, [2]*testbed.Node{b, a})
	for _, n := range tc.Nodes[:3] {
		n.Kill()
	}
	tc.awaitIsolated(a)
	tc.awaitIsolated(b)
	first := tc.register(ann, a, autoAnswer, staysAtItsNode).join(fire, radio.Emergency())
	second := tc.register(bob, b, autoAnswer, staysAtItsNode).join(fire, radio.Emergency())

	heal()

	for _, n := range []*testbed.Node{a, b} {
		tc.awaitCallOf(n, ann, bob)
		tc.awaitDistress(n, "fire emergency [ann bob] []")
	}
	assert.NotEqual(t, first.Err() == nil, second.Err() == nil, "only one of the calls has moved")
	tc.restart(tc.Nodes[:3]...)
	tc.awaitMerged()
	assert.ElementsMatch(t, []string{"emergency-raised ann fire", "emergency-raised bob fire"}, tc.distressEvents(a))
}

func TestFloatingAddressesServeThroughTheLossOfTheQuorum(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, floatingSIP, floatingMedia)
	first := nc.register(dan, nc.Nodes[0]).join(harbour)
	survivor := nc.leader()
	lost := nc.Others(survivor)
	former := []leg{nc.register(cat, survivor, nc.behindNAT).join(harbour), nc.register(rookie, survivor).join(harbour)}
	first.hangUp()
	raiser := nc.idle(ann, lost[0], nc.behindNAT, staysAtItsNode)
	member := nc.idle(bob, lost[1], nc.behindNAT, staysAtItsNode)
	speech := former[0].takeFloor()
	nc.awaitReplicated()

	for _, n := range lost {
		nc.must(n.PowerOff())
	}

	nc.awaitHolders(survivor, survivor.Name, survivor.Name, survivor.Name)
	legs := []leg{raiser.join(fire, radio.Emergency()), member.awaitInvite()}
	nc.awaitCallOf(survivor, ann, bob)
	talkInTurn(legs...)
	speech.reaches(former[1])
}

func TestNodesThatAllLoseEachOtherEachServe(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	users := []string{ann, bob, cat}
	var radios []*device
	for i, n := range nc.Nodes {
		radios = append(radios, nc.idle(users[i], n, nc.behindNAT, staysAtItsNode))
	}
	heal := nc.cutAllLinks()
	var legs []leg
	for i, d := range radios {
		nc.awaitIsolated(nc.Nodes[i])
		legs = append(legs, d.join(fire, radio.Emergency()))
	}

	heal()

	for i, l := range legs {
		legs[i] = l.follow()
	}
	nc.awaitSession(nc.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, users...) })
	talkInTurn(legs...)
	nc.awaitDistress(nc.Nodes[0], "fire emergency [ann bob cat] []")
}

package e2e

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// failoverCase says which node fails and where the talker is, each counted from the call's leader.
type failoverCase struct {
	name           string
	victim, talker int
}

var roles = []failoverCase{
	{"the leader", 0, 1},
	{"the leader and talker's edge", 0, 0},
	{"the talker's edge", 1, 1},
	{"a listener's edge", 2, 1},
}

// emergencyCall is a chat call in emergency, with a client at each of three nodes and one of them mid-sentence.
type emergencyCall struct {
	*testCluster
	legs, listeners []leg
	speech          *speech
	victim, witness *testbed.Node
	identity        string
}

func startEmergencyCall(t *testing.T, r failoverCase, settings ...clusterOption) *emergencyCall {
	tc := start(t, 3, settings...)
	legs := tc.joinAtEachNode()
	leader := slices.Index(tc.Nodes, tc.leader())
	talker, victim := legs[(leader+r.talker)%3], tc.Nodes[(leader+r.victim)%3]
	ec := &emergencyCall{testCluster: tc, legs: legs, listeners: without(legs, talker), victim: victim, witness: tc.Others(victim)[0]}

	talker.modify(radio.Emergency(), radio.ImplicitRequest())
	talker.awaitTalker(talker.User())
	ec.speech = talker.speak()
	for _, l := range ec.listeners {
		l.awaitLevel(model.Emergency)
		l.awaitTalker(talker.User())
		l.awaitDatagram(func(d radio.Datagram) bool { return begins(d, "ACK") })
	}
	ec.speech.reaches(ec.listeners...)
	ec.identity = tc.session(ec.witness).Identity
	for _, l := range legs {
		l.FloorMessages.Drain()
	}
	return ec
}

// requireSurvives requires that the call goes on without the victim, just as it was.
func (ec *emergencyCall) requireSurvives() {
	t := ec.t
	t.Helper()
	for _, l := range ec.legs {
		l.awaitLeaving(ec.victim)
	}
	ec.speech.reaches(ec.listeners...)
	t.Logf("the longest gap in the voice was %v", ec.speech.longestGap(ec.listeners...))
	assert.NotEqual(t, ec.victim.Name, ec.session(ec.witness).Node)
	ec.requireUnchanged()
}

// requireUnchanged requires that the call still has its identity, participants, talker and emergency.
func (ec *emergencyCall) requireUnchanged() {
	t, talker := ec.t, ec.speech.User()
	t.Helper()
	session := ec.session(ec.witness)
	assert.Equal(t, ec.identity, session.Identity)
	assert.ElementsMatch(t, []string{ann, bob, cat}, session.Participants)
	assert.Equal(t, talker, session.Talker)
	assert.True(t, session.Emergency)
	assert.Equal(t, []string{talker}, ec.group(ec.witness, fire).EmergencyUsers)
	for _, l := range ec.legs {
		state := l.State()
		assert.Equal(t, radio.Established, state.Phase)
		assert.Equal(t, model.Emergency, state.Level)
		assert.Equal(t, talker, state.Talker)
		for _, msg := range l.FloorMessages.Drain() {
			assert.Contains(t, []floormsg.Type{floormsg.Granted, floormsg.Taken}, msg.Type, "the floor never left the talker")
		}
	}
}

// cancelEmergency ends the sentence and the emergency.
func (ec *emergencyCall) cancelEmergency() {
	ec.t.Helper()
	ec.speech.stopAndRelease()
	ec.speech.modify(radio.CancelEmergency())
	for _, l := range ec.legs {
		l.awaitLevel(model.Normal)
	}
}

// hangUpAll requires that the floor still works, and that the call ends without a trace.
func (ec *emergencyCall) hangUpAll() {
	ec.t.Helper()
	talkInTurn(ec.legs...)
	for _, l := range ec.legs {
		l.hangUp()
	}
	ec.awaitNoSessions(ec.witness)
}

func TestEmergencyCallOutlivesKill(t *testing.T) {
	t.Parallel()
	for _, r := range roles {
		t.Run("of "+r.name, func(t *testing.T) { survivesKill(startEmergencyCall(t, r)) })
	}
	t.Run("with plain sockets", func(t *testing.T) { survivesKill(startEmergencyCall(t, roles[0], withFlags("--plain-sockets"))) })
	t.Run("with all nodes on one address", func(t *testing.T) {
		survivesKill(startEmergencyCall(t, roles[0], func(c *testbed.Config) { c.Layout = testbed.OneAddress }))
	})
}

func survivesKill(ec *emergencyCall) {
	ec.victim.Kill()
	ec.requireSurvives()
	ec.cancelEmergency()
	ec.hangUpAll()
}

func TestEmergencyCallOutlivesFreezeAndThaw(t *testing.T) {
	t.Parallel()
	for _, r := range roles {
		t.Run("of "+r.name, func(t *testing.T) {
			ec := startEmergencyCall(t, r)
			ec.victim.Stop()
			frozen := time.Now()
			ec.requireSurvives()

			// All that the victim believes becomes false before it wakes.
			ec.cancelEmergency()
			next := ec.listeners[0].takeFloor()
			audience := without(ec.legs, next.leg)
			next.reaches(audience...)
			thawed := time.Now()
			ec.victim.Continue()
			ec.must(ec.AwaitReady(ec.ctx))
			session := ec.session(ec.victim)
			next.reaches(audience...)

			assert.Equal(t, next.User(), session.Talker)
			assert.False(t, session.Emergency)
			for _, l := range ec.legs {
				assert.Equal(t, model.Normal, l.State().Level)
				for _, d := range l.traffic() {
					if !d.Received || d.At.Before(thawed) || !ec.owns(ec.victim, d.From) {
						continue
					}
					// A process can freeze between its last check and the system call that sends a frame.
					inHand := d.Channel == radio.RTP && saidAt(d.Data[rtpHeader:]).Before(frozen)
					assert.True(t, inHand, "%s got from the thawed node: %q", l.User(), d.Data)
				}
			}
			next.stopAndRelease()
			ec.legs = append(ec.legs, ec.register(dan, ec.victim).join(fire))
			ec.hangUpAll()
		})
	}
}

func TestSIGTERMHandsCallsOverAndExitsCleanly(t *testing.T) {
	ec := startEmergencyCall(t, roles[0])
	require.NoError(t, ec.victim.Terminate(ec.ctx))
	ec.requireSurvives()
	ec.cancelEmergency()
	ec.hangUpAll()
}

func TestCallOutlivesEachNodeInTurn(t *testing.T) {
	ec := startEmergencyCall(t, roles[0])
	for range 4 {
		ec.victim.Kill()
		ec.requireSurvives()
		ec.restart(ec.victim)
		ec.victim = ec.leader()
		ec.witness = ec.Others(ec.victim)[0]
	}
	ec.cancelEmergency()
	ec.hangUpAll()
}

func TestTCPClientKeepsItsCallByRegisteringElsewhere(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode(overTCP)
	victim := tc.leader()
	stranded := legs[slices.Index(tc.Nodes, victim)]
	listeners := without(legs, stranded)
	speech := stranded.takeFloor()
	speech.reaches(listeners...)

	victim.Kill()
	tc.must(stranded.Register(tc.ctx))
	for _, l := range legs {
		l.awaitLeaving(victim)
	}
	speech.reaches(listeners...)
	t.Logf("the longest gap in the voice was %v", speech.longestGap(listeners...))
	speech.stopAndRelease()
	listeners[0].modify(radio.Emergency())
	stranded.awaitLevel(model.Emergency)
	for _, l := range legs {
		l.hangUp()
	}
	tc.awaitNoSessions(tc.Others(victim)[0])
}

func TestRingingCallOutlivesKill(t *testing.T) {
	t.Parallel()
	for i, name := range []string{"the leader", "the caller's edge", "the callee's edge"} {
		t.Run("of "+name, func(t *testing.T) {
			tc := start(t, 3)
			leader := tc.leaderOfCallsBy(ann)
			edges := tc.Others(leader)
			caller, callee := tc.register(ann, edges[0]), tc.register(bob, edges[1])
			out := caller.leg(caller.Dial(model.Private, bob))
			in := callee.awaitInvite()
			out.await("ringing", func(s radio.State) bool { return s.Phase == radio.Ringing })

			victim := append([]*testbed.Node{leader}, edges...)[i]
			victim.Kill()
			if victim == edges[1] { // The answer would go to the dead node, so the callee is rung anew.
				require.ErrorIs(t, in.awaitEnd(), radio.ErrCancelled)
				in = callee.awaitInvite()
			}
			tc.must(in.Answer())
			tc.must(out.Answered(tc.ctx))
			out.awaitLeaving(victim)
			in.awaitLeaving(victim)
			talkInTurn(out, in)
			in.hangUp()
			require.ErrorIs(t, out.awaitEnd(), radio.ErrReleased)
			tc.awaitNoSessions(tc.Others(victim)[0])
		})
	}
}

// leaderOfCallsBy finds the node that runs a user's private calls, by making one.
func (tc *testCluster) leaderOfCallsBy(user string) *testbed.Node {
	tc.t.Helper()
	tc.register(dan, tc.Nodes[0], autoAnswer)
	caller := tc.newDevice(tc.Radio(user, tc.Nodes[0]))
	probe := caller.leg(caller.CallUser(tc.ctx, dan))
	leader := tc.leader()
	probe.hangUp()
	tc.awaitNoSessions(leader)
	return leader
}

func TestFullDuplexCallOutlivesItsLeader(t *testing.T) {
	tc := start(t, 3)
	caller, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], autoAnswer)
	out, in := caller.leg(caller.CallUser(tc.ctx, bob, radio.FullDuplex())), callee.awaitInvite()
	there, back := out.speak(), in.speak()
	there.reaches(in)
	back.reaches(out)

	tc.leader().Kill()
	there.reaches(in)
	back.reaches(out)
	t.Logf("the longest gap in the voice was %v", max(there.longestGap(in), back.longestGap(out)))
}

func TestClientTurnsFromASilentNodeWithTheSameRequest(t *testing.T) {
	tc := start(t, 3)
	silent := tc.Nodes[0]
	d := tc.register(ann, tc.Nodes[1], func(c *radio.Config) { c.ReuseNonce, c.FailoverTimeout = true, 200*time.Millisecond })
	d.SetNode(silent.SIP)
	silent.Stop()
	l := d.join(fire)
	require.False(t, tc.owns(silent, l.State().Node))

	// The thawed node finds the INVITE in its socket, and must take it for a retransmission.
	silent.Continue()
	tc.awaitCount(silent, 1, "holdfast_sip_requests_received_total", `method="INVITE"`)
	tc.must(tc.AwaitReady(tc.ctx))
	other := tc.register(bob, silent).join(fire)
	talkInTurn(l, other)
	assert.ElementsMatch(t, []string{ann, bob}, tc.session(silent).Participants)
}

// The radio never learns that its node was frozen, so it keeps its connection, and asks for nothing.
func TestARadioIsToldWhatItMissedWhileItsNodeWasFrozen(t *testing.T) {
	tc := start(t, 3)
	first := tc.register(cat, tc.Nodes[0]).join(fire)
	leader := tc.leader()
	first.hangUp()
	frozen := tc.Others(leader)[0]
	a, b := tc.register(ann, leader).join(fire), tc.register(bob, frozen, overTCP).join(fire)
	talkInTurn(a, b) // By now the ACK has come.
	frozen.Stop()
	tc.eventually(func() error {
		status, err := leader.Cluster(tc.ctx)
		if err != nil || !slices.ContainsFunc(status.Nodes, func(p testbed.Peer) bool { return !p.Alive }) {
			return errors.Join(err, errors.New("the frozen node still counts as alive"))
		}
		return nil
	})
	a.modify(radio.Emergency())
	frozen.Continue()
	b.awaitLevel(model.Emergency)
}

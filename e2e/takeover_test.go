package e2e

import (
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

// role says which node fails and where the talker is, each counted from the call's leader.
type role struct {
	name           string
	victim, talker int
}

var roles = []role{
	{"the leader", 0, 1},
	{"the leader and talker's edge", 0, 0},
	{"the talker's edge", 1, 1},
	{"a listener's edge", 2, 1},
}

// incident is a chat call in emergency, with a client at each of three nodes and one of them mid-sentence.
type incident struct {
	*world
	legs, listeners []leg
	speech          *speech
	victim, witness *testbed.Node
	identity        string
}

func stage(t *testing.T, r role, settings ...setting) *incident {
	w := start(t, 3, settings...)
	legs := w.gather()
	leader := slices.Index(w.Nodes, w.leader())
	talker, victim := legs[(leader+r.talker)%3], w.Nodes[(leader+r.victim)%3]
	in := &incident{world: w, legs: legs, listeners: without(legs, talker), victim: victim, witness: w.Others(victim)[0]}

	talker.modify(radio.Emergency(), radio.ImplicitRequest())
	talker.awaitTalker(talker.User())
	in.speech = talker.speak()
	for _, l := range in.listeners {
		l.awaitLevel(model.Emergency)
		l.awaitTalker(talker.User())
		l.awaitDatagram(func(d radio.Datagram) bool { return begins(d, "ACK") })
	}
	in.speech.reaches(in.listeners...)
	in.identity = w.session(in.witness).Identity
	for _, l := range legs {
		l.FloorMessages.Drain()
	}
	return in
}

// survives requires that the call goes on without the victim, just as it was.
func (in *incident) survives() {
	t := in.t
	t.Helper()
	for _, l := range in.legs {
		l.awaitLeaving(in.victim)
	}
	in.speech.reaches(in.listeners...)
	t.Logf("the longest gap in the voice was %v", in.speech.longestGap(in.listeners...))
	assert.NotEqual(t, in.victim.Name, in.session(in.witness).Node)
	in.unchanged()
}

// unchanged requires that the call still has its identity, participants, talker and emergency.
func (in *incident) unchanged() {
	t, talker := in.t, in.speech.User()
	t.Helper()
	session := in.session(in.witness)
	assert.Equal(t, in.identity, session.Identity)
	assert.ElementsMatch(t, []string{ann, bob, cat}, session.Participants)
	assert.Equal(t, talker, session.Talker)
	assert.True(t, session.Emergency)
	assert.Equal(t, []string{talker}, in.group(in.witness, fire).EmergencyUsers)
	for _, l := range in.legs {
		state := l.State()
		assert.Equal(t, radio.Established, state.Phase)
		assert.Equal(t, model.Emergency, state.Level)
		assert.Equal(t, talker, state.Talker)
		for _, msg := range l.FloorMessages.Drain() {
			assert.Contains(t, []floormsg.Type{floormsg.Granted, floormsg.Taken}, msg.Type, "the floor never left the talker")
		}
	}
}

// standDown ends the sentence and the emergency.
func (in *incident) standDown() {
	in.t.Helper()
	in.speech.yield()
	in.speech.modify(radio.CancelEmergency())
	for _, l := range in.legs {
		l.awaitLevel(model.Normal)
	}
}

// disperse requires that the floor still works, and that the call ends without a trace.
func (in *incident) disperse() {
	in.t.Helper()
	converse(in.legs...)
	for _, l := range in.legs {
		l.hangUp()
	}
	in.awaitNoSessions(in.witness)
}

func TestEmergencyCallOutlivesKill(t *testing.T) {
	t.Parallel()
	for _, r := range roles {
		t.Run("of "+r.name, func(t *testing.T) { outliveKill(stage(t, r)) })
	}
	t.Run("with plain sockets", func(t *testing.T) { outliveKill(stage(t, roles[0], withFlags("--plain-sockets"))) })
	t.Run("with all nodes on one address", func(t *testing.T) {
		outliveKill(stage(t, roles[0], func(c *testbed.Config) { c.Layout = testbed.OneAddress }))
	})
}

func outliveKill(in *incident) {
	in.victim.Kill()
	in.survives()
	in.standDown()
	in.disperse()
}

func TestEmergencyCallOutlivesFreezeAndThaw(t *testing.T) {
	t.Parallel()
	for _, r := range roles {
		t.Run("of "+r.name, func(t *testing.T) {
			in := stage(t, r)
			in.victim.Stop()
			frozen := time.Now()
			in.survives()

			// All that the victim believes becomes false before it wakes.
			in.standDown()
			next := in.listeners[0].takeFloor()
			audience := without(in.legs, next.leg)
			next.reaches(audience...)
			thawed := time.Now()
			in.victim.Continue()
			in.must(in.AwaitReady(in.ctx))
			session := in.session(in.victim)
			next.reaches(audience...)

			assert.Equal(t, next.User(), session.Talker)
			assert.False(t, session.Emergency)
			for _, l := range in.legs {
				assert.Equal(t, model.Normal, l.State().Level)
				for _, d := range l.traffic() {
					if !d.Received || d.At.Before(thawed) || !in.owns(in.victim, d.From) {
						continue
					}
					// A process can freeze between its last check and the system call that sends a frame.
					inHand := d.Channel == radio.RTP && saidAt(d.Data[rtpHeader:]).Before(frozen)
					assert.True(t, inHand, "%s got from the thawed node: %q", l.User(), d.Data)
				}
			}
			next.yield()
			in.legs = append(in.legs, in.register(dan, in.victim).join(fire))
			in.disperse()
		})
	}
}

func TestSIGTERMHandsCallsOverAndExitsCleanly(t *testing.T) {
	in := stage(t, roles[0])
	require.NoError(t, in.victim.Terminate(in.ctx))
	in.survives()
	in.standDown()
	in.disperse()
}

func TestCallOutlivesEachNodeInTurn(t *testing.T) {
	in := stage(t, roles[0])
	for range 4 {
		in.victim.Kill()
		in.survives()
		in.restart(in.victim)
		in.victim = in.leader()
		in.witness = in.Others(in.victim)[0]
	}
	in.standDown()
	in.disperse()
}

func TestTCPClientKeepsItsCallByRegisteringElsewhere(t *testing.T) {
	w := start(t, 3)
	legs := w.gather(overTCP)
	victim := w.leader()
	stranded := legs[slices.Index(w.Nodes, victim)]
	listeners := without(legs, stranded)
	speech := stranded.takeFloor()
	speech.reaches(listeners...)

	victim.Kill()
	w.must(stranded.Register(w.ctx))
	for _, l := range legs {
		l.awaitLeaving(victim)
	}
	speech.reaches(listeners...)
	t.Logf("the longest gap in the voice was %v", speech.longestGap(listeners...))
	speech.yield()
	listeners[0].modify(radio.Emergency())
	stranded.awaitLevel(model.Emergency)
	for _, l := range legs {
		l.hangUp()
	}
	w.awaitNoSessions(w.Others(victim)[0])
}

func TestRingingCallOutlivesKill(t *testing.T) {
	t.Parallel()
	for i, name := range []string{"the leader", "the caller's edge", "the callee's edge"} {
		t.Run("of "+name, func(t *testing.T) {
			w := start(t, 3)
			leader := w.leaderOfCallsBy(ann)
			edges := w.Others(leader)
			caller, callee := w.register(ann, edges[0]), w.register(bob, edges[1])
			out := caller.leg(caller.Dial(model.Private, bob))
			in := callee.invited()
			out.await("ringing", func(s radio.State) bool { return s.Phase == radio.Ringing })

			victim := append([]*testbed.Node{leader}, edges...)[i]
			victim.Kill()
			if victim == edges[1] { // The answer would go to the dead node, so the callee is rung anew.
				require.ErrorIs(t, in.awaitEnd(), radio.ErrCancelled)
				in = callee.invited()
			}
			w.must(in.Answer())
			w.must(out.Answered(w.ctx))
			out.awaitLeaving(victim)
			in.awaitLeaving(victim)
			converse(out, in)
			in.hangUp()
			require.ErrorIs(t, out.awaitEnd(), radio.ErrReleased)
			w.awaitNoSessions(w.Others(victim)[0])
		})
	}
}

// leaderOfCallsBy finds the node that runs a user's private calls, by making one.
func (w *world) leaderOfCallsBy(user string) *testbed.Node {
	w.t.Helper()
	w.register(dan, w.Nodes[0], autoAnswer)
	caller := w.switchOn(w.Radio(user, w.Nodes[0]))
	probe := caller.leg(caller.CallUser(w.ctx, dan))
	leader := w.leader()
	probe.hangUp()
	w.awaitNoSessions(leader)
	return leader
}

func TestFullDuplexCallOutlivesItsLeader(t *testing.T) {
	w := start(t, 3)
	caller, callee := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1], autoAnswer)
	out, in := caller.leg(caller.CallUser(w.ctx, bob, radio.FullDuplex())), callee.invited()
	there, back := out.speak(), in.speak()
	there.reaches(in)
	back.reaches(out)

	w.leader().Kill()
	there.reaches(in)
	back.reaches(out)
	t.Logf("the longest gap in the voice was %v", max(there.longestGap(in), back.longestGap(out)))
}

func TestClientTurnsFromASilentNodeWithTheSameRequest(t *testing.T) {
	w := start(t, 3)
	silent := w.Nodes[0]
	d := w.register(ann, w.Nodes[1], func(c *radio.Config) { c.ReuseNonce, c.FailoverTimeout = true, 200*time.Millisecond })
	d.SetNode(silent.SIP)
	silent.Stop()
	l := d.join(fire)
	require.False(t, w.owns(silent, l.State().Node))

	// The thawed node finds the INVITE in its socket, and must take it for a retransmission.
	silent.Continue()
	w.awaitCount(silent, 1, "holdfast_sip_requests_received_total", `method="INVITE"`)
	w.must(w.AwaitReady(w.ctx))
	other := w.register(bob, silent).join(fire)
	converse(l, other)
	assert.ElementsMatch(t, []string{ann, bob}, w.session(silent).Participants)
}

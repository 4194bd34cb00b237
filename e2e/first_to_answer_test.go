package e2e

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

var missingCancels = losing(func(d radio.Datagram) bool { return begins(d, "CANCEL") })

// wonBy waits for the answer to a first-to-answer call, and returns the provisional responses before it, but for 100.
func (l leg) wonBy(winner string) (progress []int) {
	l.w.t.Helper()
	for {
		res, err := l.Messages.Next(l.w.ctx)
		l.w.must(err)
		if res.Status == 200 {
			assert.Equal(l.w.t, winner, res.Info().CalledParty)
			l.w.must(l.Answered(l.w.ctx))
			return progress
		}
		if res.Status != 100 {
			progress = append(progress, res.Status)
		}
	}
}

func TestTheFirstToAnswerWins(t *testing.T) {
	w := start(t, 3)
	caller := w.register(ann, w.Nodes[0])
	callees := []*device{w.register(bob, w.Nodes[0]), w.register(cat, w.Nodes[1]), w.register(dan, w.Nodes[2]), w.register(dispatcher, w.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat, dan, dispatcher)))
	in := ringing(callees...)
	for _, l := range in {
		assert.Equal(t, model.FirstToAnswer, l.Invitation().Info().SessionType)
		assert.Equal(t, ann, l.Invitation().Info().CallingUser)
		assert.Equal(t, "Manual", l.Invitation().Header("Priv-Answer-Mode"))
	}
	out.awaitSIP("INVITE", 183)
	w.must(in[0].Decline(603))
	w.must(in[1].Answer())

	assert.Empty(t, out.wonBy(cat), "one 183 tells of all the ringing")
	for _, loser := range in[2:] {
		require.ErrorIs(t, loser.awaitEnd(), radio.ErrCancelled)
	}
	converse(out, in[1])
	assert.ElementsMatch(t, []string{ann, cat}, w.session(w.Nodes[0]).Participants)
}

func TestALateAnswerIsAcknowledgedAndReleased(t *testing.T) {
	w := start(t, 3)
	caller, quick := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1])
	slow := w.register(cat, w.Nodes[2], missingCancels)
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat)))
	in := ringing(quick, slow)
	w.must(in[0].Answer())
	out.wonBy(bob)

	w.must(in[1].Answer())
	assert.Equal(t, "not selected for call", in[1].awaitSIP("BYE", 0).Info().ReleaseReason)
	arrival := func(method string) int {
		return slices.IndexFunc(slow.traffic(), func(d radio.Datagram) bool { return d.Received && begins(d, method) })
	}
	assert.Positive(t, arrival("ACK"))
	assert.Less(t, arrival("ACK"), arrival("BYE"))
	converse(out, in[0])
}

func TestFirstToAnswerFailsOnceWhenAllDo(t *testing.T) {
	w := start(t, 3)
	caller, callees := w.register(ann, w.Nodes[0]), []*device{w.register(bob, w.Nodes[1]), w.register(cat, w.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat)))
	for _, l := range ringing(callees...) {
		w.must(l.Decline(486))
	}
	w.refusal(out.awaitEnd(), 486)
	w.awaitNoSessions(w.Nodes[0])
}

func TestFirstToAnswerSurvivesAKillInMidRing(t *testing.T) {
	w := start(t, 3)
	// Whichever node dies, it was the edge of one callee who loses.
	caller, winner := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1])
	losers := []*device{w.register(cat, w.Nodes[0]), w.register(dan, w.Nodes[1]), w.register(dispatcher, w.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat, dan, dispatcher)))
	in, others := winner.invited(), ringing(losers...)
	out.awaitSIP("INVITE", 183)

	victim := w.leader()
	victim.Kill()
	w.must(in.Answer())
	out.wonBy(bob)
	for _, loser := range others {
		require.ErrorIs(t, loser.awaitEnd(), radio.ErrCancelled)
	}
	out.awaitLeaving(victim)
	in.awaitLeaving(victim)
	converse(out, in)
	assert.ElementsMatch(t, []string{ann, bob}, w.session(w.Others(victim)[0]).Participants)
}

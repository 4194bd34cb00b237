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
	l.tc.t.Helper()
	for {
		res, err := l.Messages.Next(l.tc.ctx)
		l.tc.must(err)
		if res.Status == 200 {
			assert.Equal(l.tc.t, winner, res.Info().CalledParty)
			l.tc.must(l.Answered(l.tc.ctx))
			return progress
		}
		if res.Status != 100 {
			progress = append(progress, res.Status)
		}
	}
}

func TestTheFirstToAnswerWins(t *testing.T) {
	tc := start(t, 3)
	caller := tc.register(ann, tc.Nodes[0])
	callees := []*device{tc.register(bob, tc.Nodes[0]), tc.register(cat, tc.Nodes[1]), tc.register(dan, tc.Nodes[2]),
		tc.register(dispatcher, tc.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat, dan, dispatcher)))
	in := ringing(callees...)
	for _, l := range in {
		assert.Equal(t, model.FirstToAnswer, l.Invitation().Info().SessionType)
		assert.Equal(t, ann, l.Invitation().Info().CallingUser)
		assert.Equal(t, "Manual", l.Invitation().Header("Priv-Answer-Mode"))
	}
	out.awaitSIP("INVITE", 183)
	tc.must(in[0].Decline(603))
	tc.must(in[1].Answer())

	assert.Empty(t, out.wonBy(cat), "one 183 tells of all the ringing")
	for _, loser := range in[2:] {
		require.ErrorIs(t, loser.awaitEnd(), radio.ErrCancelled)
	}
	talkInTurn(out, in[1])
	assert.ElementsMatch(t, []string{ann, cat}, tc.session(tc.Nodes[0]).Participants)
}

func TestALateAnswerIsAcknowledgedAndReleased(t *testing.T) {
	tc := start(t, 3)
	caller, quick := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1])
	slow := tc.register(cat, tc.Nodes[2], missingCancels)
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat)))
	in := ringing(quick, slow)
	tc.must(in[0].Answer())
	out.wonBy(bob)

	tc.must(in[1].Answer())
	assert.Equal(t, "not selected for call", in[1].awaitSIP("BYE", 0).Info().ReleaseReason)
	arrival := func(method string) int {
		return slices.IndexFunc(slow.traffic(), func(d radio.Datagram) bool { return d.Received && begins(d, method) })
	}
	assert.Positive(t, arrival("ACK"))
	assert.Less(t, arrival("ACK"), arrival("BYE"))
	talkInTurn(out, in[0])
}

func TestFirstToAnswerFailsOnceWhenAllDo(t *testing.T) {
	tc := start(t, 3)
	caller, callees := tc.register(ann, tc.Nodes[0]), []*device{tc.register(bob, tc.Nodes[1]), tc.register(cat, tc.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat)))
	for _, l := range ringing(callees...) {
		tc.must(l.Decline(486))
	}
	tc.refusal(out.awaitEnd(), 486)
	tc.awaitNoSessions(tc.Nodes[0])
}

func TestFirstToAnswerSurvivesAKillInMidRing(t *testing.T) {
	tc := start(t, 3)
	// Whichever node dies, it was the edge of one callee who loses.
	caller, winner := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1])
	losers := []*device{tc.register(cat, tc.Nodes[0]), tc.register(dan, tc.Nodes[1]), tc.register(dispatcher, tc.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, bob, radio.AlsoTo(cat, dan, dispatcher)))
	in, others := winner.awaitInvite(), ringing(losers...)
	out.awaitSIP("INVITE", 183)

	victim := tc.leader()
	victim.Kill()
	tc.must(in.Answer())
	out.wonBy(bob)
	for _, loser := range others {
		require.ErrorIs(t, loser.awaitEnd(), radio.ErrCancelled)
	}
	out.awaitLeaving(victim)
	in.awaitLeaving(victim)
	talkInTurn(out, in)
	assert.ElementsMatch(t, []string{ann, bob}, tc.session(tc.Others(victim)[0]).Participants)
}

package e2e

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestPrivateCallWithFloorControl(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]radioOption{"over UDP": nil, "over TCP": {overTCP}} {
		t.Run(name, func(t *testing.T) {
			tc := start(t, 3)
			caller, callee := tc.register(ann, tc.Nodes[0], options...), tc.register(bob, tc.Nodes[1], options...)
			out := caller.leg(caller.Dial(model.Private, bob, radio.ImplicitRequest()))
			in := callee.awaitInvite()
			assert.Equal(t, ann, in.Invitation().Info().CallingUser)
			assert.Equal(t, model.Private, in.Invitation().Info().SessionType)
			out.await("ringing", func(s radio.State) bool { return s.Phase == radio.Ringing })

			tc.must(in.Answer())
			answer := out.awaitSIP("INVITE", 200)
			assert.Contains(t, answer.Header("Contact"), "isfocus")
			assert.True(t, answer.Body.Media.Floor.Granted)
			assert.Equal(t, ann, in.awaitFloor(floormsg.Taken).GrantedParty)
			tc.must(out.Answered(tc.ctx))
			talkInTurn(out, in)

			out.hangUp()
			require.ErrorIs(t, in.awaitEnd(), radio.ErrReleased)
			tc.awaitNoSessions(tc.Nodes[2])
		})
	}
}

func TestPlainPhonesCallEachOtherInFullDuplex(t *testing.T) {
	tc := start(t, 3)
	caller, callee := tc.register(ann, tc.Nodes[0], plainPhone), tc.register(bob, tc.Nodes[1], plainPhone, autoAnswer)
	out, in := caller.leg(caller.CallUser(tc.ctx, bob)), callee.awaitInvite()
	assert.Nil(t, in.Invitation().Body.Media.Floor)
	there, back := out.speak(), in.speak()
	there.reaches(in)
	back.reaches(out)

	tc.must(out.Press('5'))
	in.awaitDatagram(func(d radio.Datagram) bool { return d.Channel == radio.RTP && d.Data[rtpHeader] == 5 })
}

func TestPrivateCallThatIsNotAnswered(t *testing.T) {
	tc := start(t, 3)
	caller, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1])

	out := caller.leg(caller.Dial(model.Private, bob))
	tc.must(callee.awaitInvite().Decline(486))
	tc.refusal(out.awaitEnd(), 486)

	out = caller.leg(caller.Dial(model.Private, bob))
	in := callee.awaitInvite()
	out.hangUp()
	tc.refusal(out.Err(), 487)
	require.ErrorIs(t, in.awaitEnd(), radio.ErrCancelled)

	tc.must(callee.Deregister(tc.ctx))
	_, err := caller.CallUser(tc.ctx, bob)
	tc.refusal(err, 480)
	_, err = caller.CallUser(tc.ctx, testbed.ID("nobody"))
	tc.refusal(err, 404)
	_, err = tc.register(rookie, tc.Nodes[2]).CallUser(tc.ctx, ann)
	assert.Equal(t, []int{107}, tc.refusal(err, 403).WarningCodes())
	tc.awaitNoSessions(tc.Nodes[2])
}

func TestIgnoredCallTimesOut(t *testing.T) {
	tc := start(t, 1, withSettings(map[string]any{"ring_timeout": "1s"}))
	caller := tc.register(ann, tc.Nodes[0])
	callee := tc.register(bob, tc.Nodes[0], func(c *radio.Config) { c.Answering = radio.Ignore })
	_, err := caller.CallUser(tc.ctx, bob)
	assert.Contains(t, []int{408, 480}, radio.StatusOf(err))
	require.ErrorIs(t, callee.awaitInvite().awaitEnd(), radio.ErrCancelled)
}

func TestPrivateEmergencyIsRaisedAndCancelled(t *testing.T) {
	tc := start(t, 3)
	caller, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], autoAnswer)
	out := caller.leg(caller.CallUser(tc.ctx, bob, radio.Emergency(), radio.AutomaticCommencement()))
	in := callee.awaitInvite()
	assert.Equal(t, model.True, in.Invitation().Info().Emergency)
	assert.Equal(t, radio.EmergencyPriority, in.Invitation().Header("Resource-Priority"))
	assert.Equal(t, "Auto", in.Invitation().Header("Answer-Mode"))

	out.modify(radio.CancelEmergency())
	in.await("normal", func(s radio.State) bool { return s.Level == model.Normal && s.Priority == radio.NormalPriority })
}

func TestSessionTimerIsNegotiatedAndRefreshed(t *testing.T) {
	tc := start(t, 1)
	expiring := func(after time.Duration) radioOption { return func(c *radio.Config) { c.SessionExpires = after } }
	_, err := tc.register(ann, tc.Nodes[0], expiring(30*time.Second)).Join(tc.ctx, fire)
	assert.Equal(t, "90", tc.refusal(err, 422).Header("Min-SE"))

	l := tc.register(bob, tc.Nodes[0], expiring(90*time.Second)).join(fire)
	for _, res := range []radio.Message{l.awaitSIP("INVITE", 200), l.modify()} {
		assert.Equal(t, "90;refresher=uac", res.Header("Session-Expires"))
		assert.Equal(t, "timer", res.Header("Require"))
	}
}

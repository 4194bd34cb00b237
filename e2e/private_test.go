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
	for name, traits := range map[string][]trait{"over UDP": nil, "over TCP": {overTCP}} {
		t.Run(name, func(t *testing.T) {
			w := start(t, 3)
			caller, callee := w.register(ann, w.Nodes[0], traits...), w.register(bob, w.Nodes[1], traits...)
			out := caller.leg(caller.Dial(model.Private, bob, radio.ImplicitRequest()))
			in := callee.invited()
			assert.Equal(t, ann, in.Invitation().Info().CallingUser)
			assert.Equal(t, model.Private, in.Invitation().Info().SessionType)
			out.await("ringing", func(s radio.State) bool { return s.Phase == radio.Ringing })

			w.must(in.Answer())
			answer := out.awaitSIP("INVITE", 200)
			assert.Contains(t, answer.Header("Contact"), "isfocus")
			assert.True(t, answer.Body.Media.Floor.Granted)
			assert.Equal(t, ann, in.awaitFloor(floormsg.Taken).GrantedParty)
			w.must(out.Answered(w.ctx))
			converse(out, in)

			out.hangUp()
			require.ErrorIs(t, in.awaitEnd(), radio.ErrReleased)
			w.awaitNoSessions(w.Nodes[2])
		})
	}
}

func TestPlainPhonesCallEachOtherInFullDuplex(t *testing.T) {
	w := start(t, 3)
	caller, callee := w.register(ann, w.Nodes[0], plainPhone), w.register(bob, w.Nodes[1], plainPhone, autoAnswer)
	out, in := caller.leg(caller.CallUser(w.ctx, bob)), callee.invited()
	assert.Nil(t, in.Invitation().Body.Media.Floor)
	there, back := out.speak(), in.speak()
	there.reaches(in)
	back.reaches(out)

	w.must(out.Press('5'))
	in.awaitDatagram(func(d radio.Datagram) bool { return d.Channel == radio.RTP && d.Data[rtpHeader] == 5 })
}

func TestPrivateCallThatIsNotAnswered(t *testing.T) {
	w := start(t, 3)
	caller, callee := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1])

	out := caller.leg(caller.Dial(model.Private, bob))
	w.must(callee.invited().Decline(486))
	w.refusal(out.awaitEnd(), 486)

	out = caller.leg(caller.Dial(model.Private, bob))
	in := callee.invited()
	out.hangUp()
	w.refusal(out.Err(), 487)
	require.ErrorIs(t, in.awaitEnd(), radio.ErrCancelled)

	w.must(callee.Deregister(w.ctx))
	_, err := caller.CallUser(w.ctx, bob)
	w.refusal(err, 480)
	_, err = caller.CallUser(w.ctx, testbed.ID("nobody"))
	w.refusal(err, 404)
	_, err = w.register(rookie, w.Nodes[2]).CallUser(w.ctx, ann)
	assert.Equal(t, []int{107}, w.refusal(err, 403).WarningCodes())
	w.awaitNoSessions(w.Nodes[2])
}

func TestIgnoredCallTimesOut(t *testing.T) {
	w := start(t, 1, withSettings(map[string]any{"ring_timeout": "1s"}))
	caller := w.register(ann, w.Nodes[0])
	callee := w.register(bob, w.Nodes[0], func(c *radio.Config) { c.Answering = radio.Ignore })
	_, err := caller.CallUser(w.ctx, bob)
	assert.Contains(t, []int{408, 480}, radio.StatusOf(err))
	require.ErrorIs(t, callee.invited().awaitEnd(), radio.ErrCancelled)
}

func TestPrivateEmergencyIsRaisedAndCancelled(t *testing.T) {
	w := start(t, 3)
	caller, callee := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1], autoAnswer)
	out := caller.leg(caller.CallUser(w.ctx, bob, radio.Emergency(), radio.AutomaticCommencement()))
	in := callee.invited()
	assert.Equal(t, model.True, in.Invitation().Info().Emergency)
	assert.Equal(t, radio.EmergencyPriority, in.Invitation().Header("Resource-Priority"))
	assert.Equal(t, "Auto", in.Invitation().Header("Answer-Mode"))

	out.modify(radio.CancelEmergency())
	in.await("normal", func(s radio.State) bool { return s.Level == model.Normal && s.Priority == radio.NormalPriority })
}

func TestSessionTimerIsNegotiatedAndRefreshed(t *testing.T) {
	w := start(t, 1)
	expiring := func(after time.Duration) trait { return func(c *radio.Config) { c.SessionExpires = after } }
	_, err := w.register(ann, w.Nodes[0], expiring(30*time.Second)).Join(w.ctx, fire)
	assert.Equal(t, "90", w.refusal(err, 422).Header("Min-SE"))

	l := w.register(bob, w.Nodes[0], expiring(90*time.Second)).join(fire)
	for _, res := range []radio.Message{l.awaitSIP("INVITE", 200), l.modify()} {
		assert.Equal(t, "90;refresher=uac", res.Header("Session-Expires"))
		assert.Equal(t, "timer", res.Header("Require"))
	}
}

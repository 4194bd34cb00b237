package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
)

func TestBaresipCallsAnMCPTTUser(t *testing.T) {
	w := start(t, 3)
	callee := w.register(bob, w.Nodes[1], pcmu)
	phone := w.softphone(account(ann, w.Nodes[0]), lowTone)
	phone.dial(bob)
	in := callee.invited()
	assert.Equal(t, ann, in.Invitation().Info().CallingUser)
	w.must(in.Answer())
	in.hum(highTone)
	in.hears(lowTone)
	phone.hears(highTone)

	phone.hangUp()
	require.ErrorIs(t, in.awaitEnd(), radio.ErrReleased)
	w.awaitNoSessions(w.Nodes[2])
}

func TestBaresipAnswersAnMCPTTUser(t *testing.T) {
	w := start(t, 3)
	phone := w.softphone(account(ann, w.Nodes[0])+";answermode=auto", lowTone)
	caller := w.register(bob, w.Nodes[1], pcmu)
	out := caller.leg(caller.CallUser(w.ctx, ann))
	out.hum(highTone)
	out.hears(lowTone)
	phone.hears(highTone)

	out.hangUp()
	phone.says("session closed")
}

func TestBaresipJoinsATalkgroupAndOutlivesItsNode(t *testing.T) {
	w := start(t, 3)
	member := w.register(bob, w.Nodes[0], pcmu).join(harbour)
	victim := w.leader()
	phone := w.softphone(account(ann, w.Others(victim)[0]), lowTone)
	phone.dial(harbour)
	phone.says("Call established")
	assert.Empty(t, member.heard(""), "a phone that has not asked for the floor is not heard")

	phone.press("*")
	member.awaitTalker(ann)
	member.hears(lowTone)
	phone.press("#")
	member.awaitTalker("")

	member.request(floormsg.Granted)
	humming := member.hum(highTone)
	phone.hears(highTone)

	victim.Kill()
	member.awaitLeaving(victim)
	humming.stop()
	member.hum(lowTone)
	phone.hears(lowTone)
}

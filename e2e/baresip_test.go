package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
)

func TestBaresipCallsAnMCPTTUser(t *testing.T) {
	tc := start(t, 3)
	callee := tc.register(bob, tc.Nodes[1], pcmu)
	phone := tc.softphone(account(ann, tc.Nodes[0]), lowTone)
	phone.dial(bob)
	in := callee.awaitInvite()
	assert.Equal(t, ann, in.Invitation().Info().CallingUser)
	tc.must(in.Answer())
	in.sendTone(highTone)
	in.hears(lowTone)
	phone.hears(highTone)

	phone.hangUp()
	require.ErrorIs(t, in.awaitEnd(), radio.ErrReleased)
	tc.awaitNoSessions(tc.Nodes[2])
}

func TestBaresipAnswersAnMCPTTUser(t *testing.T) {
	tc := start(t, 3)
	phone := tc.softphone(account(ann, tc.Nodes[0])+";answermode=auto", lowTone)
	caller := tc.register(bob, tc.Nodes[1], pcmu)
	out := caller.leg(caller.CallUser(tc.ctx, ann))
	out.sendTone(highTone)
	out.hears(lowTone)
	phone.hears(highTone)

	out.hangUp()
	phone.awaitOutput("session closed")
}

func TestBaresipJoinsATalkgroupAndOutlivesItsNode(t *testing.T) {
	tc := start(t, 3)
	member := tc.register(bob, tc.Nodes[0], pcmu).join(harbour)
	victim := tc.leader()
	phone := tc.softphone(account(ann, tc.Others(victim)[0]), lowTone)
	phone.dial(harbour)
	phone.awaitOutput("Call established")
	assert.Empty(t, member.heard(""), "a phone that has not asked for the floor is not heard")

	phone.press("*")
	member.awaitTalker(ann)
	member.hears(lowTone)
	phone.press("#")
	member.awaitTalker("")

	member.request(floormsg.Granted)
	humming := member.sendTone(highTone)
	phone.hears(highTone)

	victim.Kill()
	member.awaitLeaving(victim)
	humming.stop()
	member.sendTone(lowTone)
	phone.hears(lowTone)
}

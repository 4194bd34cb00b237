package e2e

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/testbed"
)

func TestOnlyTheFloorHolderIsHeard(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	holder, intruder, listener := legs[0], legs[1], legs[2]
	speech := holder.takeFloor()
	taken := listener.awaitFloor(floormsg.Taken)
	assert.Equal(t, ann, taken.GrantedParty)
	assert.Equal(t, holder.SSRC(), taken.TalkerSSRC)

	assert.EqualValues(t, floormsg.DenyTaken, intruder.request(floormsg.Deny).Cause)
	intruder.speak()
	assert.EqualValues(t, floormsg.RevokeNoPermission, intruder.awaitFloor(floormsg.Revoke).Cause)
	tc.awaitCount(tc.leader(), 5, "holdfast_media_packets_dropped_total", `reason="not_talker"`)
	speech.reaches(intruder, listener)

	assert.Empty(t, listener.heard(bob))
	assert.Empty(t, holder.heard(""), "a talker hears neither itself nor the intruder")
	assert.Equal(t, holder.SSRC(), listener.heard(ann)[0].SSRC)
	speech.stopAndRelease()
	holder.awaitFloor(floormsg.Ack)
	listener.awaitTalker("")
}

func TestDispatcherPreemptsAndEmergencyPreemptsTheDispatcher(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	control := tc.register(dispatcher, tc.Nodes[0], queueing).join(fire)
	first := legs[0].takeFloor()

	control.request(floormsg.QueuePositionInfo)
	assert.EqualValues(t, floormsg.RevokePreempted, first.awaitFloor(floormsg.Revoke).Cause)
	first.stopAndRelease()
	control.awaitTalker(dispatcher)
	control.speak().reaches(legs...)

	legs[1].modify(radio.Emergency(), radio.ImplicitRequest())
	assert.EqualValues(t, floormsg.RevokePreempted, control.awaitFloor(floormsg.Revoke).Cause)
	assert.NotZero(t, legs[1].awaitFloor(floormsg.Granted).Indicator&floormsg.IndicatorEmergency)
	legs[1].speak().reaches(legs[0], legs[2], control)
}

func TestQueuedRequestsAreGrantedInOrderEvenByANewLeader(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode(queueing)
	speech := legs[0].takeFloor()
	assert.EqualValues(t, 1, legs[2].request(floormsg.QueuePositionInfo).QueuePosition)
	assert.EqualValues(t, 2, legs[1].request(floormsg.QueuePositionInfo).QueuePosition)

	victim := tc.leader() // Its answer follows a commit, which takes the queue with it.
	victim.Kill()
	for _, l := range legs {
		l.awaitLeaving(victim)
	}
	position, err := legs[1].QueuePosition(tc.ctx)
	require.NoError(t, err)
	assert.Equal(t, 2, position)

	for _, next := range []leg{legs[2], legs[1]} {
		speech.stopAndRelease()
		next.awaitTalker(next.User())
		speech = next.speak()
		speech.reaches(without(legs, next)...)
	}
}

func TestTalkingTooLongLosesTheFloor(t *testing.T) {
	terse := testbed.ID("terse")
	tc := start(t, 1, withGroup(testbed.Group{ID: terse, MaxTalkTime: time.Second}))
	talker, listener := tc.register(ann, tc.Nodes[0]).join(terse), tc.register(bob, tc.Nodes[0]).join(terse)
	assert.EqualValues(t, 1, talker.request(floormsg.Granted).Duration)
	talker.speak()
	listener.awaitFloor(floormsg.Taken)

	assert.EqualValues(t, floormsg.RevokeTooLong, talker.awaitFloor(floormsg.Revoke).Cause)
	listener.awaitFloor(floormsg.Idle) // Though it talks on through the grace time.
	listener.takeFloor().reaches(talker)
}

func TestListenOnlyMemberIsDeniedTheFloor(t *testing.T) {
	lecture := testbed.ID("lecture")
	tc := start(t, 1, withGroup(testbed.Group{ID: lecture, ListenOnly: []string{bob}}))
	talker := tc.register(ann, tc.Nodes[0]).join(lecture)
	assert.EqualValues(t, floormsg.DenyAlone, talker.request(floormsg.Deny).Cause)
	listener := tc.register(bob, tc.Nodes[0]).join(lecture)
	assert.EqualValues(t, floormsg.DenyReceiveOnly, listener.request(floormsg.Deny).Cause)
	talker.takeFloor().reaches(listener)
}

package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
)

func TestPayloadTypesDifferByLeg(t *testing.T) {
	tc := start(t, 1)
	types := map[string]uint8{ann: 96, bob: 104, cat: 127}
	var legs []leg
	for user, payloadType := range types {
		legs = append(legs, tc.register(user, tc.Nodes[0], func(c *radio.Config) {
			c.Codec = radio.AMRWB
			c.Codec.PayloadType = payloadType
		}).join(fire))
	}
	talkInTurn(legs...)
	for _, l := range legs {
		for _, v := range l.heard("") {
			require.Equal(t, types[l.User()], v.PayloadType)
		}
	}
}

func TestClientsBehindOneNATAreLatchedByEachLeader(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode(func(c *radio.Config) { c.PrivateAddress = tc.ClientAddress(1) })
	talkInTurn(legs...)
	victim := tc.leader()
	tc.awaitCount(victim, 2*len(legs), "holdfast_media_latches_total")

	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	victim.Kill()
	speech.reaches(legs[1:]...)
	for _, l := range legs {
		l.awaitLeaving(victim)
	}
	speech.stopAndRelease()
	talkInTurn(legs...)
}

func TestRTCPOfTheTalkerReachesListeners(t *testing.T) {
	tc := start(t, 1)
	talker := tc.register(ann, tc.Nodes[0]).join(fire)
	apart := tc.register(bob, tc.Nodes[0]).join(fire)
	muxed := tc.register(cat, tc.Nodes[0], func(c *radio.Config) { c.RTCPMux = true }).join(fire)
	talker.takeFloor()

	const senderReport = 200
	for l, channel := range map[leg]radio.Channel{apart: radio.RTCP, muxed: radio.RTP} {
		l.awaitDatagram(func(d radio.Datagram) bool { return d.Channel == channel && d.Data[1] == senderReport })
	}
}

func TestPlainPhoneTalksInAGroupByDTMF(t *testing.T) {
	tc := start(t, 3)
	radios := []leg{tc.register(ann, tc.Nodes[0], pcmu).join(harbour), tc.register(bob, tc.Nodes[1], pcmu).join(harbour)}
	phone := tc.register(cat, tc.Nodes[2], plainPhone).join(harbour)
	chatter := phone.speak() // A phone always sends.

	for _, l := range radios {
		speech := l.takeFloor()
		speech.reaches(phone)
		speech.stopAndRelease()
	}
	heard := phone.heard("")
	for i, v := range heard[1:] {
		require.Equal(t, heard[i].SSRC, v.SSRC, "a phone gets one stream across talkers")
		require.Positive(t, int16(v.Sequence-heard[i].Sequence))
	}
	assert.Empty(t, radios[0].heard(cat))

	tc.must(phone.Press('*'))
	radios[0].awaitTalker(cat)
	chatter.reaches(radios...)
	tc.must(phone.Press('#'))
	radios[0].awaitTalker("")
}

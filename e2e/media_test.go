package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
)

func TestPayloadTypesDifferByLeg(t *testing.T) {
	w := start(t, 1)
	types := map[string]uint8{ann: 96, bob: 104, cat: 127}
	var legs []leg
	for user, payloadType := range types {
		legs = append(legs, w.register(user, w.Nodes[0], func(c *radio.Config) {
			c.Codec = radio.AMRWB
			c.Codec.PayloadType = payloadType
		}).join(fire))
	}
	converse(legs...)
	for _, l := range legs {
		for _, v := range l.heard("") {
			require.Equal(t, types[l.User()], v.PayloadType)
		}
	}
}

func TestJoinerWithAnotherCodecIsRefused(t *testing.T) {
	w := start(t, 1)
	_, err := w.register(ann, w.Nodes[0], pcmu).Join(w.ctx, fire)
	w.refusal(err, 488)
}

func TestClientsBehindOneNATAreLatchedByEachLeader(t *testing.T) {
	w := start(t, 3)
	legs := w.gather(func(c *radio.Config) { c.PrivateAddress = w.ClientAddress(1) })
	converse(legs...)
	victim := w.leader()
	w.awaitCount(victim, 2*len(legs), "holdfast_media_latches_total")

	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	victim.Kill()
	speech.reaches(legs[1:]...)
	for _, l := range legs {
		l.awaitLeaving(victim)
	}
	speech.yield()
	converse(legs...)
}

func TestRTCPOfTheTalkerReachesListeners(t *testing.T) {
	w := start(t, 1)
	talker := w.register(ann, w.Nodes[0]).join(fire)
	apart := w.register(bob, w.Nodes[0]).join(fire)
	muxed := w.register(cat, w.Nodes[0], func(c *radio.Config) { c.RTCPMux = true }).join(fire)
	talker.takeFloor()

	const senderReport = 200
	for l, channel := range map[leg]radio.Channel{apart: radio.RTCP, muxed: radio.RTP} {
		l.awaitDatagram(func(d radio.Datagram) bool { return d.Channel == channel && d.Data[1] == senderReport })
	}
}

func TestPlainPhoneTalksInAGroupByDTMF(t *testing.T) {
	w := start(t, 3)
	radios := []leg{w.register(ann, w.Nodes[0], pcmu).join(harbour), w.register(bob, w.Nodes[1], pcmu).join(harbour)}
	phone := w.register(cat, w.Nodes[2], plainPhone).join(harbour)
	chatter := phone.speak() // A phone always sends.

	for _, l := range radios {
		speech := l.takeFloor()
		speech.reaches(phone)
		speech.yield()
	}
	heard := phone.heard("")
	for i, v := range heard[1:] {
		require.Equal(t, heard[i].SSRC, v.SSRC, "a phone gets one stream across talkers")
		require.Positive(t, int16(v.Sequence-heard[i].Sequence))
	}
	assert.Empty(t, radios[0].heard(cat))

	w.must(phone.Press('*'))
	radios[0].awaitTalker(cat)
	chatter.reaches(radios...)
	w.must(phone.Press('#'))
	radios[0].awaitTalker("")
}

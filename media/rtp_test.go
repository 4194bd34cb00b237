package media

import (
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/floormsg"
)

func TestWhatAListenerGets(t *testing.T) {
	with := func(bits byte, data []byte) []byte {
		data[0] |= bits
		return data
	}
	const padded, extended, oneCSRC = 0x20, 0x10, 0x01
	for name, c := range map[string]struct {
		talker, listener Leg
		send, want       []byte
		counted          string
	}{
		"its own payload type": {member(1), member(2, renumbered), speech(codec, "x"), speech(110, "x"), ""},
		"comfort noise":        {member(1), member(2, renumbered), speech(13, "x"), speech(13, "x"), ""},
		"CSRC and padding": {member(1), member(2, renumbered), with(padded|oneCSRC, speech(codec, "csrcx\x01")),
			with(padded|oneCSRC, speech(110, "csrcx\x01")), ""},
		"SRTP untouched": {member(1, secure), member(2, secure, renumbered, continuous), with(padded, speech(codec, "\xff")),
			with(padded, speech(codec, "\xff")), ""},
		"DTMF in duplex":         {member(1, duplex), member(2, duplex, renumbered), speech(dtmf, "1234"), speech(111, "1234"), ""},
		"a type that looks RTCP": {member(1, func(l *Leg) { l.PayloadType = 72 }), member(2), speech(72, "x"), speech(codec, "x"), ""},
		"nothing on hold":        {member(1), member(2, deaf), speech(codec, "x"), nil, ""},
		"nothing of other calls": {member(1), member(2, func(l *Leg) { l.Call = 2 }), speech(codec, "x"), nil, ""},
		"no unwanted DTMF":       {member(1, duplex), member(2, duplex, func(l *Leg) { l.DTMF = 0 }), speech(dtmf, "1234"), nil, "payload_type"},
		"no DTMF in a group":     {member(1), member(2), speech(dtmf, "1234"), nil, "payload_type"},
		"no other codec":         {member(1, func(l *Leg) { l.DTMF = 0 }), member(2), speech(0, "x"), nil, "payload_type"},
		"no bare header":         {member(1), member(2), speech(codec, ""), nil, "keepalives_total"},
		"no bare padding":        {member(1), member(2), with(padded, speech(codec, "\x00\x02")), nil, "keepalives_total"},
		"no other version":       {member(1), member(2), with(0xc0, speech(codec, "x")), nil, "malformed"},
		"no short header":        {member(1), member(2), speech(codec, "")[:11], nil, "malformed"},
		"no faulty extension":    {member(1), member(2), with(extended, speech(codec, "xxxx")), nil, "malformed"},
		"no faulty padding":      {member(1), member(2), with(padded, speech(codec, "\x02")), nil, "malformed"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(t, c.talker, c.listener)
			want := output{}
			if c.want != nil {
				want[c.listener.Audio] = c.want
			}
			require.Equal(t, want, m.feed(audioChannel, c.talker.Audio, c.send))
			if c.counted != "" {
				require.Equal(t, 1, m.metric(c.counted))
			}
			if c.counted != "" || c.talker.Duplex {
				require.Empty(t, m.raised())
			}
		})
	}
}

func TestVoiceEvents(t *testing.T) {
	bob := member(2)
	m := newModel(t, member(1), bob)
	raisesAfter := func(d time.Duration) bool {
		m.now += d
		m.feed(audioChannel, bob.Audio, speech(codec, "x"))
		return len(m.raised()) == 1
	}
	require.True(t, raisesAfter(0))
	require.False(t, raisesAfter(voiceEventInterval-1))
	require.True(t, raisesAfter(1))
	m.Apply(Plan{Talkers: []Talker{{1, bob.ID}}})
	require.True(t, raisesAfter(1))
	m.Apply(Plan{Legs: []Leg{bob}, Talkers: []Talker{{1, bob.ID}}})
	require.False(t, raisesAfter(1))
}

func TestAFullChannelLosesNoLatchOrVoice(t *testing.T) {
	m := newModel(t, member(1))
	for range maxEvents {
		m.events <- Event{}
	}
	m.feed(audioChannel, at(1, 9), speech(codec, "x"))
	require.Equal(t, 2, m.metric("events_dropped_total"))
	m.raised()
	m.feed(audioChannel, at(1, 9), speech(codec, "x"))
	require.Equal(t, []Event{{Kind: Latched, Leg: 1, Audio: at(1, 9)}, {Kind: Voice, Leg: 1, SSRC: 9}}, m.raised())
}

func TestAPhoneHearsOneStream(t *testing.T) {
	ann, bob, phone := member(1), member(2), member(3, continuous, renumbered)
	m := newModel(t, ann, bob, phone)
	var last rtp.Header
	type step struct {
		ticks  uint32
		marker bool
	}
	hear := func(after time.Duration, from Leg, sequence uint16, timestamp uint32) step {
		m.now += after
		data := packet(rtp.Header{PayloadType: codec, SequenceNumber: sequence, Timestamp: timestamp, SSRC: uint32(from.ID)}, "x")
		var got rtp.Packet
		require.NoError(t, got.Unmarshal(m.feed(audioChannel, from.Audio, data)[phone.Audio]))
		require.EqualValues(t, 110, got.PayloadType)
		if last.Version != 0 {
			require.Equal(t, last.SSRC, got.SSRC)
			require.Equal(t, last.SequenceNumber+1, got.SequenceNumber)
		}
		s := step{got.Timestamp - last.Timestamp, got.Marker}
		last = got.Header
		return s
	}
	require.True(t, hear(0, ann, 65535, 1000).marker)
	require.Equal(t, step{320, false}, hear(frame, ann, 0, 1320))
	require.Equal(t, step{960, false}, hear(frame, ann, 3, 2280))
	require.NotContains(t, m.feed(audioChannel, ann.Audio, packet(rtp.Header{PayloadType: codec, SequenceNumber: 2, SSRC: 1}, "x")),
		phone.Audio)

	m.Apply(Plan{Legs: []Leg{phone}, Talkers: []Talker{{1, bob.ID}}})
	require.Equal(t, step{16000, true}, hear(time.Second+time.Millisecond, bob, 500, 77))
	require.Equal(t, step{320, false}, hear(frame, bob, 501, 397))
	require.Equal(t, step{320, true}, hear(0, bob, 1, 5), "the talker restarted")

	m.Apply(Plan{Talkers: []Talker{{1, 0}, {1, bob.ID}}})
	require.Equal(t, step{640, true}, hear(2*frame, bob, 2, 325), "the same talker, another burst")
}

func TestEachKeyPressIsOneDigit(t *testing.T) {
	phone := member(1, continuous)
	m := newModel(t, phone, member(2))
	press := func(code byte, timestamp uint32) (digits string) {
		data := packet(rtp.Header{PayloadType: dtmf, Timestamp: timestamp}, string([]byte{code, 10, 0, 160}))
		require.Empty(t, m.feed(audioChannel, phone.Audio, data))
		for _, e := range m.raised() {
			require.Equal(t, Digit, e.Kind)
			digits += string(e.Digit)
		}
		return digits
	}
	require.Equal(t, "0", press(0, 0))
	require.Equal(t, "*", press(10, 1000))
	require.Empty(t, press(10, 1000), "the same press")
	require.Empty(t, press(10, 1000+65535), "its next segment")
	require.Equal(t, "*", press(10, 70000))
	require.Equal(t, "#", press(11, 80000))
	require.Empty(t, press(10, 70000), "a straggler")
	require.Empty(t, press(16, 90000), "not a key")
	m.now += maxDigitDelay
	require.Equal(t, "*", press(10, 5), "the phone restarted its clock")
}

func TestOneLegCannotFillTheChannel(t *testing.T) {
	ann, bob := member(1), member(2)
	m := newModel(t, ann, bob)
	accepted := func(from Leg) int {
		for range 2 * requestBurst {
			m.feed(floorChannel, from.Floor, (&floormsg.Message{}).Append(nil))
		}
		return len(m.raised())
	}
	require.Equal(t, requestBurst, accepted(ann))
	require.Equal(t, requestBurst, m.metric("rate_limited"))
	require.Equal(t, requestBurst, accepted(bob))
	m.now += 3 * requestInterval
	require.Equal(t, 3, accepted(ann))
}

func FuzzPacket(f *testing.F) {
	f.Add(byte(0), speech(codec, "x"))
	f.Add(byte(6), speech(dtmf, "\x0a\x00\x00\x00"))
	f.Add(byte(1), compound(senderReport, description, application))
	f.Add(byte(2), (&floormsg.Message{Has: floormsg.HasUser, User: "tel:1"}).Append(nil))
	f.Fuzz(func(t *testing.T, route byte, data []byte) {
		elsewhere := func(l *Leg) { l.Call = 2 }
		legs := []Leg{member(1), member(2, muxed), member(3, continuous, renumbered), member(4, duplex, secure, elsewhere),
			member(5, duplex, elsewhere)}
		m := newModel(t, legs...)
		c, sender := channel(route%3), legs[route/3%5]
		for to, relayed := range m.feed(c, at(sender.ID, 4000+uint16(c)+uint16(route/15%2*10)), data) {
			require.True(t, sender.ID == 1 || sender.Duplex)
			require.NotEqual(t, sender.Audio.Addr(), to.Addr())
			require.LessOrEqual(t, len(relayed), len(data))
			if sender.Duplex && c == rtcpChannel || sender.Secure {
				require.Equal(t, data, relayed)
			}
		}
		m.feed(audioChannel, legs[1].Audio, keepAlive) // The packet may have latched it elsewhere.
		require.Len(t, m.feed(audioChannel, legs[0].Audio, packet(rtp.Header{PayloadType: codec, SSRC: 1}, "x"))[legs[1].Audio], 13,
			"the call goes on")
	})
}

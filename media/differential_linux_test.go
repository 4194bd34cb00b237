package media

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/codec/payload"
)

// twins is two relays on one interface that are told the same and sent the same. Only the second has the kernel.
type twins struct {
	wire          *tap
	plain, kernel *rig
	legs          map[uint64]Leg
	talkers       map[uint64]uint64
	sequence      uint16
}

const twinLegs = 7

func formats(pairs ...payload.Numbered) func(*Leg) {
	return func(l *Leg) {
		l.Formats = &payload.Map{Sent: pairs[0].Format, Received: pairs, EventRate: 8000}
		l.PayloadType, l.ClockRate = pairs[0].PayloadType, pairs[0].ClockRate
	}
}

var (
	twinPCMU = payload.Numbered{Format: payload.Format{Codec: payload.PCMU, ClockRate: 8000}, PayloadType: 0}
	twinPCMA = payload.Numbered{Format: payload.Format{Codec: payload.PCMA, ClockRate: 8000}, PayloadType: 8}
	// twinOddPCMU is under a number of the leg's own.
	twinOddPCMU = payload.Numbered{Format: twinPCMU.Format, PayloadType: 99}
)

// drawLeg makes one of call 1, which has a floor, or of call 2, which is duplex and has two.
func (s *twins) drawLeg(t *rapid.T, id uint64) Leg {
	often := func(label string) bool { return rapid.IntRange(0, 5).Draw(t, label) == 5 }
	l := s.wire.member(id, rapid.SampledFrom([]func(*Leg){
		formats(twinPCMU), formats(twinPCMU), formats(twinOddPCMU), formats(twinPCMU, twinPCMA), formats(twinPCMA),
	}).Draw(t, "formats"))
	if id > twinLegs-2 {
		l.Call, l.Duplex = 2, true
	}
	l.Lane = int(l.Call - 1)
	if often("other lane") {
		l.Lane = 1 - l.Lane
	}
	if often("other port") {
		l.Audio = s.wire.far(id, 5000)
	}
	if often("behind NAT") {
		l.Signalled, l.BehindNAT = s.wire.far(id+twinLegs, 0).Addr(), true
	}
	l.OnHold, l.Secure, l.Continuous = often("on hold"), often("secure"), !l.Duplex && often("continuous")
	return l
}

func (s *twins) apply(newPlan func() Plan) {
	s.plain.Apply(newPlan())
	s.kernel.Apply(newPlan())
}

// reset also forgets the sources that a relay remembers for some seconds, or one twin's could run out just before the other's.
func (s *twins) reset() {
	s.legs = map[uint64]Leg{}
	s.apply(func() Plan { return Plan{Gone: []uint64{1, 2, 3, 4, 5, 6, twinLegs}} })
	for _, r := range []*rig{s.plain, s.kernel} {
		r.settle()
		clear(r.earlySources)
		clear(r.retired)
	}
}

func (s *twins) put(t *rapid.T, id uint64) {
	s.legs[id] = s.drawLeg(t, id)
	s.apply(func() Plan { return Plan{Legs: []Leg{s.legs[id]}} })
}

func (s *twins) drawID(t *rapid.T) uint64 { return rapid.Uint64Range(1, twinLegs).Draw(t, "leg") }

func (s *twins) grant(t *rapid.T) {
	talker := rapid.Uint64Range(0, twinLegs-2).Draw(t, "talker")
	s.talkers[1] = talker
	s.apply(func() Plan { return Plan{Talkers: []Talker{{1, talker}}} })
}

// drawPacket is speech more often than not. That is whole frames, since a converter sends the rest of one by a timer.
func (s *twins) drawPacket(t *rapid.T, l Leg, source netip.AddrPort) []byte {
	s.sequence++
	header := rtp.Header{
		PayloadType: l.PayloadType, SequenceNumber: s.sequence, Timestamp: 160 * uint32(s.sequence), Marker: rapid.Bool().Draw(t, "marker"),
		SSRC: uint32(l.ID)<<16 | uint32(source.Port()), // Whether a stream may move to another port depends on time, so none does.
	}
	words := fmt.Sprintf("%0160d", s.sequence)
	switch rapid.IntRange(0, 20).Draw(t, "oddity") {
	case 12:
		header.PayloadType = rapid.SampledFrom([]uint8{comfortNoise, dtmf, twinPCMA.PayloadType, 77}).Draw(t, "payload type")
	case 13:
		header.SSRC += 1 << 24
	case 14:
		header.CSRC = []uint32{5}
	case 15:
		require.NoError(t, header.SetExtension(1, []byte{1}))
	case 16:
		words = ""
	case 17:
		words = strings.Repeat(words, 5)
	case 18:
		data := packet(header, words)
		data[0] = rapid.SampledFrom([]byte{0x00, 0x40, 0xc0}).Draw(t, "first byte")
		return data
	case 11:
		data := append(packet(header, words), 0, 0, 0, 4)
		data[0] |= 0x20 // Padding.
		return data
	case 19:
		report := compound(senderReport)
		binary.BigEndian.PutUint32(report[4:], header.SSRC)
		return report
	}
	return packet(header, words)
}

func (s *twins) speak(t *rapid.T) {
	id := rapid.SampledFrom([]uint64{s.talkers[1], s.talkers[1], twinLegs - 1, twinLegs, s.drawID(t)}).Draw(t, "sender")
	l, present := s.legs[id]
	if !present {
		l = s.wire.member(id)
	}
	source := l.Audio
	if l.BehindNAT {
		source = netip.AddrPortFrom(l.Signalled, 6000)
	}
	if rapid.IntRange(0, 9).Draw(t, "other source") == 9 {
		source = netip.AddrPortFrom(source.Addr(), 7000)
	}
	for range rapid.IntRange(1, 3).Draw(t, "packets") {
		data, partial := s.drawPacket(t, l, source), rapid.Bool().Draw(t, "partial checksum")
		// A stranger's packet follows each one, and is dropped only when that has been dealt with.
		feed := func(r *rig) {
			s.wire.write(s.wire.frame(source, r.audioPort(l.Lane), data, partial))
			s.wire.send(s.wire.far(999, 9), r.audioPort(l.Lane), nil)
		}
		before := s.plain.count(received)
		feed(s.plain)
		s.plain.awaitCount(received, before+2)
		s.plain.settle() // The loop adds to its counters one after another.
		sender := s.plain.lanes[l.Lane].ports[audioChannel].sources[source]
		want := s.describe(s.wire.sent(), sender, data)
		feed(s.kernel)
		s.kernel.awaitCount(droppedUnknownSource, s.plain.count(droppedUnknownSource))
		require.ElementsMatch(t, want, s.describe(s.wire.sent(), sender, data))
		s.plain.settle() // describe has read the loop's legs, and the race detector cannot see that the next frame comes after that.
	}
}

// describe leaves out what the relays draw at random or take from the clock: the numbers and reports of their own streams.
func (s *twins) describe(sent []datagram, sender *leg, cause []byte) (lines []string) {
	for _, d := range sent {
		isReport := d.data[1] >= firstRTCPType && d.data[1] <= lastRTCPType
		if isReport && string(d.data) != string(cause) {
			continue
		}
		if !isReport && s.hasOurNumbers(sender, d.to) {
			d.data[1] &^= markerBit
			clear(d.data[2:rtpHeaderSize])
		}
		lines = append(lines, fmt.Sprintf("%d to %s by %s, DSCP %d: %x", d.from.Port(), d.to, d.nextHop, d.dscp, d.data))
	}
	return lines
}

func (s *twins) hasOurNumbers(sender *leg, to netip.AddrPort) bool {
	for _, listener := range sender.call.legs {
		if listener.paths[audioChannel].destination() == to && !sender.Secure && !listener.Secure {
			return listener.hasOwnStream() || sender.converter.renditionFor(listener.sent) != nil
		}
	}
	return false
}

func TestBothPathsSendTheSamePackets(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		s := &twins{wire: wire, plain: wire.relay(1, false, nil), kernel: wire.relay(2, true, nil), talkers: map[uint64]uint64{}}
		rapid.Check(t, func(t *rapid.T) {
			s.reset()
			for id := range uint64(twinLegs) {
				s.put(t, id+1)
			}
			s.grant(t)
			t.Repeat(map[string]func(*rapid.T){
				"speak": s.speak, "speak on": s.speak, "speak more": s.speak, "grant": s.grant,
				"put": func(t *rapid.T) { s.put(t, s.drawID(t)) },
				"leave": func(t *rapid.T) {
					id := s.drawID(t)
					delete(s.legs, id)
					s.apply(func() Plan { return Plan{Gone: []uint64{id}} })
				},
			})
		})
		for _, c := range []counter{received, sent, latches, droppedNotTalker, droppedMalformed, droppedPayloadType} {
			s.kernel.awaitCount(c, s.plain.count(c))
			require.Equal(t, s.plain.count(c), s.kernel.count(c), "counter %d", c)
		}
		t.Logf("the kernel sent %d of %d", s.kernel.count(sentByKernel), s.kernel.count(sent))
		require.Greater(t, s.kernel.count(sentByKernel), s.kernel.count(sent)/10)
	})
}

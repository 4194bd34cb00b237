package media

import (
	"net/netip"

	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
)

// Plan is a change to a Block. Its parts take effect in the order of its fields,
// at a cost that depends on its own size and not on that of the calls.
type Plan struct {
	// Reset forgets every leg.
	Reset bool
	// Gone is the IDs of legs to remove.
	Gone []uint64
	// Legs are added, or replaced by ID. A replaced leg keeps what it has latched
	// for each address that stays the same.
	Legs []Leg
	// Emergencies changes which calls are in an emergency.
	Emergencies []Emergency
	// Talkers changes who is heard in some calls.
	Talkers []Talker
	// Tracks changes which legs are recorded.
	Tracks []LegTrack
	// Floor is floor messages to send.
	Floor []Datagram
	// Digits is key presses that came by SIP, for the other party of a Duplex call.
	Digits []KeyPress

	guest *Guest // Whose plan it is, or nil for the block's own.
}

// Leg is one party to a call. No two legs of a lane may name the same address.
type Leg struct {
	// ID is not 0. Call is any number that the legs of one call share.
	ID, Call uint64
	// Lane is the lane whose ports the leg sends to: see [Block.Open].
	Lane int
	// Audio, RTCP and Floor are as named in SDP; zero means none. RTCP equal to
	// Audio means rtcp-mux (RFC 5761).
	Audio, RTCP, Floor netip.AddrPort
	// LatchedAudio and LatchedFloor were learned by a former leader, and are sent to at once.
	LatchedAudio, LatchedFloor netip.AddrPort
	// Signalled is the host that the leg signalled from; zero means unknown.
	Signalled netip.Addr
	// BehindNAT says that the lane was chosen so that this leg can be latched there, whichever other legs it has.
	BehindNAT bool
	// SSRC is the one that its SDP names, or 0. It tells the leg from others behind its NAT.
	SSRC uint32
	// Watched legs raise Alive events.
	Watched bool
	// PayloadType is the number under which the leg is sent voice.
	PayloadType uint8
	// DTMF is the number under which it is sent telephone events; 0 means none.
	DTMF uint8
	// ClockRate is that of the codec's RTP timestamps, in Hz.
	ClockRate uint32
	// Formats lets the relay convert the voice of other legs for this one. If the legs of
	// a call have none, they share one format, and each sends under the numbers that it is sent.
	Formats *payload.Map
	// Keys ends SRTP here. Nothing passes in a direction whose key is empty.
	Keys *sdes.Keys
	// Emergency says that its call is in an emergency, which comes first for the codecs.
	Emergency bool
	// Duplex is a call with no floor control: the leg is always relayed to the others.
	Duplex bool
	// Secure is SRTP from end to end, whose packets are relayed with no byte changed.
	Secure bool
	// Continuous is a plain SIP phone in a floor-controlled call. It gets all
	// talkers as one RTP stream, and its telephone events become Digit events.
	Continuous bool
	// Trunk is a leg to another relay. It sends from the addresses that it names, and its other calls from
	// other ports of the same host, so it never latches.
	Trunk bool
	// OnHold legs are sent no voice.
	OnHold bool
	// Awaited is a callee who has not answered yet. Its voice is kept, and played to it once it has.
	Awaited bool
	// Meter, if not nil, is given the figures of what the leg sends.
	Meter *Meter

	guest *Guest
}

// Talker names the one leg of a floor-controlled call that the others hear. Leg 0 is nobody.
type Talker struct{ Call, Leg uint64 }

// Emergency says whether a call is in an emergency.
type Emergency struct {
	Call   uint64
	Stands bool
}

// KeyPress is a digit that a leg has pressed: '0' to '9', '*', '#' or 'A' to 'D'.
type KeyPress struct {
	Leg   uint64
	Digit byte
}

// Datagram is a floor message for a leg.
type Datagram struct {
	Leg  uint64
	Data []byte
}

func (b *Block) apply(p *Plan) {
	before := len(b.legs)
	if p.Reset {
		for _, l := range b.legs {
			if l.guest == p.guest {
				b.remove(l)
			}
		}
	}
	for _, id := range p.Gone {
		if l := b.legs[id]; l != nil {
			b.remove(l)
		}
	}
	for i := range p.Legs {
		b.put(&p.Legs[i])
	}
	if p.Reset && p.guest == nil {
		b.expectStrays()
	}
	for _, e := range p.Emergencies {
		if c := b.calls[e.Call]; c != nil {
			c.emergency = e.Stands
		}
	}
	for _, t := range p.Talkers {
		b.setTalker(t)
	}
	for _, t := range p.Tracks {
		b.setTrack(t)
	}
	for _, d := range p.Floor {
		b.sendFloor(d)
	}
	for _, press := range p.Digits {
		b.sendKeyPress(press)
	}
	b.loop.metrics.legs.Add(float64(len(b.legs) - before))
}

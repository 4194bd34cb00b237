package floorcontrol

import (
	"cmp"
	"math"
	"slices"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

// The messages of the floor control server (TS 24.380 8.2).

// announce tells all but the talker how the floor stands.
func (f *Floors) announce(c *control) {
	f.nextSequence(c)
	f.out.Messages = slices.Grow(f.out.Messages, len(c.participants))
	for _, p := range c.participants {
		if !p.talks() {
			f.sendFloorState(p)
		}
	}
}

// sendFloorState sends Floor Granted, Floor Taken or Floor Idle, whichever is true for the leg.
func (f *Floors) sendFloorState(p *participant) {
	c := p.control
	// To a callee who is still hearing what it missed, that talk burst goes on.
	switch talker := cmp.Or(f.participants[c.Talker.GetLeg()], p.missed); {
	case talker == nil:
		f.send(p, floormsg.Message{Type: floormsg.Idle, Has: floormsg.HasSequence, Sequence: uint16(c.Sequence)})
	case !p.talks():
		f.sendTaken(p, talker)
	case c.Revoking == 0:
		f.sendGranted(p)
	}
}

// sendTaken names the talker, unless that has asked for privacy (TS 24.380 8.2.9).
func (f *Floors) sendTaken(p, talker *participant) {
	msg := floormsg.Message{
		Type: floormsg.Taken, Has: floormsg.HasPermission | floormsg.HasSequence | floormsg.HasTalkerSSRC,
		Permission: !p.ListenOnly, Sequence: uint16(p.control.Sequence), TalkerSSRC: talker.ssrc,
	}
	if !talker.Anonymous {
		msg.Has, msg.GrantedParty = msg.Has|floormsg.HasGrantedParty, talker.User
	}
	f.send(p, msg)
}

func (f *Floors) sendGranted(p *participant) {
	c := p.control
	left := cmp.Or(c.rules.TalkTime, math.MaxInt32)
	if c.t2 != 0 {
		left = max(c.t2-f.now, 1)
	}
	f.send(p, floormsg.Message{
		Type: floormsg.Granted, Has: floormsg.HasDuration | floormsg.HasTalkerSSRC | floormsg.HasPriority,
		Duration: uint16(min((left+model.Second-1)/model.Second, math.MaxUint16)), TalkerSSRC: p.ssrc, Priority: uint8(c.Talker.Priority),
	})
}

func (f *Floors) sendCause(p *participant, kind floormsg.Type, cause uint32) {
	msg := floormsg.Message{Type: kind, Has: floormsg.HasCause, Cause: uint16(cause)}
	if kind == floormsg.Deny && cause == floormsg.DenyTaken && p.expectsMultiTalker {
		msg.Phrase = "this system does not serve multi-talker"
	}
	f.send(p, msg)
}

func (f *Floors) sendQueuePosition(p *participant) {
	msg := floormsg.Message{Type: floormsg.QueuePositionInfo, Has: floormsg.HasQueueInfo, QueuePosition: floormsg.NotQueued}
	if at := p.position(); at >= 0 {
		msg.QueuePosition, msg.QueuePriority = uint8(min(at+1, floormsg.NotQueued-1)), uint8(p.control.Queue[at].Priority)
	}
	f.send(p, msg)
}

// send adds what every message has.
func (f *Floors) send(p *participant, msg floormsg.Message) {
	if !p.hasFloorChannel() {
		return
	}
	msg.SSRC = cmp.Or(p.Media.Floor.FloorSsrc, negotiate.ServerSSRC(p.Session))
	if msg.Type != floormsg.Ack {
		msg.Has, msg.Indicator = msg.Has|floormsg.HasIndicator, p.indicator()
	}
	if p.trackInfo != "" {
		msg.Has, msg.TrackInfo = msg.Has|floormsg.HasTrackInfo, p.trackInfo
	}
	f.out.Messages = append(f.out.Messages, FloorMessage{p.Leg, msg})
}

func (p *participant) indicator() (bits uint16) {
	switch rules := p.control.rules; {
	case rules.Level == model.Emergency:
		bits = floormsg.IndicatorEmergency
	case rules.Level == model.ImminentPeril:
		bits = floormsg.IndicatorImminentPeril
	case !rules.Broadcast:
		bits = floormsg.IndicatorNormal
	}
	if p.control.rules.Broadcast {
		bits |= floormsg.IndicatorBroadcast
	}
	if p.queues() {
		bits |= floormsg.IndicatorQueueing
	}
	return bits
}

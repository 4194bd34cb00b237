package fsm

import (
	"cmp"
	"math"
	"slices"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

// The messages of the floor control server (TS 24.380 8.2).

// announce tells all but the talker how the floor stands.
func (m *Floors) announce(f *floor) {
	m.nextSequence(f)
	m.out.Messages = slices.Grow(m.out.Messages, len(f.participants))
	for _, s := range f.participants {
		if !s.talks() {
			m.sendState(s)
		}
	}
}

// sendState sends Floor Granted, Floor Taken or Floor Idle, whichever is true for the leg.
func (m *Floors) sendState(s *participant0) {
	f := s.floor
	// To a callee who is still hearing what it missed, that talk burst goes on.
	switch talker := cmp.Or(m.participants[f.Talker.GetLeg()], s.missed); {
	case talker == nil:
		m.send(s, floormsg.Message{Type: floormsg.Idle, Has: floormsg.HasSequence, Sequence: uint16(f.Sequence)})
	case !s.talks():
		m.send(s, floormsg.Message{
			Type: floormsg.Taken, Has: floormsg.HasGrantedParty | floormsg.HasPermission | floormsg.HasSequence | floormsg.HasTalkerSSRC,
			GrantedParty: talker.User, Permission: !s.ListenOnly, Sequence: uint16(f.Sequence), TalkerSSRC: talker.ssrc,
		})
	case f.Revoking == 0:
		m.sendGranted(s)
	}
}

func (m *Floors) sendGranted(s *participant0) {
	f := s.floor
	left := cmp.Or(f.rules.TalkTime, math.MaxInt32)
	if f.t2 != 0 {
		left = max(f.t2-m.now, 1)
	}
	m.send(s, floormsg.Message{
		Type: floormsg.Granted, Has: floormsg.HasDuration | floormsg.HasTalkerSSRC | floormsg.HasPriority,
		Duration: uint16(min((left+model.Second-1)/model.Second, math.MaxUint16)), TalkerSSRC: s.ssrc, Priority: uint8(f.Talker.Priority),
	})
}

func (m *Floors) sendCause(s *participant0, kind floormsg.Type, cause uint32) {
	m.send(s, floormsg.Message{Type: kind, Has: floormsg.HasCause, Cause: uint16(cause)})
}

func (m *Floors) sendQueuePosition(s *participant0) {
	msg := floormsg.Message{Type: floormsg.QueuePositionInfo, Has: floormsg.HasQueueInfo, QueuePosition: floormsg.NotQueued}
	if at := s.position(); at >= 0 {
		msg.QueuePosition, msg.QueuePriority = uint8(min(at+1, floormsg.NotQueued-1)), uint8(s.floor.Queue[at].Priority)
	}
	m.send(s, msg)
}

// send adds what every message has.
func (m *Floors) send(s *participant0, msg floormsg.Message) {
	if !s.hasFloorChannel() {
		return
	}
	msg.SSRC = cmp.Or(s.Media.Floor.FloorSsrc, serverSSRC(s.Session))
	if msg.Type != floormsg.Ack {
		msg.Has, msg.Indicator = msg.Has|floormsg.HasIndicator, s.indicator()
	}
	if s.trackInfo != "" {
		msg.Has, msg.TrackInfo = msg.Has|floormsg.HasTrackInfo, s.trackInfo
	}
	m.out.Messages = append(m.out.Messages, FloorMessage{s.Leg, msg})
}

func (s *participant0) indicator() (bits uint16) {
	switch rules := s.floor.rules; {
	case rules.Level == model.Emergency:
		bits = floormsg.IndicatorEmergency
	case rules.Level == model.ImminentPeril:
		bits = floormsg.IndicatorImminentPeril
	case !rules.Broadcast:
		bits = floormsg.IndicatorNormal
	}
	if s.floor.rules.Broadcast {
		bits |= floormsg.IndicatorBroadcast
	}
	if s.queues() {
		bits |= floormsg.IndicatorQueueing
	}
	return bits
}

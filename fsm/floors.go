package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

const (
	// A new leader jumps the sequence number by sequenceJump for each term since the
	// record was written, which happens at least every sequenceSlack messages. Clients
	// drop a number that is not newer, and one that is 2^15 ahead looks older.
	sequenceJump  = 1024
	sequenceSlack = 256
	longestJump   = 16
)

// FloorOutput is what the floors have produced. The talkers change before the messages go.
type FloorOutput struct {
	Talkers  []Talker
	Messages []FloorMessage
	// Inactive lists the sessions whose hang time has passed in silence.
	Inactive []uint64
}

// Talker says whose voice a session relays. Leg 0 is nobody's.
type Talker struct{ Session, Leg uint64 }

// FloorMessage is a message for one leg.
type FloorMessage struct {
	Leg uint64
	floormsg.Message
}

// Floors is the floor control server (TS 24.380 6.3) for the calls of one shard.
// Its output waits for no commit, so it hears of a call's changes only after theirs.
type Floors struct {
	journal *journal.Journal
	term    uint64
	now     int64
	out     FloorOutput

	floors       map[uint64]*floor
	participants map[uint64]*participant0
	deadlines    timers.Queue[*floor]
	relays       relays
}

// floor is idle with no Talker, taken with one, and revoking if it also has a cause.
type floor struct {
	*model.Floor
	rules        call.Rules
	participants []*participant0
	written      uint32 // The sequence number in the record.
	// Until then, after a takeover, the record may have missed the last grant.
	unsureUntil int64
	floorTimers
}

type participant0 struct {
	call.AddMediaLeg
	floor      *floor
	index      int
	ssrc       uint32 // As heard, or else as signalled.
	trackInfo  string // Its last Track Info, to be echoed.
	quietUntil int64  // Before this, its RTP draws no Floor Revoke.
	// missed is who talked while it was awaited, until the relay has played that to it.
	missed  *participant0
	sending bool // It was heard while the floor was unsure.
}

// NewFloors carries on from stored floors with the seats that the calls have now,
// and announces every floor again. Its timers start afresh.
func NewFloors(j *journal.Journal, term uint64, stored []*model.Floor, seats []call.AddMediaLeg, now int64) *Floors {
	m := &Floors{journal: j, term: term, now: now, floors: map[uint64]*floor{}, participants: map[uint64]*participant0{}, relays: newRelays()}
	for _, s := range seats {
		if s.Rules.Relayed {
			m.addRelayed(s)
		} else if !s.Rules.Duplex {
			m.upsert(s)
		}
	}
	for _, record := range stored {
		if f := m.floors[record.Session]; f != nil {
			f.Floor = record
		} else {
			m.auditTalker(&floor{Floor: record}, nil)
			j.Delete(record)
		}
	}
	for _, f := range sorted(m.floors) {
		m.resume(f)
		m.arm(f)
	}
	return m
}

func (m *Floors) resume(f *floor) {
	f.Sequence += sequenceJump * uint32(min(max(m.term-f.Term, 1), longestJump))
	f.Queue = slices.DeleteFunc(f.Queue, func(r *model.FloorRequest) bool {
		return m.participants[r.Leg] == nil || m.participants[r.Leg].ListenOnly
	})
	if talker := m.participants[f.Talker.GetLeg()]; talker != nil && !talker.ListenOnly && f.Revoking == 0 {
		talker.ssrc = cmp.Or(f.Talker.Ssrc, talker.ssrc)
		m.grant(f, f.Talker)
	} else {
		m.releaseFloor(f) // A takeover has used up a revoked talker's grace.
	}
	for _, s := range slices.SortedFunc(slices.Values(f.participants), func(a, b *participant0) int { return cmp.Compare(a.ImplicitRequest, b.ImplicitRequest) }) {
		m.serveImplicitRequest(s)
	}
	f.unsureUntil = m.now + endOfMedia
}

// Records returns the floors as they are now, which may be ahead of what was committed.
func (m *Floors) Records() (records []*model.Floor) {
	for _, f := range sorted(m.floors) {
		records = append(records, f.Floor)
	}
	return records
}

// Drain returns the output so far, and forgets it.
func (m *Floors) Drain() FloorOutput {
	out := m.out
	m.out = FloorOutput{}
	return out
}

// Talker returns the user who has a session's floor, or "".
func (m *Floors) Talker(session uint64) string {
	if f := m.floors[session]; f != nil && f.Talker != nil {
		return m.participants[f.Talker.Leg].User
	}
	return ""
}

// Apply carries out a committed effect of the calls. It passes over those that are not the floor's.
func (m *Floors) Apply(effect call.Effect, now int64) {
	m.now = now
	switch e := effect.(type) {
	case call.AddMediaLeg:
		if e.Rules.Relayed {
			m.addRelayed(e)
		} else if !e.Rules.Duplex {
			m.addParticipant(e)
		}
	case call.SendCallControl:
		m.sendRelayed(m.relays.legs[e.Leg], e.Message)
	case call.RemoveMediaLeg:
		m.removeRelayed(e.Leg)
		m.withParticipant(e.Leg, m.removeParticipant)
	case call.DiscardEarlyMedia:
		m.withParticipant(e.Leg, func(s *participant0) { s.missed = nil })
	case call.SetFloorRules:
		if f := m.floors[e.Session]; f != nil {
			f.rules = e.Rules
		}
	}
}

// Receive takes in a leg's floor message.
func (m *Floors) Receive(leg uint64, msg *floormsg.Message, now int64) {
	m.now = now
	m.forward(leg, msg)
	m.withParticipant(leg, func(s *participant0) {
		s.trackInfo = msg.TrackInfo
		if msg.AckRequired {
			m.send(s, floormsg.Message{Type: floormsg.Ack, Has: floormsg.HasSource | floormsg.HasAcked, Source: floormsg.SourceControlling, Acked: msg.Type})
		}
		switch msg.Type {
		case floormsg.Request:
			s.ssrc = cmp.Or(s.ssrc, msg.SSRC)
			asked := uint8(255)
			if msg.Has&floormsg.HasPriority != 0 {
				asked = msg.Priority
			}
			m.request(s, asked, false)
		case floormsg.Release:
			m.release(s)
		case floormsg.QueuePositionRequest:
			m.sendQueuePosition(s)
		}
	})
}

// Digit takes in a key of a plain SIP phone: * asks for the floor, and # gives it back.
func (m *Floors) Digit(leg uint64, digit byte, now int64) {
	switch digit {
	case '*':
		m.Receive(leg, &floormsg.Message{Type: floormsg.Request}, now)
	case '#':
		m.Receive(leg, &floormsg.Message{Type: floormsg.Release}, now)
	}
}

// Voice takes in that a leg is sending RTP. The relay reports that a few times a second.
func (m *Floors) Voice(leg uint64, ssrc uint32, now int64) {
	m.now = now
	m.withParticipant(leg, func(s *participant0) { m.onRTP(s, ssrc) })
}

// CaughtUp takes in that a callee has heard all that was kept for it.
func (m *Floors) CaughtUp(leg uint64, now int64) {
	m.now = now
	m.withParticipant(leg, func(s *participant0) {
		missed := s.missed
		s.missed = nil
		if missed != nil && s.floor.Talker == nil {
			m.nextSequence(s.floor)
			m.sendState(s)
		}
	})
}

func (m *Floors) withParticipant(leg uint64, act func(*participant0)) {
	if s := m.participants[leg]; s != nil {
		act(s)
		m.arm(s.floor)
	}
}

func (m *Floors) upsert(e call.AddMediaLeg) *participant0 {
	f := m.floors[e.Session]
	if f == nil {
		f = &floor{Floor: &model.Floor{Session: e.Session, Term: m.term}}
		m.floors[e.Session] = f
	}
	s := m.participants[e.Leg]
	if s == nil {
		s = &participant0{floor: f, index: len(f.participants)}
		m.participants[e.Leg], f.participants = s, append(f.participants, s)
	}
	if e.SSRC != s.SSRC {
		s.ssrc = e.SSRC
	}
	s.AddMediaLeg, f.rules = e, e.Rules
	return s
}

// addParticipant tells a newcomer how the floor stands, unless its implicit request won it.
func (m *Floors) addParticipant(e call.AddMediaLeg) {
	old := m.participants[e.Leg]
	newcomer := old == nil || old.Awaited
	s := m.upsert(e)
	f := s.floor
	if e.Awaited && f.Talker != nil {
		s.missed = m.participants[f.Talker.Leg]
	}
	if old == nil && len(f.participants) == 1 {
		m.nextSequence(f)
		m.startIdle(f)
		m.store(f)
	}
	if s.ListenOnly { // It may have asked while an emergency let it talk.
		m.dequeue(s)
		if s.talks() && f.Revoking == 0 {
			m.revoke(f, floormsg.RevokeNoPermission)
		}
	}
	if won := m.serveImplicitRequest(s); !won && (newcomer || e.Announce) {
		m.sendState(s)
	}
	m.arm(f)
}

func (m *Floors) removeParticipant(s *participant0) {
	f, last := s.floor, s.floor.participants[len(s.floor.participants)-1]
	f.participants[s.index], last.index = last, s.index
	f.participants = f.participants[:len(f.participants)-1]
	delete(m.participants, s.Leg)
	m.dequeue(s)
	switch {
	case len(f.participants) == 0:
		m.auditTalker(f, nil)
		f.floorTimers = floorTimers{}
		delete(m.floors, f.Session)
		m.journal.Delete(f.Floor)
	case s.talks():
		m.releaseFloor(f)
	}
}

func (m *Floors) store(f *floor) {
	f.Term, f.written = m.term, f.Sequence
	m.journal.Put(f.Floor)
}

// nextSequence starts a new Floor Taken or Floor Idle (TS 24.380 8.2.3.10).
func (m *Floors) nextSequence(f *floor) {
	f.Sequence++
	if f.Sequence-f.written >= sequenceSlack {
		m.store(f)
	}
}

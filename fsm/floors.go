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

	floors    map[uint64]*floor
	seats     map[uint64]*seat
	deadlines timers.Queue[*floor]
	relays    relays
}

// floor is idle with no Talker, taken with one, and revoking if it also has a cause.
type floor struct {
	*model.Floor
	rules   call.Rules
	seats   []*seat
	written uint32 // The sequence number in the record.
	// Until then, after a takeover, the record may have missed the last grant.
	unsureUntil int64
	floorTimers
}

type seat struct {
	call.AddMediaLeg
	floor      *floor
	index      int
	ssrc       uint32 // As heard, or else as signalled.
	track      string // Its last Track Info, to be echoed.
	quietUntil int64  // Before this, its RTP draws no Floor Revoke.
	// missed is who talked while it was awaited, until the relay has played that to it.
	missed  *seat
	sending bool // It was heard while the floor was unsure.
}

// NewFloors carries on from stored floors with the seats that the calls have now,
// and announces every floor again. Its timers start afresh.
func NewFloors(j *journal.Journal, term uint64, stored []*model.Floor, seats []call.AddMediaLeg, now int64) *Floors {
	m := &Floors{journal: j, term: term, now: now, floors: map[uint64]*floor{}, seats: map[uint64]*seat{}, relays: newRelays()}
	for _, s := range seats {
		if s.Rules.Relayed {
			m.seatRelayed(s)
		} else if !s.Rules.Duplex {
			m.place(s)
		}
	}
	for _, record := range stored {
		if f := m.floors[record.Session]; f != nil {
			f.Floor = record
		} else {
			m.noteTalker(&floor{Floor: record}, nil)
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
	f.Queue = slices.DeleteFunc(f.Queue, func(r *model.FloorRequest) bool { return m.seats[r.Leg] == nil || m.seats[r.Leg].ListenOnly })
	if talker := m.seats[f.Talker.GetLeg()]; talker != nil && !talker.ListenOnly && f.Revoking == 0 {
		talker.ssrc = cmp.Or(f.Talker.Ssrc, talker.ssrc)
		m.grant(f, f.Talker)
	} else {
		m.free(f) // A takeover has used up a revoked talker's grace.
	}
	for _, s := range slices.SortedFunc(slices.Values(f.seats), func(a, b *seat) int { return cmp.Compare(a.ImplicitRequest, b.ImplicitRequest) }) {
		m.serveClaim(s)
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
		return m.seats[f.Talker.Leg].User
	}
	return ""
}

// Apply carries out a committed effect of the calls. It passes over those that are not the floor's.
func (m *Floors) Apply(effect call.Effect, now int64) {
	m.now = now
	switch e := effect.(type) {
	case call.AddMediaLeg:
		if e.Rules.Relayed {
			m.seatRelayed(e)
		} else if !e.Rules.Duplex {
			m.seat(e)
		}
	case call.SendCallControl:
		m.pass(m.relays.legs[e.Leg], e.Message)
	case call.RemoveMediaLeg:
		m.unseatRelayed(e.Leg)
		m.on(e.Leg, m.unseat)
	case call.DiscardEarlyMedia:
		m.on(e.Leg, func(s *seat) { s.missed = nil })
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
	m.on(leg, func(s *seat) {
		s.track = msg.TrackInfo
		if msg.AckRequired {
			m.say(s, floormsg.Message{Type: floormsg.Ack, Has: floormsg.HasSource | floormsg.HasAcked, Source: floormsg.SourceControlling, Acked: msg.Type})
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
			m.sayPosition(s)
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
	m.on(leg, func(s *seat) { m.hear(s, ssrc) })
}

// CaughtUp takes in that a callee has heard all that was kept for it.
func (m *Floors) CaughtUp(leg uint64, now int64) {
	m.now = now
	m.on(leg, func(s *seat) {
		missed := s.missed
		if s.missed = nil; missed != nil && s.floor.Talker == nil {
			m.next(s.floor)
			m.sayState(s)
		}
	})
}

func (m *Floors) on(leg uint64, act func(*seat)) {
	if s := m.seats[leg]; s != nil {
		act(s)
		m.arm(s.floor)
	}
}

func (m *Floors) place(e call.AddMediaLeg) *seat {
	f := m.floors[e.Session]
	if f == nil {
		f = &floor{Floor: &model.Floor{Session: e.Session, Term: m.term}}
		m.floors[e.Session] = f
	}
	s := m.seats[e.Leg]
	if s == nil {
		s = &seat{floor: f, index: len(f.seats)}
		m.seats[e.Leg], f.seats = s, append(f.seats, s)
	}
	if e.SSRC != s.SSRC {
		s.ssrc = e.SSRC
	}
	s.AddMediaLeg, f.rules = e, e.Rules
	return s
}

// seat tells a newcomer how the floor stands, unless its implicit request won it.
func (m *Floors) seat(e call.AddMediaLeg) {
	old := m.seats[e.Leg]
	newcomer := old == nil || old.Awaited
	s := m.place(e)
	f := s.floor
	if e.Awaited && f.Talker != nil {
		s.missed = m.seats[f.Talker.Leg]
	}
	if old == nil && len(f.seats) == 1 {
		m.next(f)
		m.startIdle(f)
		m.store(f)
	}
	if s.ListenOnly { // It may have asked while an emergency let it talk.
		if m.dequeue(s); s.talks() && f.Revoking == 0 {
			m.revoke(f, floormsg.RevokeNoPermission)
		}
	}
	if won := m.serveClaim(s); !won && (newcomer || e.Announce) {
		m.sayState(s)
	}
	m.arm(f)
}

func (m *Floors) unseat(s *seat) {
	f, last := s.floor, s.floor.seats[len(s.floor.seats)-1]
	f.seats[s.index], last.index = last, s.index
	f.seats = f.seats[:len(f.seats)-1]
	delete(m.seats, s.Leg)
	m.dequeue(s)
	switch {
	case len(f.seats) == 0:
		m.noteTalker(f, nil)
		f.floorTimers = floorTimers{}
		delete(m.floors, f.Session)
		m.journal.Delete(f.Floor)
	case s.talks():
		m.free(f)
	}
}

func (m *Floors) store(f *floor) {
	f.Term, f.written = m.term, f.Sequence
	m.journal.Put(f.Floor)
}

// next starts a new Floor Taken or Floor Idle (TS 24.380 8.2.3.10).
func (m *Floors) next(f *floor) {
	if f.Sequence++; f.Sequence-f.written >= sequenceSlack {
		m.store(f)
	}
}

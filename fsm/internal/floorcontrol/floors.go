// Package floorcontrol is the floor control server of TS 24.380 6.3, as a pure state machine.
//
// Start at [Floors.Receive]. arbitration.go decides who talks, messages.go says so to the
// participants, and relay.go passes floor messages on for calls that are controlled elsewhere.
package floorcontrol

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/fsm/internal/negotiate"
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
// Its output waits for no commit. A client must not be shown what could be lost, so it hears of a call's changes only after their commit.
type Floors struct {
	journal *journal.Journal
	term    uint64
	now     int64
	out     FloorOutput

	controls     map[uint64]*control
	participants map[uint64]*participant
	deadlines    timers.Queue[*control]
	relays       relays
}

// control is the floor of one call (TS 24.380 6.3.4). It is idle with no Talker, taken with one, and revoking if it also has a cause.
type control struct {
	*model.Floor
	rules        call.Rules
	participants []*participant
	written      uint32 // The sequence number in the record.
	// Until then, after a takeover, the record may have missed the last grant.
	unsureUntil int64
	floorTimers
}

type participant struct {
	call.AddMediaLeg
	control    *control
	index      int
	ssrc       uint32 // As heard, or else as signalled.
	trackInfo  string // Its last Track Info, to be echoed.
	quietUntil int64  // Before this, its RTP draws no Floor Revoke.
	// missed is who talked while it was awaited, until the relay has played that to it.
	missed  *participant
	sending bool // It was heard while the floor was unsure.
	// expectsMultiTalker says that its last message took the call for one in which several may talk.
	expectsMultiTalker bool
}

// New carries on from stored floors with the legs that the calls have now,
// and announces every floor again. Its timers start afresh.
func New(j *journal.Journal, term uint64, stored []*model.Floor, legs []call.AddMediaLeg, now int64) *Floors {
	f := &Floors{
		journal: j, term: term, now: now,
		controls: map[uint64]*control{}, participants: map[uint64]*participant{}, relays: newRelays(),
	}
	for _, p := range legs {
		if p.Rules.Relayed {
			f.addRelayed(p)
		} else if !p.Rules.Duplex {
			f.upsert(p)
		}
	}
	for _, record := range stored {
		if c := f.controls[record.Session]; c != nil {
			c.Floor = record
		} else {
			f.auditTalker(&control{Floor: record}, nil)
			j.Delete(record)
		}
	}
	for _, c := range collections.Sorted(f.controls) {
		f.resume(c)
		f.arm(c)
	}
	return f
}

func (f *Floors) resume(c *control) {
	c.Sequence += sequenceJump * uint32(min(max(f.term-c.Term, 1), longestJump))
	c.Queue = slices.DeleteFunc(c.Queue, func(r *model.FloorRequest) bool {
		return f.participants[r.Leg] == nil || f.participants[r.Leg].ListenOnly
	})
	if talker := f.participants[c.Talker.GetLeg()]; talker != nil && !talker.ListenOnly && c.Revoking == 0 {
		talker.ssrc = cmp.Or(c.Talker.Ssrc, talker.ssrc)
		f.grant(c, c.Talker)
	} else {
		f.releaseFloor(c) // A takeover has used up a revoked talker's grace.
	}
	inOrderOfRequest := func(a, b *participant) int { return cmp.Compare(a.ImplicitRequest, b.ImplicitRequest) }
	for _, p := range slices.SortedFunc(slices.Values(c.participants), inOrderOfRequest) {
		f.serveImplicitRequest(p)
	}
	c.unsureUntil = f.now + endOfMedia
}

// Records returns the floors as they are now, which may be ahead of what was committed.
func (f *Floors) Records() (records []*model.Floor) {
	for _, c := range collections.Sorted(f.controls) {
		records = append(records, c.Floor)
	}
	return records
}

// Drain returns the output so far, and forgets it.
func (f *Floors) Drain() FloorOutput {
	out := f.out
	f.out = FloorOutput{}
	return out
}

// Talker returns the user who has a session's floor, or "".
func (f *Floors) Talker(session uint64) string {
	if c := f.controls[session]; c != nil && c.Talker != nil {
		return f.participants[c.Talker.Leg].User
	}
	return ""
}

// Apply carries out a committed effect of the calls. It passes over those that are not the floor's.
func (f *Floors) Apply(effect call.Effect, now int64) {
	f.now = now
	switch e := effect.(type) {
	case call.AddMediaLeg:
		if e.Rules.Relayed {
			f.addRelayed(e)
		} else if !e.Rules.Duplex {
			f.addParticipant(e)
		}
	case call.SendCallControl:
		f.sendRelayed(f.relays.legs[e.Leg], e.Message)
	case call.RemoveMediaLeg:
		f.removeRelayed(e.Leg)
		f.withParticipant(e.Leg, f.removeParticipant)
	case call.DiscardEarlyMedia:
		f.withParticipant(e.Leg, func(p *participant) { p.missed = nil })
	case call.SetFloorRules:
		if c := f.controls[e.Session]; c != nil {
			f.setRules(c, e.Rules)
		}
	}
}

// Receive takes in a leg's floor message.
func (f *Floors) Receive(leg uint64, msg *floormsg.Message, now int64) {
	f.now = now
	f.forward(leg, msg)
	f.withParticipant(leg, func(p *participant) {
		p.trackInfo = msg.TrackInfo
		p.expectsMultiTalker = msg.Indicator&floormsg.IndicatorMultiTalker != 0
		if msg.AckRequired {
			f.send(p, floormsg.Message{
				Type: floormsg.Ack, Has: floormsg.HasSource | floormsg.HasAcked, Source: floormsg.SourceControlling, Acked: msg.Type,
			})
		}
		switch msg.Type {
		case floormsg.Request:
			if p.ssrc == 0 {
				p.ssrc = p.chooseSSRC(msg.SSRC)
			}
			asked := uint8(255)
			if msg.Has&floormsg.HasPriority != 0 {
				asked = msg.Priority
			}
			f.request(p, asked, false)
		case floormsg.Release:
			f.release(p)
		case floormsg.RevokeRequest:
			f.revokeRequested(p, msg)
		case floormsg.QueuePositionRequest:
			f.sendQueuePosition(p)
		}
	})
}

// chooseSSRC returns the audio SSRC to grant a leg that has neither signalled nor sent one. Older clients put theirs in the
// header of a Floor Request. One that has negotiated mc_floor_ssrc puts ours there, which is the same for the whole call.
func (p *participant) chooseSSRC(inHeader uint32) uint32 {
	isTaken := func(ssrc uint32) bool {
		usesIt := func(other *participant) bool { return other.ssrc == ssrc }
		return ssrc == 0 || ssrc == negotiate.ServerSSRC(p.Session) || slices.ContainsFunc(p.control.participants, usesIt)
	}
	if !isTaken(inHeader) {
		return inHeader
	}
	ssrc := uint32(p.Leg)
	for isTaken(ssrc) {
		ssrc++
	}
	return ssrc
}

// Digit takes in a key of a plain SIP phone: * asks for the floor, and # gives it back.
func (f *Floors) Digit(leg uint64, digit byte, now int64) {
	switch digit {
	case '*':
		f.Receive(leg, &floormsg.Message{Type: floormsg.Request}, now)
	case '#':
		f.Receive(leg, &floormsg.Message{Type: floormsg.Release}, now)
	}
}

// Voice takes in that a leg is sending RTP. The relay reports that a few times a second.
func (f *Floors) Voice(leg uint64, ssrc uint32, now int64) {
	f.now = now
	f.withParticipant(leg, func(p *participant) { f.onRTP(p, ssrc) })
}

// Latched takes in that a leg's floor channel has been found behind its NAT. What it was sent until now has been lost.
func (f *Floors) Latched(leg uint64, now int64) {
	f.now = now
	f.repeatRelayed(leg)
	f.withParticipant(leg, f.sendFloorState)
}

// CaughtUp takes in that a callee has heard all that was kept for it.
func (f *Floors) CaughtUp(leg uint64, now int64) {
	f.now = now
	f.withParticipant(leg, func(p *participant) {
		missed := p.missed
		p.missed = nil
		if missed != nil && p.control.Talker == nil {
			f.nextSequence(p.control)
			f.sendFloorState(p)
		}
	})
}

func (f *Floors) withParticipant(leg uint64, act func(*participant)) {
	if p := f.participants[leg]; p != nil {
		act(p)
		f.arm(p.control)
	}
}

func (f *Floors) upsert(e call.AddMediaLeg) *participant {
	c := f.controls[e.Session]
	if c == nil {
		c = &control{Floor: &model.Floor{Session: e.Session, Term: f.term}}
		f.controls[e.Session] = c
	}
	p := f.participants[e.Leg]
	if p == nil {
		p = &participant{control: c, index: len(c.participants)}
		f.participants[e.Leg], c.participants = p, append(c.participants, p)
	}
	if e.SSRC != p.SSRC {
		p.ssrc = e.SSRC
	}
	p.AddMediaLeg = e
	f.setRules(c, e.Rules)
	return p
}

// addParticipant tells a newcomer how the floor stands, unless its implicit request won it.
func (f *Floors) addParticipant(e call.AddMediaLeg) {
	old := f.participants[e.Leg]
	newcomer := old == nil || old.Awaited
	p := f.upsert(e)
	c := p.control
	if e.Awaited && c.Talker != nil {
		p.missed = f.participants[c.Talker.Leg]
	}
	if old == nil && len(c.participants) == 1 {
		f.nextSequence(c)
		f.startIdle(c)
		f.store(c)
	}
	if p.ListenOnly { // It may have asked while an emergency let it talk.
		f.dequeue(p)
		if p.talks() && c.Revoking == 0 {
			f.revoke(c, floormsg.RevokeNoPermission)
		}
	}
	if won := f.serveImplicitRequest(p); !won && (newcomer || e.Announce) {
		f.sendFloorState(p)
	}
	f.arm(c)
}

func (f *Floors) removeParticipant(p *participant) {
	c, last := p.control, p.control.participants[len(p.control.participants)-1]
	c.participants[p.index], last.index = last, p.index
	c.participants = c.participants[:len(c.participants)-1]
	delete(f.participants, p.Leg)
	f.dequeue(p)
	switch {
	case len(c.participants) == 0:
		f.auditTalker(c, nil)
		c.floorTimers = floorTimers{}
		delete(f.controls, c.Session)
		f.journal.Delete(c.Floor)
	case p.talks():
		f.releaseFloor(c)
	}
}

func (f *Floors) store(c *control) {
	c.Term, c.written = f.term, c.Sequence
	f.journal.Put(c.Floor)
}

// nextSequence starts a new Floor Taken or Floor Idle (TS 24.380 8.2.3.10).
func (f *Floors) nextSequence(c *control) {
	c.Sequence++
	if c.Sequence-c.written >= sequenceSlack {
		f.store(c)
	}
}

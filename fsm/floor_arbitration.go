package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Who talks: the states of TS 24.380 6.3.4, and of each participant in 6.3.5.

// The timers and counters of TS 24.380 11.1.3 and 11.2.3.
const (
	endOfMedia    = 4 * model.Second // T1
	grace         = 3 * model.Second // T3
	idleRepeat    = model.Second     // T7
	idleRepeats   = 10               // C7
	revokeRepeat  = model.Second     // T8
	grantedRepeat = model.Second     // T20
	grantedTries  = 3                // C20
)

const (
	// trailingVoice is how long RTP may follow the end of a talk burst without a Floor Revoke.
	trailingVoice = 500
	maxQueue      = 100
	// preemptive is the floor priority from which a role pre-empts lower talkers.
	preemptive = 200
)

// floorTimers are deadlines, and 0 when stopped. Every change of state stops them all.
type floorTimers struct {
	t1, t2, t3, t4, t7, t8, t20 int64
	c7, c20                     int
}

func (s *participant0) talks() bool { return s.floor.Talker.GetLeg() == s.Leg }

// hasFloorChannel reports whether the leg has a floor channel. A plain SIP phone has none.
func (s *participant0) hasFloorChannel() bool { return s.Media.Floor != nil }

func (s *participant0) queues() bool { return s.floor.rules.Queueing && s.Media.Floor.GetQueueing() }

// rank decides who pre-empts whom. It comes from our own state, never from what the client claims.
func (s *participant0) rank() int {
	switch {
	case s.Level != model.Normal:
		return 1000 * int(s.Level)
	case s.Priority >= preemptive:
		return int(s.Priority)
	}
	return 0
}

// serveImplicitRequest makes a leg's implicit request, once, and reports whether that won it the floor.
func (m *Floors) serveImplicitRequest(s *participant0) bool {
	f := s.floor
	if s.ImplicitRequest <= f.Served {
		return false
	}
	f.Served = s.ImplicitRequest
	m.store(f)
	m.request(s, 255, true)
	return s.talks()
}

func (m *Floors) request(s *participant0, asked uint8, implicit bool) {
	f := s.floor
	f.unsureUntil, s.missed = 0, nil
	priority := uint32(min(asked, s.Priority))
	if channel := s.Media.Floor; channel != nil && channel.Priority != nil {
		priority = min(priority, *channel.Priority)
	}
	request := &model.FloorRequest{Leg: s.Leg, Priority: priority}
	deny := func(cause uint32) {
		if !implicit {
			m.sendCause(s, floormsg.Deny, cause)
		}
	}
	switch {
	case s.ListenOnly:
		deny(floormsg.DenyReceiveOnly)
	case s.talks():
		m.requestAgain(s, request, implicit)
	case f.Talker == nil && len(f.participants) == 1 && !implicit:
		deny(floormsg.DenyAlone)
	case f.Talker == nil:
		m.grant(f, request)
	case s.rank() > m.participants[f.Talker.Leg].rank():
		m.preempt(s, request)
	case !s.queues():
		deny(floormsg.DenyTaken)
	case len(f.Queue) >= maxQueue && s.position() < 0 && s.Level == model.Normal:
		deny(floormsg.DenyQueueFull)
	default:
		m.enqueue(s, request)
		m.sendQueuePosition(s)
	}
}

// requestAgain answers the talker's own request. One who is being revoked keeps the floor only by a new emergency.
func (m *Floors) requestAgain(s *participant0, request *model.FloorRequest, implicit bool) {
	f := s.floor
	outranksQueue := len(f.Queue) == 0 || s.rank() > m.participants[f.Queue[0].Leg].rank()
	switch {
	case f.Revoking == 0:
		m.sendGranted(s)
	case s.Level == model.Emergency && outranksQueue && (implicit || f.Revoking == floormsg.RevokePreempted):
		m.grant(f, request)
	default:
		m.sendCause(s, floormsg.Revoke, f.Revoking)
	}
}

// preempt revokes the talker. An emergency does not wait out the grace time.
func (m *Floors) preempt(s *participant0, request *model.FloorRequest) {
	f, talker := s.floor, m.participants[s.floor.Talker.Leg]
	if s.Level == model.Emergency {
		m.sendCause(talker, floormsg.Revoke, floormsg.RevokePreempted)
		m.dequeue(s)
		m.grant(f, request)
		talker.quietUntil = m.now + revokeRepeat
		return
	}
	m.enqueue(s, request)
	if s.queues() {
		m.sendQueuePosition(s)
	}
	if f.Revoking == 0 {
		m.revoke(f, floormsg.RevokePreempted)
	}
}

func (m *Floors) release(s *participant0) {
	f := s.floor
	s.quietUntil, s.sending = m.now+trailingVoice, false
	if s.talks() {
		m.releaseFloor(f)
		return
	}
	m.dequeue(s)
	m.nextSequence(f)
	m.sendState(s)
}

func (m *Floors) onRTP(s *participant0, ssrc uint32) {
	f, renamed := s.floor, s.ssrc != ssrc
	s.ssrc = ssrc
	switch unsure := f.unsureUntil > m.now; {
	case s.talks():
		f.unsureUntil, f.t1, f.t20 = 0, m.now+endOfMedia, 0
		if f.t2 == 0 && f.Revoking == 0 && f.rules.TalkTime != 0 {
			f.t2 = m.now + f.rules.TalkTime
		}
		if renamed { // Listeners were told to expect another SSRC.
			f.Talker.Ssrc = ssrc
			m.store(f)
			m.announce(f)
		}
	case !s.hasFloorChannel(), s.quietUntil > m.now: // A phone always sends.
	case unsure && !s.sending && !s.ListenOnly:
		s.sending = true // The recorded talker has until the next report to be heard.
	case unsure && !s.ListenOnly:
		m.dequeue(s)
		m.grant(f, &model.FloorRequest{Leg: s.Leg})
	default:
		s.quietUntil = m.now + revokeRepeat
		m.sendCause(s, floormsg.Revoke, floormsg.RevokeNoPermission)
	}
}

func (m *Floors) grant(f *floor, request *model.FloorRequest) {
	s := m.participants[request.Leg]
	request.Ssrc = s.ssrc
	for _, other := range f.participants[:min(len(f.participants), 2)] { // Only a private call awaits anyone.
		if other.Awaited {
			other.missed = s
		}
	}
	m.setTalker(f, request)
	f.t1 = m.now + endOfMedia
	m.sendGranted(s)
	m.announce(f)
}

// releaseFloor gives the floor to the head of the queue, with no Floor Idle between.
func (m *Floors) releaseFloor(f *floor) {
	if len(f.Queue) > 0 {
		head := f.Queue[0]
		f.Queue = f.Queue[1:]
		m.grant(f, head)
		f.t20, f.c20 = m.now+grantedRepeat, 1
		return
	}
	m.setTalker(f, nil)
	m.startIdle(f)
	m.announce(f)
}

func (m *Floors) setTalker(f *floor, to *model.FloorRequest) {
	if last := m.participants[f.Talker.GetLeg()]; last != nil {
		last.quietUntil = m.now + trailingVoice
	}
	m.auditTalker(f, to)
	f.Talker, f.Revoking, f.unsureUntil, f.floorTimers = to, 0, 0, floorTimers{}
	m.out.Talkers = append(m.out.Talkers, Talker{f.Session, to.GetLeg()})
	m.store(f)
}

func (m *Floors) startIdle(f *floor) {
	f.t7, f.c7 = m.now+idleRepeat, 1
	if f.rules.HangTime != 0 {
		f.t4 = m.now + f.rules.HangTime
	}
}

// revoke asks the talker to stop. Its voice is still relayed for the grace time.
func (m *Floors) revoke(f *floor, cause uint32) {
	f.Revoking, f.floorTimers = cause, floorTimers{t3: m.now + grace, t8: m.now + revokeRepeat}
	m.store(f)
	m.sendCause(m.participants[f.Talker.Leg], floormsg.Revoke, cause)
}

// position returns the leg's index in the queue, or -1.
func (s *participant0) position() int {
	return slices.IndexFunc(s.floor.Queue, func(r *model.FloorRequest) bool { return r.Leg == s.Leg })
}

// enqueue orders by rank, then priority, then arrival. A repeated request keeps its place.
func (m *Floors) enqueue(s *participant0, request *model.FloorRequest) {
	f := s.floor
	if at := s.position(); at >= 0 && f.Queue[at].Priority == request.Priority {
		f.Queue[at] = request
	} else {
		m.dequeue(s)
		f.Queue = append(f.Queue, request)
	}
	slices.SortStableFunc(f.Queue, func(a, b *model.FloorRequest) int {
		return cmp.Or(cmp.Compare(m.participants[b.Leg].rank(), m.participants[a.Leg].rank()), cmp.Compare(b.Priority, a.Priority))
	})
	m.store(f)
}

func (m *Floors) dequeue(s *participant0) {
	if at := s.position(); at >= 0 {
		s.floor.Queue = slices.Delete(s.floor.Queue, at, at+1)
		m.store(s.floor)
	}
}

func (m *Floors) arm(f *floor) {
	m.deadlines.Set(f, timers.Earliest(f.t1, f.t2, f.t3, f.t4, f.t7, f.t8, f.t20))
}

// Next returns when Tick is next due.
func (m *Floors) Next() int64 { return m.deadlines.Next() }

// Tick acts on one timer that has run out, and reports whether there was one.
func (m *Floors) Tick(now int64) bool {
	m.now = now
	f, ok := m.deadlines.Pop(now)
	if !ok {
		return false
	}
	// repeat restarts a timer while its counter allows.
	repeat := func(timer *int64, interval int64, counter *int, limit int) {
		*timer, *counter = now+interval, *counter+1
		if *counter >= limit {
			*timer = 0
		}
	}
	switch {
	case timers.Due(f.t1, now), timers.Due(f.t3, now):
		m.releaseFloor(f)
	case timers.Due(f.t2, now):
		m.revoke(f, floormsg.RevokeTooLong)
	case timers.Due(f.t8, now):
		f.t8 = now + revokeRepeat
		m.sendCause(m.participants[f.Talker.Leg], floormsg.Revoke, f.Revoking)
	case timers.Due(f.t20, now):
		repeat(&f.t20, grantedRepeat, &f.c20, grantedTries)
		m.sendGranted(m.participants[f.Talker.Leg])
	case timers.Due(f.t4, now):
		f.t4 = 0
		m.out.Inactive = append(m.out.Inactive, f.Session)
	case timers.Due(f.t7, now):
		repeat(&f.t7, idleRepeat, &f.c7, idleRepeats)
		m.announce(f)
	}
	m.arm(f)
	return true
}

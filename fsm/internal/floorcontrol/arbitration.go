package floorcontrol

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Who talks: the states of TS 24.380 6.3.4, and of each participant in 6.3.5.

// The timers and counters of TS 24.380 11.1.3 and 11.2.3.
const (
	endOfMedia    = model.EndOfMediaTime  // T1
	grace         = model.GraceTime       // T3
	idleRepeat    = model.IdleInterval    // T7
	idleRepeats   = model.IdleRepeats     // C7
	revokeRepeat  = model.RevokeInterval  // T8
	grantedRepeat = model.GrantedInterval // T20
	grantedTries  = model.GrantedTries    // C20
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

func (p *participant) talks() bool { return p.control.Talker.GetLeg() == p.Leg }

// hasFloorChannel reports whether the leg has a floor channel. A plain SIP phone has none.
func (p *participant) hasFloorChannel() bool { return p.Media.Floor != nil }

func (p *participant) queues() bool { return p.control.rules.Queueing && p.Media.Floor.GetQueueing() }

// rank decides who pre-empts whom. It comes from our own state, never from what the client claims.
func (p *participant) rank() int {
	switch {
	case p.Level != model.Normal:
		return 1000 * int(p.Level)
	case p.Priority >= preemptive:
		return int(p.Priority)
	}
	return 0
}

// serveImplicitRequest makes a leg's implicit request, once, and reports whether that won it the floor.
func (f *Floors) serveImplicitRequest(p *participant) bool {
	c := p.control
	if p.ImplicitRequest <= c.Served {
		return false
	}
	c.Served = p.ImplicitRequest
	f.store(c)
	f.request(p, 255, true)
	return p.talks()
}

func (f *Floors) request(p *participant, asked uint8, implicit bool) {
	c := p.control
	c.unsureUntil, p.missed = 0, nil
	priority := uint32(min(asked, p.Priority))
	if channel := p.Media.Floor; channel != nil && channel.Priority != nil {
		priority = min(priority, *channel.Priority)
	}
	request := &model.FloorRequest{Leg: p.Leg, Priority: priority}
	deny := func(cause uint32) {
		if !implicit {
			f.sendCause(p, floormsg.Deny, cause)
		}
	}
	switch {
	case p.ListenOnly:
		deny(floormsg.DenyReceiveOnly)
	case p.talks():
		f.requestAgain(p, request, implicit)
	case c.Talker == nil && len(c.participants) == 1 && !implicit:
		deny(floormsg.DenyAlone)
	case c.Talker == nil:
		f.grant(c, request)
	case p.rank() > f.participants[c.Talker.Leg].rank():
		f.preempt(p, request)
	case !p.queues():
		deny(floormsg.DenyTaken)
	case len(c.Queue) >= maxQueue && p.position() < 0 && p.Level == model.Normal:
		deny(floormsg.DenyQueueFull)
	default:
		f.enqueue(p, request)
		f.sendQueuePosition(p)
	}
}

// requestAgain answers the talker's own request. One who is being revoked keeps the floor only by a new emergency.
func (f *Floors) requestAgain(p *participant, request *model.FloorRequest, implicit bool) {
	c := p.control
	outranksQueue := len(c.Queue) == 0 || p.rank() > f.participants[c.Queue[0].Leg].rank()
	switch {
	case c.Revoking == 0:
		f.sendGranted(p)
	case p.Level == model.Emergency && outranksQueue && (implicit || c.Revoking == floormsg.RevokePreempted):
		f.grant(c, request)
	default:
		f.sendCause(p, floormsg.Revoke, c.Revoking)
	}
}

// preempt revokes the talker. An emergency does not wait out the grace time.
func (f *Floors) preempt(p *participant, request *model.FloorRequest) {
	c, talker := p.control, f.participants[p.control.Talker.Leg]
	if p.Level == model.Emergency {
		f.sendCause(talker, floormsg.Revoke, floormsg.RevokePreempted)
		f.dequeue(p)
		f.grant(c, request)
		talker.quietUntil = f.now + revokeRepeat
		return
	}
	f.enqueue(p, request)
	if p.queues() {
		f.sendQueuePosition(p)
	}
	if c.Revoking == 0 {
		f.revoke(c, floormsg.RevokePreempted)
	}
}

func (f *Floors) release(p *participant) {
	c := p.control
	p.quietUntil, p.sending = f.now+trailingVoice, false
	if p.talks() {
		f.releaseFloor(c)
		return
	}
	f.dequeue(p)
	f.nextSequence(c)
	f.sendFloorState(p)
}

func (f *Floors) onRTP(p *participant, ssrc uint32) {
	c, renamed := p.control, p.ssrc != ssrc
	p.ssrc = ssrc
	switch unsure := c.unsureUntil > f.now; {
	case p.talks():
		c.unsureUntil, c.t1, c.t20 = 0, f.now+endOfMedia, 0
		if c.t2 == 0 && c.Revoking == 0 && c.rules.TalkTime != 0 {
			c.t2 = f.now + c.rules.TalkTime
		}
		if renamed { // Listeners were told to expect another SSRC.
			c.Talker.Ssrc = ssrc
			f.store(c)
			f.announce(c)
		}
	case !p.hasFloorChannel(), p.quietUntil > f.now: // A phone always sends.
	case unsure && c.Talker != nil && f.participants[c.Talker.Leg].rank() > p.rank():
		// This leg cannot have taken the floor from that talker, who may only be late to move to our address.
	case unsure && !p.sending && !p.ListenOnly:
		p.sending = true // The recorded talker has until the next report to be heard.
	case unsure && !p.ListenOnly:
		f.dequeue(p)
		f.grant(c, &model.FloorRequest{Leg: p.Leg})
	default:
		p.quietUntil = f.now + revokeRepeat
		f.sendCause(p, floormsg.Revoke, floormsg.RevokeNoPermission)
	}
}

func (f *Floors) grant(c *control, request *model.FloorRequest) {
	p := f.participants[request.Leg]
	request.Ssrc = p.ssrc
	for _, other := range c.participants[:min(len(c.participants), 2)] { // Only a private call awaits anyone.
		if other.Awaited {
			other.missed = p
		}
	}
	f.setTalker(c, request)
	c.t1 = f.now + endOfMedia
	f.sendGranted(p)
	f.announce(c)
}

// releaseFloor gives the floor to the head of the queue, with no Floor Idle between.
func (f *Floors) releaseFloor(c *control) {
	if len(c.Queue) > 0 {
		head := c.Queue[0]
		c.Queue = c.Queue[1:]
		f.grant(c, head)
		c.t20, c.c20 = f.now+grantedRepeat, 1
		return
	}
	f.setTalker(c, nil)
	f.startIdle(c)
	f.announce(c)
}

func (f *Floors) setTalker(c *control, to *model.FloorRequest) {
	if last := f.participants[c.Talker.GetLeg()]; last != nil {
		last.quietUntil = f.now + trailingVoice
	}
	f.auditTalker(c, to)
	c.Talker, c.Revoking, c.unsureUntil, c.floorTimers = to, 0, 0, floorTimers{}
	f.out.Talkers = append(f.out.Talkers, Talker{c.Session, to.GetLeg()})
	f.store(c)
}

// setRules starts or stops T4 of an idle floor, if the call has gained or lost its hang time.
func (f *Floors) setRules(c *control, rules call.Rules) {
	hangTimeChanged := c.rules.HangTime != rules.HangTime
	c.rules = rules
	if !hangTimeChanged || c.Talker != nil {
		return
	}
	c.t4 = 0
	if rules.HangTime != 0 {
		c.t4 = f.now + rules.HangTime
	}
	f.arm(c)
}

func (f *Floors) startIdle(c *control) {
	c.t7, c.c7 = f.now+idleRepeat, 1
	if c.rules.HangTime != 0 {
		c.t4 = f.now + c.rules.HangTime
	}
}

// revoke asks the talker to stop. Its voice is still relayed for the grace time.
func (f *Floors) revoke(c *control, cause uint32) {
	c.Revoking, c.floorTimers = cause, floorTimers{t3: f.now + grace, t8: f.now + revokeRepeat}
	f.store(c)
	f.sendCause(f.participants[c.Talker.Leg], floormsg.Revoke, cause)
}

// position returns the leg's index in the queue, or -1.
func (p *participant) position() int {
	return slices.IndexFunc(p.control.Queue, func(r *model.FloorRequest) bool { return r.Leg == p.Leg })
}

// enqueue orders by rank, then priority, then arrival. A repeated request keeps its place.
func (f *Floors) enqueue(p *participant, request *model.FloorRequest) {
	c := p.control
	if at := p.position(); at >= 0 && c.Queue[at].Priority == request.Priority {
		c.Queue[at] = request
	} else {
		f.dequeue(p)
		c.Queue = append(c.Queue, request)
	}
	slices.SortStableFunc(c.Queue, func(a, b *model.FloorRequest) int {
		return cmp.Or(cmp.Compare(f.participants[b.Leg].rank(), f.participants[a.Leg].rank()), cmp.Compare(b.Priority, a.Priority))
	})
	f.store(c)
}

func (f *Floors) dequeue(p *participant) {
	if at := p.position(); at >= 0 {
		p.control.Queue = slices.Delete(p.control.Queue, at, at+1)
		f.store(p.control)
	}
}

func (f *Floors) arm(c *control) {
	f.deadlines.Set(c, timers.Earliest(c.t1, c.t2, c.t3, c.t4, c.t7, c.t8, c.t20))
}

// Next returns when Tick is next due.
func (f *Floors) Next() int64 { return f.deadlines.Next() }

// Tick acts on one timer that has run out, and reports whether there was one.
func (f *Floors) Tick(now int64) bool {
	f.now = now
	c, ok := f.deadlines.Pop(now)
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
	case timers.Due(c.t1, now), timers.Due(c.t3, now):
		f.releaseFloor(c)
	case timers.Due(c.t2, now):
		f.revoke(c, floormsg.RevokeTooLong)
	case timers.Due(c.t8, now):
		c.t8 = now + revokeRepeat
		f.sendCause(f.participants[c.Talker.Leg], floormsg.Revoke, c.Revoking)
	case timers.Due(c.t20, now):
		repeat(&c.t20, grantedRepeat, &c.c20, grantedTries)
		f.sendGranted(f.participants[c.Talker.Leg])
	case timers.Due(c.t4, now):
		c.t4 = 0
		f.out.Inactive = append(f.out.Inactive, c.Session)
	case timers.Due(c.t7, now):
		repeat(&c.t7, idleRepeat, &c.c7, idleRepeats)
		f.announce(c)
	}
	f.arm(c)
	return true
}

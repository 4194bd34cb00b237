package media

import (
	"net/netip"
	"time"

	"holdfast/internal/codec/payload"
)

// leg is a Leg as last planned, and what the relay has learned of it.
type leg struct {
	Leg
	lane     *lane
	paths    [channels]path
	call     *call
	position int // In call.legs.

	latchUnreported       bool
	crowdedReported       bool
	strayUntil            time.Duration // See mayBeStray.
	nextVoiceEvent        time.Duration
	nextAliveEvent        time.Duration
	limiter, voiceLimiter limiter
	dtmf                  dtmfState
	stream                continuousStream
	earlyMedia            *earlyMediaBuffer
	reception             reception
	track                 Track         // While it is recorded.
	offloaded             *offloadedLeg // While its call is.

	sent payload.Format // Of the voice that it is sent.
	// usual is a copy of the first format that it may send. Nearly every packet has that one, and is spared two cache misses.
	usual     payload.Numbered
	converter *converter // Of its own voice, once a listener has needed another format.
	srtp      *legSRTP
	// renumbered says that packets have been added to what it is sent, or changed. From then on it has a stream of ours.
	renumbered      bool
	nextModeRequest time.Duration
}

type call struct {
	id     uint64
	legs   []*leg
	talker *leg
	// burst counts changes of talker.
	burst     uint32
	emergency bool
	modes     [2]modeTally   // For AMR and for AMR-WB.
	offloaded *offloadedCall // Once the kernel has been given it.
}

func (l *leg) muxed() bool { return l.RTCP == l.Audio }

func (l *leg) block() *Block { return l.lane.ports[audioChannel].block }

// renumber gives the leg a stream of ours from now on.
func (l *leg) renumber() {
	if !l.renumbered {
		l.renumbered = true
		l.block().loop.legChanged(l)
	}
}

// put adds or replaces a leg.
func (b *Block) put(planned *Leg) {
	if planned.Lane < 0 || planned.Lane >= len(b.lanes) {
		b.loop.logger.Error("a media plan names a lane that does not exist", "leg", planned.ID, "lane", planned.Lane)
		return
	}
	planned.normalise()
	l := b.legs[planned.ID]
	if l == nil {
		l = &leg{nextAliveEvent: clock() + aliveEventInterval}
		b.legs[planned.ID] = l
	} else {
		l.vacateLane()
	}
	if l.call != nil && l.Call != planned.Call {
		b.leaveCall(l)
	}
	if l.OnHold {
		l.stream.interrupt()
	}
	wasAwaited, oldPaths := l.Awaited, l.paths
	l.replan(planned)
	for c, old := range oldPaths {
		if old.named.IsValid() && (old.named != l.paths[c].named || l.lane != &b.lanes[l.Lane]) {
			b.retire(&l.lane.ports[c], &old)
		}
	}
	b.loop.updateEarlyMedia(l, wasAwaited)
	l.occupyLane(&b.lanes[l.Lane])
	if l.call == nil {
		b.joinCall(l)
	}
	l.call.emergency = l.Emergency
	l.setFormat(l.sentFormat())
	l.usual = l.usualFormat()
	l.setKeys()
	b.latchEarlySources(l)
	if len(l.call.legs) >= b.loop.offload.earlyFrom {
		b.loop.startOffload(l.call)
	}
	b.loop.legChanged(l)
}

// normalise spells each address as the sockets report it.
func (l *Leg) normalise() {
	for _, a := range [...]*netip.AddrPort{&l.Audio, &l.RTCP, &l.Floor, &l.LatchedAudio, &l.LatchedFloor} {
		*a = normal(*a)
	}
	l.Signalled = l.Signalled.Unmap().WithZone("")
}

func normal(a netip.AddrPort) netip.AddrPort {
	// Sending to the unspecified address would reach this very host.
	if host := a.Addr().Unmap().WithZone(""); host.IsValid() && !host.IsUnspecified() && a.Port() != 0 {
		return netip.AddrPortFrom(host, a.Port())
	}
	return netip.AddrPort{}
}

func (b *Block) remove(l *leg) {
	for c, old := range l.paths {
		if old.heard {
			b.retire(&l.lane.ports[c], &old)
		}
	}
	l.vacateLane()
	b.leaveCall(l)
	delete(b.legs, l.ID)
}

func (b *Block) joinCall(l *leg) {
	c := b.calls[l.Call]
	if c == nil {
		c = &call{id: l.Call}
		b.calls[l.Call] = c
	}
	l.call, l.position = c, len(c.legs)
	c.legs = append(c.legs, l)
}

func (b *Block) leaveCall(l *leg) {
	l.closeTrack()
	b.loop.withdraw(l)
	l.setFormat(payload.Format{})
	b.loop.discardConverter(l)
	c, last := l.call, len(l.call.legs)-1
	moved := c.legs[last]
	c.legs[l.position], moved.position = moved, l.position
	c.legs[last] = nil
	c.legs = c.legs[:last]
	if c.talker == l {
		c.talker = nil
	}
	if len(c.legs) == 0 {
		delete(b.calls, l.Call)
	}
	l.call = nil
	b.loop.discardEarlyMedia(l)
	l.stream.interrupt()
}

func (b *Block) setTalker(t Talker) {
	c, talker := b.calls[t.Call], b.legs[t.Leg]
	if talker != nil && talker.call != c {
		talker = nil
	}
	if c == nil || c.talker == talker {
		return
	}
	if c.talker != nil {
		b.loop.removeSender(c.talker)
		c.talker.closeTrack()
	}
	b.loop.callChanged(c)
	c.talker = talker
	c.burst++
	if talker != nil {
		talker.nextVoiceEvent = 0
	}
}

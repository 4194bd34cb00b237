package media

import (
	"slices"
	"time"

	"holdfast/internal/voice/kernel"
)

// The legs whose voice the kernel takes: when that begins and ends, and how the loop learns of packets that it never sees.

// pollInterval paces the renewal of leases and the reading of counters. It is below voiceEventInterval.
const pollInterval = 100 * time.Millisecond

type offloadedSender struct {
	sender   *kernel.Sender
	position int  // In offload.senders.
	hasFloor bool // It is a sender as the talker, and not as a party to a duplex call.
	marked   int  // Packets that the kernel has marked, and that have yet to be read.

	// Of its last speech that the loop has seen.
	spoke       bool
	payloadType uint8
	ssrc        uint32
}

type callOfBlock struct {
	block *Block
	call  uint64
}

type offloadedTalker struct {
	leg    uint64
	sender *kernel.Sender
}

func (l *leg) inKernel() bool { return l.offloaded != nil && l.offloaded.sender != nil }

// wasRelayed reports whether the kernel has sent a packet to the listeners that it serves, and restores the packet if so.
func (l *leg) wasRelayed(data []byte) bool {
	o := l.offloaded
	if o == nil || !kernel.IsMarked(data) {
		return false
	}
	if o.sender != nil {
		o.marked += o.sender.Marked()
	}
	if o.marked == 0 {
		return false
	}
	o.marked--
	kernel.Unmark(data)
	return true
}

// noteSpeech follows a packet that its sender may send.
func (l *loop) noteSpeech(sender *leg) {
	l.startOffload(sender.call)
	if o := sender.offloaded; o != nil {
		o.spoke, o.payloadType, o.ssrc = true, l.header.PayloadType, l.header.SSRC
		l.callChanged(sender.call)
	}
}

// syncSenders looks at each leg only where the call has no floor, and so has two.
func (l *loop) syncSenders(c *call) {
	for i := len(c.offloaded.senders) - 1; i >= 0; i-- {
		l.syncSender(c.offloaded.senders[i])
	}
	if c.talker != nil && !c.talker.inKernel() {
		l.syncSender(c.talker)
	}
	if c.legs[0].Duplex {
		for _, party := range c.legs {
			if !party.inKernel() {
				l.syncSender(party)
			}
		}
	}
}

func (l *loop) syncSender(of *leg) {
	o, p := of.offloaded, &of.lane.ports[audioChannel]
	flow := kernel.Flow{Remote: of.paths[audioChannel].destination(), Local: p.address}
	rule, steady := of.steadyRule()
	// A source to which the interface has no way may be forged, or may have to use IPsec. That is for the host's stack to judge.
	_, reachable := of.nextHop()
	steady = steady && reachable && p.sources[flow.Remote] == of && p.bound.Load()
	if o.sender != nil && (!steady || o.sender.Flow != flow || o.hasFloor == of.Duplex) {
		l.removeSender(of)
	}
	switch {
	case !steady:
	case o.sender != nil:
		o.sender.SetRule(rule)
	default:
		l.addSender(of, flow, rule)
	}
}

// steadyRule reports false for a leg that is not to be heard, or none of whose packets can go out as they came.
func (l *leg) steadyRule() (rule kernel.Rule, steady bool) {
	o, c := l.offloaded, l.call
	switch {
	case o.spoke:
		rule.PayloadType = o.payloadType
	case l.Formats != nil:
		rule.PayloadType = l.usual.PayloadType
	default:
		rule.PayloadType = l.PayloadType
	}
	content, format := l.received(rule.PayloadType)
	rule.Format, rule.SSRC = kernelFormat(format, l.Secure), o.ssrc

	hearers, served := c.offloaded.hearers, c.offloaded.served[rule.Format]
	if o.hears {
		hearers--
	}
	if l.isServed(rule.Format) {
		served--
	}
	// The floor and latching must hear of a talker's first packet at once.
	awaitsFirst := !l.Duplex && l.nextVoiceEvent == 0 || !l.paths[audioChannel].heard || l.latchUnreported
	rule.PassUp = served < hearers || awaitsFirst || l.track != nil

	mayTalk := l.Duplex || l == c.talker
	isClear := l.srtp == nil && content == speechContent
	return rule, mayTalk && isClear && served > 0 && (l.Secure || !c.narrowsModes(format)) && !l.converter.hasRendition(rule.Format)
}

func (l *loop) addSender(of *leg, flow kernel.Flow, rule kernel.Rule) {
	o, c, now := of.offloaded, of.call.offloaded, clock()
	o.sender = c.AddSender(o.id, flow, of.voiceLimiter.fullAt)
	if o.sender == nil {
		return
	}
	if of.Meter != nil {
		o.sender.MeasureJitter(of.ClockRate, time.Duration(of.Meter.jitter.Load()))
	}
	o.sender.SetRule(rule)
	o.position, o.hasFloor = len(l.offload.senders), !of.Duplex
	l.offload.senders, c.senders = append(l.offload.senders, of), append(c.senders, of)
	l.publishSender(of)
	o.sender.Renew(now)
	if len(l.offload.senders) == 1 {
		l.offload.nextPoll = now + pollInterval
		l.wakeAfter(&l.offload.pollTimer, pollInterval)
	}
}

// publishSender lets a plan stop a talker without waiting for the loop. One that is waiting already may do so at once.
func (l *loop) publishSender(of *leg) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.offload.relaying = true
	if of.offloaded.hasFloor {
		l.offload.talkers[callOfBlock{of.block(), of.call.id}] = offloadedTalker{of.ID, of.offloaded.sender}
		for i := range l.plans {
			l.offload.revokeTalkers(l.plans[i].block, l.plans[i].plan.Talkers)
		}
	}
	if len(l.plans) > 0 && !l.wakePending && !l.closed {
		l.wakePending = true
		l.network.wake()
	}
}

// revokeTalkers needs the loop's lock.
func (o *offload) revokeTalkers(b *Block, next []Talker) {
	for _, t := range next {
		if present, found := o.talkers[callOfBlock{b, t.Call}]; found && present.leg != t.Leg {
			present.sender.Revoke()
		}
	}
}

// removeSender does nothing for a leg that is none.
func (l *loop) removeSender(of *leg) {
	if !of.inKernel() {
		return
	}
	o, c, all := of.offloaded, of.call.offloaded, l.offload.senders
	o.sender.Remove()
	l.meterKernel(of)
	of.noteKernelArrival()
	of.voiceLimiter.fullAt = max(of.voiceLimiter.fullAt, o.sender.FullAt())
	of.reception = reception{}

	last := all[len(all)-1]
	all[o.position], last.offloaded.position = last, o.position
	all[len(all)-1] = nil
	l.offload.senders = all[:len(all)-1]
	c.senders = slices.DeleteFunc(c.senders, func(other *leg) bool { return other == of })
	l.offload.removed = append(l.offload.removed, o.sender)
	o.marked += o.sender.Marked()
	o.sender = nil

	l.mu.Lock()
	defer l.mu.Unlock()
	l.offload.relaying = len(l.offload.senders) > 0
	if o.hasFloor {
		delete(l.offload.talkers, callOfBlock{of.block(), of.call.id})
	}
}

// noteKernelArrival must precede a look at when the leg was last heard.
func (l *leg) noteKernelArrival() {
	if l.inKernel() {
		audio := &l.paths[audioChannel]
		audio.heardAt = max(audio.heardAt, l.offloaded.sender.LastArrival())
	}
}

// pollKernel raises the events that the packets would have raised.
func (l *loop) pollKernel(now time.Duration) {
	o := &l.offload
	if len(o.senders)+len(o.removed) == 0 {
		return
	}
	if now >= o.nextPoll {
		o.nextPoll = now + pollInterval
		for _, s := range o.removed {
			l.countKernel(s.Collect())
			s.Close()
		}
		o.removed = nil
		// After a pause another node may have the calls, and this one has not been told yet.
		mayRenew := !l.pausedWithin(afterPause)
		for _, sender := range o.senders {
			l.pollSender(sender, now, mayRenew)
		}
	}
	l.wakeAfter(&o.pollTimer, o.nextPoll-now)
}

func (l *loop) pollSender(of *leg, now time.Duration, mayRenew bool) {
	if mayRenew {
		of.offloaded.sender.Renew(now)
	}
	if l.meterKernel(of) == 0 {
		return
	}
	if !of.Duplex {
		of.block().reportVoice(of, of.offloaded.ssrc, now)
	}
	if of.Watched && now >= of.nextAliveEvent {
		of.block().reportAlive(of, now)
	}
}

func (l *loop) countKernel(c kernel.Counts) {
	l.counters[received] += c.Kept
	l.counters[sent] += c.Sent
	l.counters[sentByKernel] += c.Sent
	l.counters[lost] += c.Lost
	l.counters[droppedSendFailed] += c.Failed
	l.counters[droppedRateLimited] += c.Limited
}

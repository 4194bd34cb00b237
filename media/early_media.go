package media

import (
	"bytes"
	"cmp"
	"slices"
	"time"
)

// A caller who was answered for its callee talks at once (RFC 4964). The callee
// hears that late but whole, and gains on the talker at each silence.

const (
	maxEarlyMediaTime  = 30 * time.Second
	maxEarlyMediaBytes = 512 << 10
	// maxBufferedBytes is for all the legs of a relay.
	maxBufferedBytes = 64 << 20
	// packetOverhead is about what a packet costs beyond its bytes.
	packetOverhead = 48
	// maxSilence is above the jitter of a talk spurt, so that only pauses are shortened.
	maxSilence = 100 * time.Millisecond
	// maxLatchWait is how long a callee behind a NAT has to show where it is, before
	// its early media goes to the address that it named.
	maxLatchWait = time.Second
)

// earlyMediaBuffer is the voice that a leg has yet to hear. A leg has one from when it is
// Awaited until it has caught up.
type earlyMediaBuffer struct {
	packets []bufferedPacket
	size    int64
	// The newest packet arrived at lastArrival, and end is its offset.
	lastArrival, end time.Duration
	// start is when offset 0 is due, or 0 before the playing has begun.
	start      time.Duration
	answeredAt time.Duration
}

type bufferedPacket struct {
	voice
	offset time.Duration
}

func (v *voice) cost() int64 { return int64(len(v.data)) + packetOverhead }

// buffer drops the newest when there is no room: the first words say what the call is about.
func (l *loop) buffer(b *earlyMediaBuffer, v *voice) {
	offset := b.end
	if len(b.packets) > 0 {
		offset += min(max(0, l.now-b.lastArrival), maxSilence)
	}
	tooLong := len(b.packets) > 0 && offset-b.packets[0].offset > maxEarlyMediaTime
	if tooLong || b.size+v.cost() > maxEarlyMediaBytes || l.bufferedBytes.Load()+v.cost() > maxBufferedBytes {
		l.counters[droppedBufferFull]++
		return
	}
	packet := bufferedPacket{*v, offset}
	packet.data = bytes.Clone(v.data)
	b.packets, b.lastArrival, b.end = append(b.packets, packet), l.now, offset
	l.account(b, v.cost())
}

func (l *loop) account(b *earlyMediaBuffer, change int64) {
	b.size += change
	l.bufferedBytes.Add(change)
}

// updateEarlyMedia follows a change of a leg's plan.
func (l *loop) updateEarlyMedia(of *leg, wasAwaited bool) {
	switch {
	case of.earlyMedia == nil && of.Awaited:
		of.earlyMedia = &earlyMediaBuffer{}
	case of.earlyMedia == nil, of.Awaited == wasAwaited:
	case of.Awaited:
		l.stopPlaying(of)
	default:
		l.playing = append(l.playing, of)
	}
}

func (l *loop) stopPlaying(to *leg) {
	l.playing = slices.DeleteFunc(l.playing, func(other *leg) bool { return other == to })
	to.earlyMedia.start, to.earlyMedia.answeredAt = 0, 0
}

func (l *loop) discardEarlyMedia(of *leg) {
	if of.earlyMedia != nil {
		l.stopPlaying(of)
		l.account(of.earlyMedia, -of.earlyMedia.size)
		of.earlyMedia = nil
	}
}

// play sends what is due, and sets the timer if there is more to come.
func (l *loop) play(now time.Duration) {
	wait := maxSilence
	l.playing = slices.DeleteFunc(l.playing, func(to *leg) bool {
		b := to.earlyMedia
		b.answeredAt = cmp.Or(b.answeredAt, now)
		if len(b.packets) > 0 && to.behindNAT() && now-b.answeredAt < maxLatchWait {
			return false
		}
		l.playDue(to, now)
		if len(b.packets) > 0 {
			wait = min(wait, b.start+b.packets[0].offset-now)
		} else if to.block().emit(Event{Kind: CaughtUp, Leg: to.ID}) {
			to.earlyMedia = nil
			l.legChanged(to)
		}
		return to.earlyMedia == nil
	})
	if len(l.playing) > 0 {
		l.wakeAfter(&l.playTimer, wait)
	}
}

func (l *loop) playDue(to *leg, now time.Duration) {
	b := to.earlyMedia
	if len(b.packets) == 0 {
		return
	}
	// A loop that was held up goes on from here: a burst would overflow the listener's jitter buffer.
	if first := b.packets[0].offset; b.start == 0 || now-(b.start+first) > maxSilence {
		b.start = now - first
	}
	for len(b.packets) > 0 && b.start+b.packets[0].offset <= now {
		v := &b.packets[0].voice
		if !to.OnHold {
			l.pass(to, v, now)
			l.convert(v, now)
		}
		l.account(b, -v.cost())
		b.packets[0], b.packets = bufferedPacket{}, b.packets[1:]
	}
}

package media

import (
	"net/netip"
	"time"

	"holdfast/internal/floormsg"
)

// A leg may raise 50 floor messages and digits a second, and 50 at once. A radio
// needs a handful for each key press; one that sends more must not fill the channel.
const (
	requestInterval = time.Second / 50
	requestBurst    = 50
)

// limiter is a token bucket, kept as the time at which it will be full.
type limiter struct{ fullAt time.Duration }

func (l *limiter) allow(now time.Duration) bool { return l.take(now, requestInterval, requestBurst) }

func (l *limiter) take(now, interval, burst time.Duration) bool {
	fullAt := max(l.fullAt, now) + interval
	if fullAt > now+burst*interval {
		return false
	}
	l.fullAt = fullAt
	return true
}

func (p *port) handleFloor(sender *leg, from netip.AddrPort, data []byte) {
	l := p.block.loop
	messages, err := floormsg.Parse(data)
	if err != nil {
		l.tally[droppedMalformed]++
		return
	}
	p.heard(sender, from, data)
	if len(messages) == 0 {
		l.tally[keepAlives]++
	}
	for _, m := range messages {
		if !sender.limiter.allow(l.now) {
			l.tally[droppedRateLimited]++
			return
		}
		e := Event{Kind: FloorMessage, Leg: sender.ID, Message: m}
		if m.Type == floormsg.Request {
			e.Received = time.Now()
		}
		p.block.raise(e)
	}
}

func (b *Block) sendFloor(d Datagram) {
	if to := b.legs[d.Leg]; to == nil || b.loop.send(to, floorChannel, d.Data) == nil {
		b.loop.tally[droppedNoDestination]++
	}
}

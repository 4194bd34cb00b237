package media

import (
	"net/netip"
	"time"

	"holdfast/internal/codec/floormsg"
)

func (p *port) handleFloor(sender *leg, from netip.AddrPort, data []byte) {
	l := p.block.loop
	messages, err := floormsg.Parse(data)
	if err != nil {
		l.counters[droppedMalformed]++
		return
	}
	p.markHeard(sender, from, data)
	if len(messages) == 0 {
		l.counters[keepAlives]++
	}
	for _, m := range messages {
		if !sender.limiter.allow(l.now) {
			l.counters[droppedRateLimited]++
			return
		}
		e := Event{Kind: FloorMessage, Leg: sender.ID, Message: m}
		if m.Type == floormsg.Request {
			e.Received = time.Now()
		}
		p.block.emit(e)
	}
}

func (b *Block) sendFloor(d Datagram) {
	to := b.legs[d.Leg]
	if to != nil && (to.srtp != nil || to.renumbered) {
		d.Data = to.nameOwnStream(d.Data)
	}
	if to == nil || b.loop.send(to, floorChannel, d.Data) == nil {
		b.loop.counters[droppedNoDestination]++
	}
}

package media

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"time"
)

// Behind a NAT, packets come from an address that SDP did not name. Latching learns it from the first packet.
// It is restricted as RFC 7362 5 advises: the packet must come from a host of the leg, and the leg must not have been
// heard on the port yet. After that, only a change of the NAT's port is followed (see moved), or the SSRC of the leg's SDP.
//
// A packet from an unknown source could be that of any leg of the lane, since any of them may be behind a NAT that we have
// not seen yet. So latching is safe only on a lane whose legs are all in one call, and that is where the planner puts the
// legs that need it. On any other lane, a leg that seems to need it is reported as Crowded, for the planner to move.

const (
	// rebindSilence is how long a latched port must have been silent before another may take its place.
	rebindSilence = 100 * time.Millisecond
	// aliveEventInterval is well below the 60 s after which a leg whose signalling fails can be ended.
	aliveEventInterval = 20 * time.Second
)

// path is the way to a leg on one channel.
type path struct {
	named, latched netip.AddrPort
	heard          bool // By this relay, so an inherited latch can still be corrected.
	heardAt        time.Duration
	ssrc           uint32 // The last one, or 0.
}

// moved reports whether a packet continues the path's stream from another port of its NAT.
func (p *path) moved(from netip.AddrPort, ssrc uint32, now time.Duration) bool {
	return from.Addr() == p.latched.Addr() && ssrc != 0 && ssrc == p.ssrc && now-p.heardAt >= rebindSilence
}

// ssrcOf returns the sender's SSRC in a packet, or 0. Floor messages are RTCP packets.
func (p *port) ssrcOf(l *leg, data []byte) uint32 {
	at := 8
	if p.channel != audioChannel || len(data) > 0 && l.isMuxedRTCP(data) {
		at = 4
	}
	if len(data) < at+4 {
		return 0
	}
	return binary.BigEndian.Uint32(data[at:])
}

// isSTUNBinding holds for a Binding request or indication (RFC 8489 5), which is all that some phones send
// while they have no sound (RFC 6263 4.4). It needs no answer here, since we offer no ICE.
func isSTUNBinding(data []byte) bool {
	const headerSize, request, indication, magicCookie = 20, 0x0001, 0x0011, 0x2112A442
	if len(data) < headerSize || data[0] != 0 {
		return false
	}
	kind := binary.BigEndian.Uint16(data)
	return (kind == request || kind == indication) && binary.BigEndian.Uint32(data[4:]) == magicCookie
}

// destination is zero if the leg has no such channel.
func (p *path) destination() netip.AddrPort { return cmp.Or(p.latched, p.named) }

// behindNAT reports whether the leg seems to be behind a NAT that it has sent no voice through yet.
func (l *leg) behindNAT() bool {
	audio := &l.paths[audioChannel]
	return !audio.heard && !audio.latched.IsValid() && l.seemsHidden()
}

// seemsHidden reports whether the leg names another host than it signalled from.
func (l *leg) seemsHidden() bool { return l.Signalled.IsValid() && l.Audio.Addr() != l.Signalled }

// identify returns the leg that a source belongs to, or else the leg that it may latch onto.
func (p *port) identify(from netip.AddrPort, data []byte) (l *leg, known bool) {
	if l := p.sources[from]; l != nil {
		return l, true
	}
	legs := p.lane.hosts[from.Addr()]
	if from.Port() == 0 {
		return nil, false
	}
	if len(legs) == 0 {
		p.noteUnknown(from)
		return nil, false
	}
	if l := cmp.Or(p.byStream(legs, from, data), p.firstToSend(legs, from)); l != nil {
		return l, false
	}
	if only := legs[0]; len(legs) == 1 && p.awaitsLatch(only, from) && !only.mayBeStray() {
		if p.lane.hasOneCall() {
			return only, false
		}
		only.crowdedReported = only.crowdedReported || p.block.emit(Event{Kind: Crowded, Leg: only.ID})
	}
	return nil, false
}

// mayLatch reports whether a source could be that of a leg at its host.
func (p *port) mayLatch(l *leg, from netip.AddrPort) bool {
	return !l.Trunk && l.paths[p.channel].named.IsValid() && !p.isRetired(from, l)
}

func (p *port) awaitsLatch(l *leg, from netip.AddrPort) bool {
	return !l.paths[p.channel].heard && p.mayLatch(l, from)
}

// byStream returns the one leg whose SSRC the packet has: the one that it has been sending with, or else the one in its SDP.
func (p *port) byStream(legs []*leg, from netip.AddrPort, data []byte) (found *leg) {
	for _, l := range legs {
		l.noteKernelArrival()
		path, ssrc := &l.paths[p.channel], p.ssrcOf(l, data)
		unproven := !path.heard || path.latched.IsValid() && path.ssrc != l.SSRC // The latch may be that of a stray.
		announced := unproven && ssrc != 0 && ssrc == l.SSRC && l.seemsHidden()
		if (announced || path.moved(from, ssrc, p.block.loop.now)) && p.mayLatch(l, from) {
			if found != nil {
				return nil
			}
			found = l
		}
	}
	return found
}

// firstToSend returns the leg behind the source's NAT that has yet to be heard. Only a shortage of lanes puts several on one.
// If those are in one call, it is most likely the newest: a client sends at once, or else stays silent for long.
func (p *port) firstToSend(legs []*leg, from netip.AddrPort) (found *leg) {
	inherited := func(l *leg) bool { return l.paths[p.channel].latched.IsValid() }
	for _, l := range legs {
		switch {
		case !l.BehindNAT || !p.awaitsLatch(l, from):
		case found == nil, inherited(found) && !inherited(l):
			found = l
		case inherited(l) && !inherited(found):
		case l.Call != found.Call:
			return nil
		default:
			found = l
		}
	}
	return found
}

// markHeard notes a well-formed packet from a source that identify gave to l.
func (p *port) markHeard(l *leg, from netip.AddrPort, data []byte) {
	path, now := &l.paths[p.channel], p.block.loop.now
	if !path.heard && p.channel == audioChannel && l.seemsHidden() {
		l.nextAliveEvent = now // Only now can it be sent voice.
	}
	path.heard, path.heardAt, path.ssrc = true, now, cmp.Or(p.ssrcOf(l, data), path.ssrc)
	if from != path.destination() {
		p.unlatch(l)
		if from != path.named {
			path.latched, p.sources[from] = from, l
			p.block.loop.counters[latches]++
		}
	}
	if l.latchUnreported {
		event := Event{Kind: Latched, Leg: l.ID, Audio: l.paths[audioChannel].latched, Floor: l.paths[floorChannel].latched}
		l.latchUnreported = !p.block.emit(event)
	}
	if l.Watched && now >= l.nextAliveEvent {
		p.block.reportAlive(l, now)
	}
}

func (b *Block) reportAlive(l *leg, now time.Duration) {
	event := Event{Kind: Alive, Leg: l.ID}
	if audio := &l.paths[audioChannel]; audio.heard {
		event.Audio = audio.destination()
	}
	if b.emit(event) {
		l.nextAliveEvent = now + aliveEventInterval
	}
}

func (p *port) unlatch(l *leg) {
	path := &l.paths[p.channel]
	p.forget(path.latched, l)
	path.latched = netip.AddrPort{}
	if p.channel != rtcpChannel {
		l.latchUnreported = true
	}
	p.block.loop.legChanged(l)
}

func (p *port) forget(source netip.AddrPort, l *leg) {
	if p.sources[source] == l {
		delete(p.sources, source)
	}
}

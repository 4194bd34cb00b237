package media

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"
)

// Behind a NAT, packets come from an address that SDP did not name. Latching
// learns it from the first packet. It is restricted as RFC 7362 5 advises, so that
// a stranger cannot take a leg over: the packet must come from a host of exactly
// one leg of the lane, and that leg must not have been heard on the port yet.
// After that, only a change of the NAT's port is followed: see moved.

// rebindSilence is how long a latched port must have been silent before another may take its place.
const rebindSilence = 100 * time.Millisecond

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

// destination is zero if the leg has no such channel.
func (p *path) destination() netip.AddrPort { return cmp.Or(p.latched, p.named) }

// behindNAT reports whether the leg seems to be behind a NAT that it has sent no voice through yet.
func (l *leg) behindNAT() bool {
	audio, host := &l.paths[audioChannel], l.Audio.Addr()
	return !audio.heard && !audio.latched.IsValid() && l.Signalled.IsValid() && host != l.Signalled
}

// hostLegs counts the legs of a lane that have one host. When there is only one,
// the XOR of their IDs names it, with no list to search.
type hostLegs struct {
	count int
	ids   uint64
}

// identify returns the leg that a source belongs to, or else the leg that it may latch onto.
func (p *port) identify(from netip.AddrPort, data []byte) (l *leg, known bool) {
	if l := p.sources[from]; l != nil {
		return l, true
	}
	t := p.lane.hosts[from.Addr()]
	if t.count != 1 || from.Port() == 0 {
		return nil, false
	}
	l = p.block.legs[t.ids]
	path := &l.paths[p.channel]
	if l.Trunk || !path.named.IsValid() || path.heard && !path.moved(from, p.ssrcOf(l, data), p.block.loop.now) {
		return nil, false
	}
	return l, false
}

// markHeard notes a well-formed packet from a source that identify gave to l.
func (p *port) markHeard(l *leg, from netip.AddrPort, data []byte) {
	path := &l.paths[p.channel]
	path.heard, path.heardAt, path.ssrc = true, p.block.loop.now, cmp.Or(p.ssrcOf(l, data), path.ssrc)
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
}

func (p *port) unlatch(l *leg) {
	path := &l.paths[p.channel]
	p.forget(path.latched, l)
	path.latched = netip.AddrPort{}
	if p.channel != rtcpChannel {
		l.latchUnreported = true
	}
}

func (p *port) forget(source netip.AddrPort, l *leg) {
	if p.sources[source] == l {
		delete(p.sources, source)
	}
}

// replan takes the plan of a leg that occupies no lane, and keeps the paths that it leaves alone.
func (l *leg) replan(planned *Leg) {
	paths := [channels]path{
		audioChannel: {named: planned.Audio, latched: planned.LatchedAudio},
		floorChannel: {named: planned.Floor, latched: planned.LatchedFloor},
	}
	if planned.RTCP != planned.Audio {
		paths[rtcpChannel].named = planned.RTCP
	}
	for c, old := range l.paths {
		if old.named == paths[c].named && l.Lane == planned.Lane && (old.heard || old.latched.IsValid()) {
			// A radio that moves to another NAT may well keep its private address.
			old.heard = old.heard && l.Signalled == planned.Signalled
			paths[c] = old
		}
	}
	l.Leg, l.paths = *planned, paths
}

func (l *leg) occupyLane(lane *lane) {
	l.lane = lane
	l.countOnLane(+1)
	for c := range channels {
		p, path := &lane.ports[c], &l.paths[c]
		if !path.named.IsValid() {
			path.latched = netip.AddrPort{}
			continue
		}
		// To name an address outranks having latched it.
		if other := p.sources[path.named]; other != nil && other.paths[c].latched == path.named {
			p.unlatch(other)
			other.paths[c].heard = false
		}
		p.sources[path.named] = l
		if p.sources[path.latched] != nil {
			path.latched = netip.AddrPort{}
		} else if path.latched.IsValid() {
			p.sources[path.latched] = l
		}
	}
}

func (l *leg) vacateLane() {
	l.countOnLane(-1)
	for c, path := range l.paths {
		l.lane.ports[c].forget(path.named, l)
		l.lane.ports[c].forget(path.latched, l)
	}
}

func (l *leg) countOnLane(change int) {
	hosts := [...]netip.Addr{l.Signalled, l.Audio.Addr(), l.RTCP.Addr(), l.Floor.Addr()}
	for i, host := range hosts {
		if !host.IsValid() || slices.Contains(hosts[:i], host) {
			continue
		}
		if t := l.lane.hosts[host]; t.count+change == 0 {
			delete(l.lane.hosts, host)
		} else {
			l.lane.hosts[host] = hostLegs{t.count + change, t.ids ^ l.ID}
		}
	}
}

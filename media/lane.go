package media

import (
	"net/netip"
	"slices"
)

// Which legs are on a lane, and by which addresses its ports know them.

// lane is a port triple.
type lane struct {
	ports [channels]port
	hosts map[netip.Addr][]*leg // By each host that a leg names or signalled from, oldest first.
	calls map[uint64]int        // How many legs each call has here.
}

func (n *lane) hasOneCall() bool { return len(n.calls) == 1 }

func (n *lane) add(l *leg) {
	n.calls[l.Call]++
	l.eachHost(func(host netip.Addr) { n.hosts[host] = append(n.hosts[host], l) })
}

func (n *lane) remove(l *leg) {
	n.calls[l.Call]--
	if n.calls[l.Call] == 0 {
		delete(n.calls, l.Call)
	}
	l.eachHost(func(host netip.Addr) {
		legs := n.hosts[host]
		if len(legs) == 1 {
			delete(n.hosts, host)
			return
		}
		at := len(legs) - 1
		for legs[at] != l { // From the end, since most calls are short.
			at--
		}
		n.hosts[host] = slices.Delete(legs, at, at+1)
	})
}

func (l *leg) eachHost(visit func(netip.Addr)) {
	hosts := [...]netip.Addr{l.Signalled, l.Audio.Addr(), l.RTCP.Addr(), l.Floor.Addr()}
	for i, host := range hosts {
		if host.IsValid() && !slices.Contains(hosts[:i], host) {
			visit(host)
		}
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
	l.Leg, l.paths, l.crowdedReported = *planned, paths, false
}

func (l *leg) occupyLane(lane *lane) {
	l.lane = lane
	lane.add(l)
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
	l.lane.remove(l)
	for c, path := range l.paths {
		l.lane.ports[c].forget(path.named, l)
		l.lane.ports[c].forget(path.latched, l)
	}
}

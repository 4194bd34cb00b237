package media

import (
	"net/netip"
	"time"
)

// A client that we invite opens its NAT as it answers, which is before the commit that gives the relay its leg.
// If those packets were only dropped, it would hear nothing until its next keep-alive, perhaps 15 s into an emergency.

const (
	// earlySourceTime covers a commit that has to wait for an election.
	earlySourceTime = 4 * time.Second
	// maxEarlySources is for one block. A flood can empty the table, which leaves a leg to be latched by its next packet.
	maxEarlySources = 16384
)

type hostAtPort struct {
	port *port
	host netip.Addr
}

// earlySource is the last unknown source of one host at one port.
type earlySource struct {
	from netip.AddrPort
	at   time.Duration
}

func (p *port) noteUnknown(from netip.AddrPort) {
	early := p.block.earlySources
	if len(early) >= maxEarlySources {
		clear(early)
	}
	early[hostAtPort{p, from.Addr()}] = earlySource{from, clock()}
}

// latchEarlySources is for a leg that has just come onto its lane. Its first packet can still correct such a latch.
func (b *Block) latchEarlySources(l *leg) {
	if !l.BehindNAT || !l.lane.hasOneCall() || len(l.lane.hosts[l.Signalled]) != 1 {
		return
	}
	for c := range channels {
		p, path := &l.lane.ports[c], &l.paths[c]
		key := hostAtPort{p, l.Signalled}
		early, found := b.earlySources[key]
		delete(b.earlySources, key)
		if found && clock()-early.at < earlySourceTime && p.awaitsLatch(l, early.from) && p.sources[early.from] == nil {
			p.markHeard(l, early.from, nil)
			path.heard = false
		}
	}
}

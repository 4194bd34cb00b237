package media

import (
	"net/netip"
	"time"
)

// A client goes on sending for a while from a port that it has given up, by re-INVITE or by leaving. Those packets come from
// a host of the lane and from no known source, so they would latch: its own leg back to the old port, or another leg behind its NAT.

// retirementTime is how long a client may take to learn that a change has been accepted (RFC 3261 17.1.1.2).
const retirementTime = 32 * time.Second

// retiredSource is a source that a port must not latch.
type retiredSource struct {
	port   *port
	source netip.AddrPort
}

type retirement struct {
	retiredSource
	named netip.AddrPort // What the leg's SDP called that source.
	until time.Duration
}

// retire remembers the source of a path that its leg no longer has.
func (b *Block) retire(p *port, old *path) {
	now := clock()
	for len(b.retirements) > 0 && b.retirements[0].until <= now {
		if oldest := b.retirements[0]; b.retired[oldest.retiredSource] == oldest {
			delete(b.retired, oldest.retiredSource)
		}
		b.retirements = b.retirements[1:]
	}
	r := retirement{retiredSource{p, old.destination()}, old.named, now + retirementTime}
	b.retired[r.retiredSource] = r
	b.retirements = append(b.retirements, r)
}

// isRetired reports whether a source is barred for a leg. It is not for one that names the same port again, which is the same socket.
func (p *port) isRetired(source netip.AddrPort, l *leg) bool {
	r, found := p.block.retired[retiredSource{p, source}]
	return found && r.until > clock() && r.named != l.paths[p.channel].named
}

// strayTime is how long a packet stays in the network (T4 of RFC 3261 17.1.2.2).
const strayTime = 5 * time.Second

// expectStrays is for a takeover. With a floating address, this relay now gets the packets of sources that only the last one has retired.
func (b *Block) expectStrays() {
	until := clock() + strayTime
	for _, l := range b.legs {
		l.strayUntil = until
	}
}

// mayBeStray reports whether an unknown source at the leg's host is more likely a client that has left than the leg itself.
// A leg with a sign of NAT is not held back: its voice would wait for that, and its lane is kept clear of its neighbours.
func (l *leg) mayBeStray() bool { return !l.BehindNAT && !l.seemsHidden() && clock() < l.strayUntil }

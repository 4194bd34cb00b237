package media

import "net/netip"

// Guest is a second user of a block's ports, with legs and events of its own. It is for the calls that a node
// serves in isolation, while the block still relays those that were up before. Its methods are as a Block's.
//
// It counts the lanes from the top, so the two meet on one only when nearly all are in use.
type Guest struct {
	block  *Block
	events chan Event
}

// NewGuest returns a guest of block i. If that block's address floats, the guest has the same ports
// on the node's own address, since another node may hold the floating one. Call it once for each block.
func (r *Relay) NewGuest(i int) *Guest {
	b := r.blocks[i]
	if b.floating {
		first := netip.AddrPortFrom(r.address, b.lanes[0].ports[audioChannel].address.Port())
		b = newBlock(b.loop, first, len(b.lanes))
		b.sparePorts = &r.sparePorts
	}
	return &Guest{block: b, events: make(chan Event, maxEvents)}
}

func (g *Guest) fromTop(lane int) int { return len(g.block.lanes) - 1 - lane }

// Open returns the RTP port of a lane.
func (g *Guest) Open(lane int) (rtpPort int, err error) { return g.block.Open(g.fromTop(lane)) }

// Apply takes ownership of p. A Reset forgets only the guest's legs.
func (g *Guest) Apply(p Plan) {
	p.guest = g
	for i := range p.Legs {
		p.Legs[i].Lane, p.Legs[i].guest = g.fromTop(p.Legs[i].Lane), g
	}
	g.block.Apply(p)
}

// Events returns what the guest's legs did.
func (g *Guest) Events() <-chan Event { return g.events }

package shard

import "slices"

// Which lane a leg gets.
//
// A leg that sends from the addresses in its SDP is known by those, so such legs share the lowest lane that they can, whatever their
// calls. Their packets then form batches. A leg behind NAT is known only by its host until it has been latched, and until then a
// packet of any other leg of its lane could be taken for its own. So it gets a lane that has no other call, and nobody else behind its NAT.
// When the lanes run out, it shares one in the least harmful way that is left.

// sharing is how bad a lane is for a leg, best first.
type sharing int

const (
	// apart is with nothing that could be confused.
	apart sharing = iota
	// besideLatched has other legs behind the same NAT, or of other calls, but the relay knows each of those by its source.
	besideLatched
	// besideOwnCall has legs behind the same NAT that are still to be latched. They are in the same call, so all hear the same.
	besideOwnCall
	// besideOtherCalls is where a leg can be latched only by the SSRC in its SDP.
	besideOtherCalls
	impossible
)

// reservedShare of the lanes, at the top, is for users in distress. A call of any size must leave them one to latch on.
const reservedShare = 32

// laneWish is what a leg needs of its lane, beyond its Anchor.
type laneWish struct {
	mustLatch  bool // It would have no voice beside other calls.
	inDistress bool
	// stays is for a trunk whose lane the other relay has been told. That relay knows a call by its pair of lanes, so
	// until it had heard of a move, it could take the leg's packets for those of another call.
	stays bool
}

// laneUse counts the legs of one lane.
type laneUse struct {
	legs, exclusive, unlatched int // The last two count the legs behind NAT.
	unansweredTrunks           int
	calls                      map[uint64]int
	hosts                      map[string]hostUse
}

// hostUse counts those of a lane's legs that signalled from one host.
type hostUse struct{ legs, exclusive, unlatched int }

func (a *portAllocator) count(p *placement, by int) {
	for _, claim := range p.Claims {
		addTo(a.claimed, onLane{p.Lane, claim}, by)
	}
	use := a.uses[p.Lane]
	if use == nil {
		use = &laneUse{calls: map[uint64]int{}, hosts: map[string]hostUse{}}
		a.uses[p.Lane] = use
	}
	exclusive, unlatched := 0, 0
	if p.Exclusive {
		exclusive = by
	}
	if p.Exclusive && p.LatchedAudio == "" {
		unlatched = by
	}
	use.legs, use.exclusive, use.unlatched = use.legs+by, use.exclusive+exclusive, use.unlatched+unlatched
	if p.Trunk && len(p.Claims) == 0 {
		use.unansweredTrunks += by
	}
	addTo(use.calls, p.call, by)
	host := use.hosts[p.Host]
	use.hosts[p.Host] = hostUse{host.legs + by, host.exclusive + exclusive, host.unlatched + unlatched}
	if host.legs+by == 0 {
		delete(use.hosts, p.Host)
	}
}

func addTo[K comparable](counts map[K]int, key K, by int) {
	counts[key] += by
	if counts[key] == 0 {
		delete(counts, key)
	}
}

// sharingOn says how a leg would fare on a lane, and how it would affect the legs that are there.
func (a *portAllocator) sharingOn(lane uint32, p *placement) sharing {
	use := a.uses[lane]
	switch {
	case p.Trunk && lane%2 != p.Lane%2:
		return impossible
	case use == nil || use.legs == 0:
		return apart
	case slices.ContainsFunc(p.Claims, func(claim string) bool { return a.claimed[onLane{lane, claim}] > 0 }):
		return impossible
	case p.Trunk && len(p.Claims) > 0 && use.unansweredTrunks > 0:
		return besideOtherCalls // An answer that is on its way may name the same port as this leg's did.
	}
	host, onlyOwnCall := use.hosts[p.Host], use.calls[p.call] == use.legs
	if p.Host == "" { // Legs that come through a core or a trunk have no host in common.
		host = hostUse{}
	}
	switch {
	case !p.Exclusive && (use.exclusive == 0 || onlyOwnCall && host.exclusive == 0):
		return apart
	case p.Exclusive && onlyOwnCall && host.legs == 0:
		return apart
	case use.unlatched == 0 && (!p.Exclusive || use.exclusive == use.legs), onlyOwnCall && host.unlatched == 0:
		return besideLatched
	case onlyOwnCall:
		return besideOwnCall
	}
	return besideOtherCalls
}

// place gives a leg the best lane that there is. If that means sharing, it first gives up its claim
// on the address that its device signals from, which is only a precaution.
func (a *portAllocator) place(p *placement, wish laneWish) bool {
	lane, how := a.search(p, wish)
	if how != apart && slices.ContainsFunc(p.Claims, isDevice) {
		p.Claims = slices.DeleteFunc(p.Claims, isDevice)
		lane, how = a.search(p, wish)
	}
	if how == impossible || how == besideOtherCalls && wish.mustLatch {
		return false
	}
	p.Lane, p.Exclusive = lane, p.Exclusive && how != besideOtherCalls
	a.enter(p)
	return true
}

// search tries the leg's own lane, and then the others in order. Where legs must await their latches together, it spreads them evenly.
func (a *portAllocator) search(p *placement, wish laneWish) (best uint32, bestHow sharing) {
	bestHow = impossible
	try := func(lane uint32) {
		how := a.sharingOn(lane, p)
		evener := how == besideOwnCall && bestHow == how && a.uses[lane].unlatched < a.uses[best].unlatched
		if (how < bestHow || evener) && a.open(lane) {
			best, bestHow = lane, how
		}
	}
	try(p.Lane)
	if wish.stays && bestHow != impossible {
		return best, bestHow
	}
	lanes := uint32(a.available.lanes)
	ordinary := lanes - lanes/reservedShare
	for lane := uint32(0); lane < lanes && bestHow != apart; lane++ {
		if lane == ordinary && !wish.inDistress && bestHow != impossible {
			break
		}
		try(lane)
	}
	return best, bestHow
}

package shard

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

const (
	// floorOffset is where a lane's floor port lies, after its RTP and RTCP ports.
	floorOffset = 2
	// devicePrefix marks a claim on the address that a leg signals from. We must name
	// our port before an invited device names its own, and some use one for all their calls.
	devicePrefix = "device "
	// trunkPrefix marks a claim on the RTP port of another relay, whatever its host.
	trunkPrefix = "trunk port "
	// trunkLanes is how many lanes our invitations to other relays spread over.
	trunkLanes = 32
)

// portRange is a shard's media ports on this node.
type portRange struct {
	address netip.Addr
	lanes   int
	// floating says that the address follows the shard's leader, so that what a NAT has mapped survives a takeover.
	floating bool
}

// portAllocator keeps the lane of each leg. lanes.go has the rules by which it chooses one.
type portAllocator struct {
	journal   *journal.Journal
	relay     Relay
	available portRange
	legs      map[uint64]*placement
	uses      map[uint32]*laneUse
	claimed   map[onLane]int
	ending    map[uint64]*placement // Released trunks that still count on their lanes. They are not stored.
}

// placement is a leg's Anchor, and what need not be stored because a new leader learns it again.
type placement struct {
	*model.Anchor
	call uint64
	// hidden says that its SDP names another host than it signalled from, so that it gets no voice until it has been heard.
	hidden, heard, onHold bool
}

type onLane struct {
	lane    uint32
	address string
}

// newPortAllocator carries on from stored records.
func newPortAllocator(j *journal.Journal, relay Relay, ports portRange, stored *journal.Records) *portAllocator {
	a := &portAllocator{
		journal: j, relay: relay, available: ports,
		legs: map[uint64]*placement{}, uses: map[uint32]*laneUse{}, claimed: map[onLane]int{}, ending: map[uint64]*placement{},
	}
	calls := map[uint64]uint64{}
	for _, p := range stored.Participants {
		calls[p.Id] = p.Session
	}
	for _, b := range stored.Bridges {
		calls[b.Client.Id], calls[b.Call.GetControlling().GetId()] = b.Id, b.Id
	}
	for _, anchor := range stored.Anchors {
		a.legs[anchor.Leg] = &placement{Anchor: anchor, call: calls[anchor.Leg], heard: ports.floating && anchor.LatchedAudio != ""}
		a.count(a.legs[anchor.Leg], 1)
	}
	return a
}

// address returns our RTP address for a leg, or the zero value if it has none.
func (a *portAllocator) address(leg uint64) netip.AddrPort {
	anchor := a.legs[leg]
	if anchor == nil {
		return netip.AddrPort{}
	}
	port, _ := a.relay.Open(int(anchor.Lane)) // It was open when the leg got it.
	return netip.AddrPortFrom(a.available.address, uint16(port))
}

// reserve finds a lane for a leg that we invite to a call. device is nil for a user who is out of reach.
func (a *portAllocator) reserve(leg, call uint64, device *model.Binding) bool {
	flow := device.GetFlow()
	anchor := &model.Anchor{Leg: leg, Host: signalledHost(flow), Exclusive: device.BehindNAT()}
	if anchor.Host != "" {
		anchor.Claims = []string{devicePrefix + flow.Remote}
	}
	// Between two relays, a pair of lanes carries one call. Offers take odd lanes and answers even
	// ones, so that two calls which cross cannot choose the same pair.
	anchor.Trunk = flow.Trunk()
	if anchor.Trunk {
		anchor.Lane = uint32(leg>>1)%uint32(max(min(a.available.lanes/2, trunkLanes), 1))*2 + 1
	}
	return a.place(&placement{Anchor: anchor, call: call}, laneWish{})
}

// assign finds a lane for a leg whose addresses are known. It keeps the one that the leg has, if it can.
func (a *portAllocator) assign(added call.AddMediaLeg, flow *model.Flow) bool {
	if added.Awaited {
		return true // It keeps what was reserved, or its INVITE will.
	}
	a.forget(added.Leg)
	old := cmp.Or(a.legs[added.Leg], &placement{})
	rtp, _, _ := namedAddresses(added)
	anchor := &model.Anchor{Leg: added.Leg, Host: signalledHost(flow), Lane: old.GetLane(), Trunk: flow.Trunk()}
	anchor.Claims = claimsOf(added, anchor.Trunk, old.GetClaims())
	next := &placement{Anchor: anchor, call: added.Session, onHold: isOnHold(added.Media.Audio)}
	next.hidden = anchor.Host != "" && anchor.Host != rtp.Addr().String()
	sameHost := old.Anchor != nil && old.Host == anchor.Host
	anchor.Exclusive = next.hidden || sameHost && old.Exclusive
	if sameHost && slices.Equal(old.Claims, anchor.Claims) && old.call == next.call {
		if a.open(old.Lane) {
			old.hidden, old.onHold = next.hidden, next.onHold
			return true
		}
		anchor.LatchedAudio, anchor.LatchedFloor = old.LatchedAudio, old.LatchedFloor
	}
	a.release(added.Leg)
	inDistress := added.Level != model.Normal
	// A leg with a public address may well send from there. One that names its SSRC can be told by that.
	mustLatch := next.hidden && rtp.Addr().IsPrivate() && added.Media.Audio.Ssrc == 0 && !inDistress
	return a.place(next, laneWish{mustLatch: mustLatch, inDistress: inDistress, stays: anchor.Trunk && old.Anchor != nil})
}

// claimsOf returns the remote addresses that no other leg of the lane may have. old is what the leg has claimed so far.
func claimsOf(added call.AddMediaLeg, trunk bool, old []string) (claims []string) {
	if len(old) > 0 && isDevice(old[0]) {
		claims = []string{old[0]}
	}
	rtp, _, floor := namedAddresses(added)
	for _, named := range [...]netip.AddrPort{rtp, floor} {
		if named.IsValid() {
			claims = append(claims, named.String())
		}
	}
	if trunk && rtp.IsValid() {
		// The other relay keeps its port when its shard moves to another node, and its INVITE may still name the old one.
		// Two legs with that port on different hosts may thus be about to have the same address, and would then hear each other's calls.
		claims = append(claims, trunkPrefix+strconv.Itoa(int(rtp.Port())))
	}
	return claims
}

// separate moves a leg that has turned out to need latching to a lane where that is safe. It reports whether the leg has changed.
func (a *portAllocator) separate(leg uint64) bool {
	old := a.legs[leg]
	if old == nil || old.Exclusive {
		return false
	}
	next := *old
	next.Anchor, next.heard = old.CloneVT(), false
	next.Exclusive = true
	a.release(leg)
	if !a.place(&next, laneWish{mustLatch: true}) {
		a.enter(old)
		return false
	}
	return true
}

// signalledHost is "" for a core, a gateway, a trunk or a browser, which is not where the media comes from.
func signalledHost(flow *model.Flow) string {
	if flow == nil || flow.Intermediary() || flow.Browser {
		return ""
	}
	return flow.Host().String()
}

func isDevice(claim string) bool { return strings.HasPrefix(claim, devicePrefix) }

func (a *portAllocator) enter(p *placement) {
	a.legs[p.Leg] = p
	a.count(p, 1)
	a.journal.Put(p.Anchor)
}

// open fails for a lane with a port that another program has.
func (a *portAllocator) open(lane uint32) bool {
	_, err := a.relay.Open(int(lane))
	return err == nil
}

func (a *portAllocator) release(leg uint64) {
	if p := a.legs[leg]; p != nil {
		delete(a.legs, leg)
		a.count(p, -1)
		a.journal.Delete(p.Anchor)
	}
}

// releaseBeforePeer is for a leg whose peer has yet to hear of its end. Another relay knows a call by its pair of lanes,
// and would take the next call on that pair for the old one. So a trunk's pair stays taken until forget.
func (a *portAllocator) releaseBeforePeer(leg uint64) {
	p := a.legs[leg]
	a.release(leg)
	if p != nil && p.Trunk && len(p.Claims) > 0 {
		a.ending[leg] = p
		a.count(p, 1)
	}
}

// forget frees what releaseBeforePeer has kept.
func (a *portAllocator) forget(leg uint64) {
	if p := a.ending[leg]; p != nil {
		delete(a.ending, leg)
		a.count(p, -1)
	}
}

// latch stores where a leg's packets really come from, so that a new leader can send there at once.
// It reports whether that is news for the floor channel.
func (a *portAllocator) latch(leg uint64, audio, floor netip.AddrPort) (floorMoved bool) {
	text := func(address netip.AddrPort) string {
		if !address.IsValid() {
			return ""
		}
		return address.String()
	}
	p := a.legs[leg]
	if p == nil {
		return false
	}
	floorMoved = floor.IsValid() && text(floor) != p.LatchedFloor
	a.count(p, -1)
	p.LatchedAudio, p.LatchedFloor = text(audio), text(floor)
	p.Exclusive = p.Exclusive || audio.IsValid() || floor.IsValid()
	a.enter(p)
	return floorMoved
}

// markHeard notes that a leg's voice port is known to this relay.
func (a *portAllocator) markHeard(leg uint64) {
	if p := a.legs[leg]; p != nil {
		p.heard = true
	}
}

// canHear reports whether voice that is sent to a leg has a way to arrive.
func (a *portAllocator) canHear(leg uint64) bool {
	p := a.legs[leg]
	return p != nil && !p.onHold && (p.heard || !p.hidden)
}

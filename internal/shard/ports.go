package shard

import (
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
}

// portAllocator chooses the lane of each leg. Legs share the lowest lane that they can, so
// that packets form batches; legs whose packets could be confused get different ones.
type portAllocator struct {
	journal   *journal.Journal
	relay     Relay
	available portRange

	legs      map[uint64]*model.Anchor
	addresses map[onLane]int
	hosts     map[onLane]int
	exclusive map[onLane]int
}

type onLane struct {
	lane    uint32
	address string
}

func newPortAllocator(j *journal.Journal, relay Relay, ports portRange, stored []*model.Anchor) *portAllocator {
	a := &portAllocator{
		journal: j, relay: relay, available: ports, legs: map[uint64]*model.Anchor{},
		addresses: map[onLane]int{}, hosts: map[onLane]int{}, exclusive: map[onLane]int{},
	}
	for _, anchor := range stored {
		a.legs[anchor.Leg] = anchor
		a.count(anchor, 1)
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

// reserve finds a lane for a leg that we invite. flow is nil for a user who is out of reach.
func (a *portAllocator) reserve(leg uint64, flow *model.Flow) bool {
	anchor := &model.Anchor{Leg: leg, Host: signalledHost(flow)}
	if anchor.Host != "" {
		anchor.Claims = []string{devicePrefix + flow.Remote}
	}
	// Between two relays, a pair of lanes carries one call. Offers take odd lanes and answers even
	// ones, so that two calls which cross cannot choose the same pair.
	anchor.Trunk = flow.Trunk()
	if anchor.Trunk {
		anchor.Lane = uint32(leg>>1)%uint32(max(min(a.available.lanes/2, trunkLanes), 1))*2 + 1
	}
	return a.place(anchor, false)
}

// assign finds a lane for a leg whose addresses are known. It keeps the one that the leg has, if it can.
func (a *portAllocator) assign(added call.AddMediaLeg, flow *model.Flow) bool {
	old := a.legs[added.Leg]
	if added.Awaited {
		return true // It keeps what was reserved, or its INVITE will.
	}
	anchor := &model.Anchor{Leg: added.Leg, Host: signalledHost(flow), Lane: old.GetLane(), Trunk: flow.Trunk()}
	if claims := old.GetClaims(); len(claims) > 0 && isDevice(claims[0]) {
		anchor.Claims = []string{claims[0]}
	}
	rtp, _, floor := namedAddresses(added)
	for _, named := range [...]netip.AddrPort{rtp, floor} {
		if named.IsValid() {
			anchor.Claims = append(anchor.Claims, named.String())
		}
	}
	if anchor.Trunk && rtp.IsValid() {
		// The other relay keeps its port when its shard moves to another node, and its INVITE may still name the old one.
		// Two legs with that port on different hosts may thus be about to have the same address, and would then hear each other's calls.
		anchor.Claims = append(anchor.Claims, trunkPrefix+strconv.Itoa(int(rtp.Port())))
	}
	// Behind NAT, all that we know of its packets is the host that they will come from.
	anchor.Exclusive = anchor.Host != "" && anchor.Host != rtp.Addr().String()
	if old != nil && old.Host == anchor.Host && slices.Equal(old.Claims, anchor.Claims) {
		if a.open(old.Lane) {
			return true
		}
		anchor.LatchedAudio, anchor.LatchedFloor = old.LatchedAudio, old.LatchedFloor
	}
	a.release(added.Leg)
	return a.place(anchor, rtp.Addr().IsPrivate())
}

// signalledHost is "" for a core or a trunk, which is not where the media comes from.
func signalledHost(flow *model.Flow) string {
	if flow == nil || flow.Core || flow.Trunk() {
		return ""
	}
	return flow.Host().String()
}

func isDevice(claim string) bool { return strings.HasPrefix(claim, devicePrefix) }

// place tries the anchor's own lane, then the others in order. When none is free, it
// gives up what is only a precaution: the device's claim, and a NAT that is not certain.
func (a *portAllocator) place(anchor *model.Anchor, certainNAT bool) bool {
	if !a.search(anchor, true) {
		anchor.Claims = slices.DeleteFunc(anchor.Claims, isDevice)
		anchor.Exclusive = anchor.Exclusive && certainNAT
		if !a.search(anchor, certainNAT) {
			return false
		}
	}
	a.legs[anchor.Leg] = anchor
	a.count(anchor, 1)
	a.journal.Put(anchor)
	return true
}

func (a *portAllocator) search(anchor *model.Anchor, mindHosts bool) bool {
	fits := func(lane uint32) bool {
		host := onLane{lane, anchor.Host}
		return (!mindHosts || a.exclusive[host] == 0 && (!anchor.Exclusive || a.hosts[host] == 0)) &&
			!slices.ContainsFunc(anchor.Claims, func(claim string) bool { return a.addresses[onLane{lane, claim}] > 0 }) &&
			(!anchor.Trunk || lane%2 == anchor.Lane%2) && a.open(lane)
	}
	if fits(anchor.Lane) {
		return true
	}
	for lane := range uint32(a.available.lanes) {
		if fits(lane) {
			anchor.Lane = lane
			return true
		}
	}
	return false
}

// open fails for a lane with a port that another program has.
func (a *portAllocator) open(lane uint32) bool {
	_, err := a.relay.Open(int(lane))
	return err == nil
}

func (a *portAllocator) release(leg uint64) {
	if anchor := a.legs[leg]; anchor != nil {
		delete(a.legs, leg)
		a.count(anchor, -1)
		a.journal.Delete(anchor)
	}
}

func (a *portAllocator) count(anchor *model.Anchor, by int) {
	add := func(counts map[onLane]int, address string) {
		key := onLane{anchor.Lane, address}
		counts[key] += by
		if counts[key] == 0 {
			delete(counts, key)
		}
	}
	for _, claim := range anchor.Claims {
		add(a.addresses, claim)
	}
	add(a.hosts, anchor.Host)
	if anchor.Exclusive {
		add(a.exclusive, anchor.Host)
	}
}

// latch stores where a leg's packets really come from, so that a new leader can send there at once.
func (a *portAllocator) latch(leg uint64, audio, floor netip.AddrPort) {
	text := func(address netip.AddrPort) string {
		if !address.IsValid() {
			return ""
		}
		return address.String()
	}
	if anchor := a.legs[leg]; anchor != nil {
		anchor.LatchedAudio, anchor.LatchedFloor = text(audio), text(floor)
		a.journal.Put(anchor)
	}
}

package media

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
)

// Block is the ports of one shard, and the legs that use them. Its methods are
// safe for concurrent use.
type Block struct {
	loop     *loop
	lanes    []lane
	events   chan Event
	floating bool // Its address comes and goes.
	// sparePorts is shared by the blocks of a Relay. It is nil where nothing bounds them.
	sparePorts *atomic.Int64

	// These belong to the loop.
	legs         map[uint64]*leg
	calls        map[uint64]*call
	retired      map[retiredSource]retirement
	retirements  []retirement // Oldest first.
	earlySources map[hostAtPort]earlySource
}

// channel is one of the three kinds of traffic. Its value is its port's offset in a lane.
type channel int

const (
	audioChannel channel = iota
	rtcpChannel
	floorChannel
	channels
)

// port is one local UDP port.
type port struct {
	block   *Block
	lane    *lane
	channel channel
	address netip.AddrPort

	socket socket // May be read once bound is true.
	bound  atomic.Bool

	// These belong to the loop.
	sources map[netip.AddrPort]*leg // By named address and by latched address.
	outbox  []outgoing
}

func newBlock(l *loop, first netip.AddrPort, lanes int) *Block {
	b := &Block{
		loop:         l,
		lanes:        make([]lane, lanes),
		events:       make(chan Event, maxEvents),
		legs:         map[uint64]*leg{},
		calls:        map[uint64]*call{},
		retired:      map[retiredSource]retirement{},
		earlySources: map[hostAtPort]earlySource{},
	}
	for i := range b.lanes {
		lane := &b.lanes[i]
		lane.hosts, lane.calls = map[netip.Addr][]*leg{}, map[uint64]int{}
		for c := range channels {
			lane.ports[c] = port{
				block: b, lane: lane, channel: c,
				address: netip.AddrPortFrom(first.Addr(), first.Port()+uint16(i*PortsPerLane+int(c))),
				sources: map[netip.AddrPort]*leg{},
			}
		}
	}
	return b
}

// Open returns the RTP port of a lane. It binds the lane's three ports on first
// use, and they stay bound. After an error it may be called again.
func (b *Block) Open(lane int) (rtpPort int, err error) {
	if lane < 0 || lane >= len(b.lanes) {
		return 0, fmt.Errorf("no media lane %d in a block of %d", lane, len(b.lanes))
	}
	ports := &b.lanes[lane].ports
	for c := range ports {
		if p := &ports[c]; !p.bound.Load() {
			if err := b.bind(p, lane > 0); err != nil {
				return 0, fmt.Errorf("bind media port %s: %w", p.address, err)
			}
		}
	}
	return int(ports[audioChannel].address.Port()), nil
}

var errNoDescriptor = errors.New("the media ports have used their share of the file descriptors")

// bind binds a port. One that is counted takes from the spare ports.
func (b *Block) bind(p *port, counted bool) error {
	if !counted || b.sparePorts == nil {
		return b.loop.bind(p)
	}
	err := errNoDescriptor
	if b.sparePorts.Add(-1) >= 0 {
		err = b.loop.bind(p)
	}
	if err != nil {
		b.sparePorts.Add(1)
	}
	return err
}

// Apply takes ownership of p, and never waits for the loop. Plans take effect in
// order, and before any packet that arrives after Apply has returned. For packets that
// the kernel relays, that holds for a change of talker, and the rest follows as soon as the loop has woken.
func (b *Block) Apply(p Plan) { b.loop.submit(b, p) }

// Events returns what the block's legs did. When the channel is full, events are
// dropped and counted; a later packet raises a dropped Latched or Voice event again.
func (b *Block) Events() <-chan Event { return b.events }

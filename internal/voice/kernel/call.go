package kernel

import (
	"encoding/binary"
	"net/netip"
	"structs"
	"sync/atomic"
)

// A call's listeners are a linked list, which the program walks while it is being changed. So an entry is complete before one
// atomic store links it in, and an entry that has been unlinked still leads on to the rest. A change costs the same in a call of any size.

// Format stands for a way of coding voice. A packet goes to the listeners that have its sender's. 0 is none.
type Format uint16

// KeepPayloadType is for a listener who is sent each packet under its sender's number.
const KeepPayloadType = 0xff

// MAC is an Ethernet address.
type MAC [6]byte

// Destination says how a listener is sent voice.
type Destination struct {
	Address     netip.AddrPort
	LocalPort   uint16 // The address that goes with it is the one that the sender has sent to.
	NextHop     MAC
	Format      Format
	PayloadType uint8
}

// Call is some listeners, and the senders whom they hear.
type Call struct {
	relay  *Relay
	id     uint32
	head   Listener // It has no format, so that a sender's way into the list never changes.
	lastID uint32   // Of a leg.
}

// Leg is one party's place in a Call. A leg is never sent its own voice.
type Leg uint32

// Listener is an entry of a Call's list.
type Listener struct {
	Destination
	index          uint32
	previous, next *Listener
}

// NewCall returns nil if the tables are full.
func (r *Relay) NewCall() *Call {
	index := r.listeners.allocate()
	if index == 0 {
		return nil
	}
	c := &Call{relay: r, id: r.lastID.Add(1), head: Listener{index: index}}
	r.listeners.entries[index] = programListener{Call: c.id}
	return c
}

// Close must follow the removal of every listener and sender.
func (c *Call) Close() { c.relay.listeners.free(c.head.index) }

// NewLeg takes no room in the tables.
func (c *Call) NewLeg() Leg {
	c.lastID++
	return Leg(c.lastID)
}

// Put adds a listener, or puts it in the place of an old one, so that each packet goes to just one of the two.
// If the tables are full, it removes the old one and returns nil.
func (c *Call) Put(old *Listener, leg Leg, to Destination) *Listener {
	l := &Listener{Destination: to, index: c.relay.listeners.allocate(), previous: &c.head, next: c.head.next}
	if l.index == 0 {
		c.Remove(old)
		return nil
	}
	if old != nil {
		l.previous, l.next = old.previous, old.next
		defer c.relay.listeners.free(old.index)
	}
	c.relay.listeners.entries[l.index] = programListener{
		Call: c.id, Leg: uint32(leg), Address: addressOf(to.Address.Addr()),
		Port: networkOrder(to.Address.Port()), LocalPort: networkOrder(to.LocalPort),
		NextHop: to.NextHop, Format: uint16(to.Format), PayloadType: to.PayloadType,
	}
	c.link(l, l.next)
	c.link(l.previous, l)
	return l
}

// Remove does nothing for nil.
func (c *Call) Remove(l *Listener) {
	if l != nil {
		c.link(l.previous, l.next)
		c.relay.listeners.free(l.index)
	}
}

func (c *Call) link(l, next *Listener) {
	var index uint32
	if next != nil {
		index, next.previous = next.index, l
	}
	l.next = next
	atomic.StoreUint32(&c.relay.listeners.entries[l.index].Next, index)
}

// kernelAddress is struct address of bpf/tables.h.
type kernelAddress = struct {
	_     structs.HostLayout
	Words [4]uint32
}

func addressOf(a netip.Addr) (converted kernelAddress) {
	bytes := a.AsSlice()
	for i := range len(bytes) / 4 {
		converted.Words[i] = binary.NativeEndian.Uint32(bytes[4*i:])
	}
	return converted
}

func networkOrder(port uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(port >> 8), byte(port)})
}

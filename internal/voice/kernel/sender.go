package kernel

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
)

const (
	// Lease is how long a sender is relayed after its last renewal. So the kernel goes on while the legs move
	// away from a node that has crashed or frozen, but a talker who has lost the floor meanwhile is not heard for long.
	Lease = time.Second

	// The first byte of a packet that is passed up after it has been relayed, and what that byte was.
	relayedRTP, plainRTP = 0xc0, 0x80
)

// IsMarked reports whether a packet says that the kernel has sent it to the listeners with its
// sender's format. Anyone can send such a packet, so believe no more of them than [Sender.Marked] counts.
func IsMarked(packet []byte) bool { return packet[0] == relayedRTP }

// Unmark makes a marked packet what it was.
func Unmark(packet []byte) { packet[0] = plainRTP }

// Flow is where a sender's packets come from, and where they come to.
type Flow struct{ Remote, Local netip.AddrPort }

func (f Flow) key() *programFlow {
	return &programFlow{
		Remote: addressOf(f.Remote.Addr()), RemotePort: networkOrder(f.Remote.Port()),
		Local: addressOf(f.Local.Addr()), LocalPort: networkOrder(f.Local.Port()),
	}
}

// Rule says which of a sender's packets are relayed, and to whom.
type Rule struct {
	PayloadType uint8
	Format      Format
	// With PassUp, each packet also reaches the socket. Without, only one with another SSRC than this does.
	PassUp bool
	SSRC   uint32
}

// Counts is what has become of a sender's packets.
type Counts struct {
	Kept         int // They came, and did not reach the socket.
	Sent, Failed int // To listeners.
	Limited      int // Of those that were kept.
	Lost         int // They never came, or came late.
}

// Sender is a leg whose voice the kernel relays.
type Sender struct {
	Flow
	relay     *Relay
	index     uint32
	entry     *programSender
	collected [5]uint32
	marked    uint32
}

// AddSender adds one that is not relayed until its first renewal. fullAt is when its token bucket
// will be full. It returns nil if the tables are full, or if another sender has the flow.
func (c *Call) AddSender(leg Leg, flow Flow, fullAt time.Duration) *Sender {
	r := c.relay
	index := r.senders.allocate()
	if index == 0 {
		return nil
	}
	s := &Sender{Flow: flow, relay: r, index: index, entry: &r.senders.entries[index]}
	*s.entry = programSender{Call: c.id, Leg: uint32(leg), First: c.head.index, FullAt: uint64(r.epoch + fullAt)}
	if r.objects.Flows.Update(flow.key(), index, ebpf.UpdateNoExist) != nil {
		r.senders.free(index)
		return nil
	}
	return s
}

// SetRule changes all of the rule at one instant.
func (s *Sender) SetRule(rule Rule) {
	var word [8]byte // struct rule of bpf/tables.h.
	binary.BigEndian.PutUint32(word[:], rule.SSRC)
	binary.NativeEndian.PutUint16(word[4:], uint16(rule.Format))
	word[6], word[7] = rule.PayloadType, flag(rule.PassUp)
	atomic.StoreUint64((*uint64)(unsafe.Pointer(&s.entry.Rule)), binary.NativeEndian.Uint64(word[:]))
}

// Renew starts the lease again.
func (s *Sender) Renew(now time.Duration) {
	atomic.StoreUint64(&s.entry.Expires, uint64(s.relay.epoch+now+Lease))
}

// Revoke stops the relaying at once, and for good. Any goroutine may call it, until the sender is removed.
func (s *Sender) Revoke() { atomic.StoreUint32(&s.entry.Revoked, 1) }

// LastArrival returns when the kernel last took a packet for relaying. That is before the epoch if it has taken none.
func (s *Sender) LastArrival() time.Duration {
	return time.Duration(atomic.LoadUint64(&s.entry.LastArrival)) - s.relay.epoch
}

// MeasureJitter has the kernel go on from an estimate. It must come before the first renewal.
func (s *Sender) MeasureJitter(clockRate uint32, from time.Duration) {
	if clockRate != 0 {
		s.entry.Tick, s.entry.Jitter = uint32(time.Second)/clockRate, uint64(from)
	}
}

// Jitter returns the interarrival jitter of the packets that the kernel has taken (RFC 3550 6.4.1).
func (s *Sender) Jitter() time.Duration { return time.Duration(atomic.LoadUint64(&s.entry.Jitter)) }

// FullAt returns when the sender's token bucket will be full.
func (s *Sender) FullAt() time.Duration {
	return time.Duration(atomic.LoadUint64(&s.entry.FullAt)) - s.relay.epoch
}

// Collect returns what has been counted since its last call.
func (s *Sender) Collect() Counts {
	c := &s.entry.Counters
	var news [len(s.collected)]int
	for i, counter := range [...]*uint32{&c.Kept, &c.Sent, &c.Failed, &c.Limited, &c.Lost} {
		total := atomic.LoadUint32(counter)
		news[i], s.collected[i] = int(total-s.collected[i]), total
	}
	return Counts{Kept: news[0], Sent: news[1], Failed: news[2], Limited: news[3], Lost: news[4]}
}

// Marked returns how many packets the kernel has marked since its last call.
func (s *Sender) Marked() int {
	before := s.marked
	s.marked = atomic.LoadUint32(&s.entry.Counters.Marked)
	return int(s.marked - before)
}

// Remove gives up the flow. A packet may still be on its way through the program, so Collect works until Close.
func (s *Sender) Remove() {
	s.Revoke()
	_ = s.relay.objects.Flows.Delete(s.key()) // It fails only for a flow that is not there.
}

// Close must follow Remove.
func (s *Sender) Close() { s.relay.senders.free(s.index) }

package media

import (
	"slices"
	"time"

	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/kernel"
)

// The kernel is given the steady state of a call: this source, with this payload type, goes unchanged to these listeners.
// The loop still decides everything. Whatever changes a leg marks it, and syncKernel then brings the kernel's tables up to
// date. If some listener needs more than the kernel can do, the kernel serves the others, and passes each packet up.

const (
	// unchangedFormat is that of SRTP from end to end, whatever its codec.
	unchangedFormat kernel.Format = 0xffff
	// smallestGroup does not wait for its voice: its next hops take time to find, and its first packet would cost the loop much.
	smallestGroup = 3
)

// offload is a loop's share of the kernel relay. Its relay is nil where there is none.
type offload struct {
	relay *kernel.Relay
	// earlyFrom is the size from which a call goes to the kernel before it has voice. Tests lower it.
	earlyFrom int

	// These belong to the loop.
	changedLegs  []*leg
	changedCalls []*call
	senders      []*leg
	removed      []*kernel.Sender // They have their last counts to give.
	pollTimer    *time.Timer
	nextPoll     time.Duration

	// These are guarded by the loop's lock.
	talkers  map[callOfBlock]offloadedTalker
	rerouted []*leg // Their next hops have changed.
	relaying bool   // There are senders.
}

type offloadedCall struct {
	*kernel.Call
	changed bool
	senders []*leg
	// hearers counts the legs that need the others' voice, and served those that the kernel can send it to.
	hearers int
	served  map[kernel.Format]int
}

type offloadedLeg struct {
	id       kernel.Leg
	changed  bool
	nextHop  *kernel.Watch
	hears    bool
	listener *kernel.Listener
	offloadedSender
}

// kernelFormat is equal for two formats only if a packet of the one is relayable to the other. Modes are left to steadyRule.
func kernelFormat(f payload.Format, secure bool) kernel.Format {
	if secure {
		return unchangedFormat
	}
	packetTime, alignment := kernel.Format(f.PacketTime), kernel.Format(0)
	if packetTime == 0 {
		packetTime = kernel.Format(frame / time.Millisecond)
	}
	if f.OctetAligned {
		alignment = 1
	}
	return kernel.Format(f.Codec)<<9 | alignment<<8 | packetTime
}

// startOffload is for a call that has voice, or is about to. So a private call in which nobody speaks costs the kernel nothing.
func (l *loop) startOffload(c *call) {
	if l.offload.relay == nil || c.offloaded != nil {
		return
	}
	if inKernel := l.offload.relay.NewCall(); inKernel != nil {
		c.offloaded = &offloadedCall{Call: inKernel, served: map[kernel.Format]int{}}
		for _, member := range c.legs {
			l.legChanged(member)
		}
	}
}

// legChanged must follow each change to what steadyDestination reads.
func (l *loop) legChanged(of *leg) {
	if of.call == nil || of.call.offloaded == nil {
		return
	}
	if of.offloaded == nil {
		of.offloaded = &offloadedLeg{id: of.call.offloaded.NewLeg()}
	}
	if !of.offloaded.changed {
		of.offloaded.changed = true
		l.offload.changedLegs = append(l.offload.changedLegs, of)
	}
}

// callChanged must follow each other change to what steadyRule reads.
func (l *loop) callChanged(c *call) {
	if c.offloaded != nil && !c.offloaded.changed {
		c.offloaded.changed = true
		l.offload.changedCalls = append(l.offload.changedCalls, c)
	}
}

// withdraw takes a leg out of the kernel, before it leaves its call.
func (l *loop) withdraw(of *leg) {
	c := of.call
	if of.offloaded == nil {
		return
	}
	l.removeSender(of)
	l.tally(of, -1)
	c.offloaded.Remove(of.offloaded.listener)
	of.offloaded.nextHop.Close()
	of.offloaded = nil
	l.callChanged(c)
	if len(c.legs) == 1 {
		c.offloaded.Close()
		c.offloaded = nil
	}
}

func (l *loop) syncKernel() {
	o := &l.offload
	for _, changed := range o.changedLegs {
		if changed.offloaded != nil && changed.offloaded.changed {
			changed.offloaded.changed = false
			l.syncListener(changed)
		}
	}
	for _, changed := range o.changedCalls {
		if changed.offloaded != nil {
			changed.offloaded.changed = false
			l.syncSenders(changed)
		}
	}
	clear(o.changedLegs)
	clear(o.changedCalls)
	o.changedLegs, o.changedCalls = o.changedLegs[:0], o.changedCalls[:0]
}

func (l *loop) syncListener(of *leg) {
	o, c := of.offloaded, of.call.offloaded
	l.watchNextHop(of)
	l.tally(of, -1)
	o.hears = !of.OnHold && (of.earlyMedia != nil || of.paths[audioChannel].destination().IsValid())
	switch to, steady := of.steadyDestination(); {
	case !steady:
		c.Remove(o.listener)
		o.listener = nil
	case o.listener == nil || o.listener.Destination != to:
		o.listener = c.Put(o.listener, o.id, to)
	}
	l.tally(of, 1)
	l.callChanged(of.call)
}

// tally adds a leg to its call's counts, or takes it off.
func (l *loop) tally(of *leg, change int) {
	o, c := of.offloaded, of.call.offloaded
	if o.hears {
		c.hearers += change
	}
	if o.listener != nil {
		c.served[o.listener.Format] += change
		l.metrics.kernelLegs.Add(float64(change))
	}
}

// steadyDestination reports false for a leg that must be sent something other than the talker's packets, or at another time.
func (l *leg) steadyDestination() (kernel.Destination, bool) {
	nextHop, reachable := l.nextHop()
	to := kernel.Destination{
		Address: l.paths[audioChannel].destination(), LocalPort: l.lane.ports[audioChannel].address.Port(), NextHop: nextHop,
		Format: kernelFormat(l.sent, l.Secure), PayloadType: l.PayloadType,
	}
	if l.Secure {
		to.PayloadType = kernel.KeepPayloadType
	}
	return to, reachable && !l.OnHold && l.earlyMedia == nil && !l.hasOwnStream() && l.lane.ports[audioChannel].bound.Load()
}

func (l *leg) nextHop() (kernel.MAC, bool) {
	if l.offloaded.nextHop == nil {
		return kernel.MAC{}, false
	}
	return l.offloaded.nextHop.NextHop()
}

func (l *loop) watchNextHop(of *leg) {
	o, local, remote := of.offloaded, of.lane.ports[audioChannel].address.Addr(), of.paths[audioChannel].destination().Addr()
	if o.nextHop != nil && o.nextHop.Remote() == remote {
		return
	}
	o.nextHop.Close()
	o.nextHop = nil
	if remote.BitLen() == local.BitLen() {
		o.nextHop = l.offload.relay.Watch(local, remote, func() { l.reroute(of) })
	}
}

// reroute may be called from any goroutine.
func (l *loop) reroute(of *leg) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.offload.rerouted) == 0 && !l.closed {
		l.network.wake()
	}
	l.offload.rerouted = append(l.offload.rerouted, of)
}

func (l *loop) takeReroutes() {
	if l.offload.relay == nil {
		return
	}
	l.mu.Lock()
	rerouted := l.offload.rerouted
	l.offload.rerouted = nil
	l.mu.Unlock()
	for _, of := range rerouted {
		l.legChanged(of)
	}
}

// isServed reports whether the kernel sends the leg the packets of a format.
func (l *leg) isServed(f kernel.Format) bool {
	return l.offloaded != nil && l.offloaded.listener != nil && l.offloaded.listener.Format == f
}

// hasRendition reports whether the listeners of a format have the sender's voice under other numbers than its own.
func (c *converter) hasRendition(f kernel.Format) bool {
	return c != nil && slices.ContainsFunc(c.renditions, func(r *rendition) bool { return kernelFormat(r.packer.Format, false) == f })
}

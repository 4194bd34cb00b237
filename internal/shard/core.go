// Package shard is the one place where the rooms meet: SIP messages step the dialog
// machine, its events step the call procedures, the changed records go to Raft, and
// only after the commit do messages leave and the relay's plan change.
//
// core is all of that, and is deterministic: the simulation drives it. Shard adds
// the goroutines and the clock.
package shard

import (
	"slices"

	"holdfast/fsm"
	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/media"
	"holdfast/sip"
)

const (
	// stride is how much of each kind of background work is done before the floor gets its turn again.
	stride = 32

	// After a node's death, re-INVITEs compete for the CPU with elections, and with those that bring voice back.
	// So a new leader gives talkers and emergencies a head start, and a shard that kept its leader,
	// whose calls still have their voice, waits longer. In milliseconds.
	headStart   = 50
	repairDelay = 150
)

// Relay is a shard's block of media ports.
type Relay interface {
	Open(lane int) (rtpPort int, err error)
	Apply(media.Plan)
}

// core is a shard for one term of office.
type core struct {
	world   *world
	relay   Relay
	term    uint64
	now     int64
	journal *journal.Journal

	dialogs *sip.Dialogs
	calls   *fsm.Calls
	floors  *fsm.Floors
	anchors *anchors
	access  accessTimer

	urgent, ordinary     timers.Backlog[uint64] // Legs to reconcile.
	ordinaryAt, repairAt int64
	batch                *batch

	trail     *trail
	nextEvent uint64
	imported  *model.AuditImport
}

// newCore takes a shard over from its records. previous is this node's core of an earlier term, or nil.
func newCore(w *world, relay Relay, ports portRange, term uint64, stored *journal.Records, previous *core, now int64) *core {
	c := &core{world: w, relay: relay, term: term, now: now, journal: &journal.Journal{}, batch: &batch{}}
	c.resumeTrail(stored.Chunks, stored.Imports)
	c.anchors = newAnchors(c.journal, relay, ports, stored.Anchors)
	c.dialogs = sip.NewDialogs(w, c.journal, stored, now)
	var effects []call.Effect
	c.calls, effects = fsm.NewCalls(w, c.journal, stored, now)

	// The seats are committed already, so voice resumes at once.
	var seats []call.AddMediaLeg
	var others []call.Effect
	for _, effect := range effects {
		if seat, ok := effect.(call.AddMediaLeg); ok {
			seats = append(seats, seat)
		} else {
			others = append(others, effect)
		}
	}
	unplaced := c.resumeVoice(seats, latestFloors(stored.Floors, previous))
	for _, f := range c.floors.Records() { // Talkers are re-anchored first.
		if f.Talker != nil {
			c.urgent.Add(f.Talker.Leg)
		}
	}
	c.apply(others)
	for _, a := range stored.PendingAffiliations {
		c.affiliate(a)
	}
	if c.hurried() {
		c.ordinaryAt = now + headStart
	}
	for _, leg := range unplaced {
		c.evict(leg)
	}
	c.repair()
	c.pump()
	return c
}

// offer steps a message. It returns false, having done nothing, if the directory must be brought up to date first.
func (c *core) offer(o *model.ForwardedMessage, now int64) bool {
	c.now = now
	msg := o.Message
	if c.dialogs.Disowns(msg) {
		c.world.Deliver(msg.Flow.Edge, &model.Delivery{Unmatched: []uint64{o.RequestId}})
		return true
	}
	if !o.DirectoryChecked && msg.User != "" && c.calls.NeedsCurrentDirectory(msg) {
		return false
	}
	promised := c.batch.promises()
	matched := c.dialogs.Receive(msg, now)
	if !matched && !o.DirectoryChecked {
		return false // The CANCEL's INVITE may be waiting for the directory, and must not be overtaken.
	}
	if d := c.batch.to(msg.Flow.Edge); matched {
		d.Settled = append(d.Settled, o.RequestId)
	} else {
		d.Unmatched, c.batch.awaited = append(d.Unmatched, o.RequestId), true
	}
	c.batch.offers++
	c.batch.urgent = c.batch.urgent || pressing(msg)
	c.pump()
	if msg.Method == "BYE" {
		c.batch.ofByes += c.batch.promises() - promised
	}
	return true
}

func (c *core) userChanged(user string, now int64) {
	c.now = now
	c.apply(c.calls.UserChanged(user, now))
	c.pump()
}

// enforce is for when the directory is known to be up to date.
func (c *core) enforce(now int64) {
	c.now = now
	c.apply(c.calls.Enforce(now))
	c.pump()
}

func (c *core) nodesChanged(now int64) { c.repairAt = min(c.repairAt, now+repairDelay) }

// repair finds other ways for the signalling that went through a node that is gone.
func (c *core) repair() {
	c.repairAt = timers.Never
	c.calls.NodesChanged()
	for _, leg := range c.dialogs.WithDeadEdge() {
		c.ordinary.Add(leg)
	}
}

// next returns when work is next due.
func (c *core) next() int64 {
	next := min(c.dialogs.Next(), c.calls.Next(), c.repairAt)
	switch {
	case c.hurried():
		return c.now
	case c.ordinary.Len() > 0:
		return min(next, max(c.now, c.ordinaryAt))
	}
	return next
}

// hurried reports whether legs in an emergency still wait to be told. All else can wait for them.
func (c *core) hurried() bool { return c.urgent.Len() > 0 }

// gathering reports whether the batch should grow before it is committed. The answers of the legs
// that are told first would compete with telling the rest. Nobody who awaits an answer waits for this.
func (c *core) gathering() bool {
	return c.hurried() && !c.full() && !slices.ContainsFunc(c.batch.deliveries, func(d addressed) bool { return len(d.Settled) > 0 })
}

// work does a stride of what is due in signalling.
func (c *core) work(now int64) {
	if c.now = now; now >= c.repairAt {
		c.repair()
	}
	for range stride {
		leg, ok := c.urgent.Pop()
		if ok {
			c.batch.urgent = true
		} else if now < c.ordinaryAt {
			break
		} else if leg, ok = c.ordinary.Pop(); !ok {
			break
		}
		c.reconcile(leg)
		c.pump()
	}
	if c.hurried() {
		return
	}
	for range stride {
		effects, ok := c.calls.Tick(now)
		if !ok {
			break
		}
		c.apply(effects)
		c.pump()
	}
	for i := 0; i < stride && c.dialogs.Tick(now); i++ {
		c.pump()
	}
}

// pump passes events up and effects down until both machines are at rest.
// A leg is reconciled only when all its events are in.
func (c *core) pump() {
	var touched []uint64
	for {
		out, received := c.dialogs.Drain(), false
		for _, m := range out.Messages {
			if c.receiveOwn(m) {
				received = true
				continue
			}
			d := c.batch.to(c.world.wayOut(m))
			d.Messages = append(d.Messages, m)
			c.batch.messages++
		}
		touched = append(touched, out.Touched...)
		for _, event := range out.Events {
			c.step(event)
		}
		switch {
		case received, len(out.Events) > 0:
		case len(touched) > 0:
			c.reconcile(touched[0])
			touched = touched[1:]
		default:
			return
		}
	}
}

// receiveOwn takes in at once what this shard sends to itself, as a private call on a pre-established
// session does. Both ends are in one commit, so nothing is promised early. It reports whether it did.
func (c *core) receiveOwn(m *model.Outbound) bool {
	if !m.Flow.Inner || !c.world.holdsSlot(m.Flow.InnerSlot) {
		return false
	}
	msg, err := sip.ReadInner(m.Data, c.world.Self(), c.world.System(), c.world.Slot)
	if err != nil || msg == nil || msg.User != "" && c.calls.NeedsCurrentDirectory(msg) {
		return false
	}
	return c.dialogs.Receive(msg, c.now)
}

func (c *core) step(event call.Event) { c.apply(c.calls.Step(event, c.now)) }

// reconcile sends a leg whatever it lacks, if its dialog is free. If it is not, it will be touched when it is.
func (c *core) reconcile(leg uint64) {
	if c.dialogs.Repair(leg, c.now) || !c.dialogs.Free(leg, c.now) {
		return
	}
	address := ""
	if rtp := c.anchors.address(leg); rtp.IsValid() {
		address = rtp.String()
	}
	c.apply(c.calls.Reconcile(leg, c.dialogs.Stale(leg, address, c.now), c.now))
}

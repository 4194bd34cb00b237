package shard

import (
	"slices"

	"holdfast/fsm"
	"holdfast/internal/call"
	"holdfast/internal/directory"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/media"
	"holdfast/sip"
)

const (
	// workQuantum is how much of each kind of background work is done before the floor gets its turn again.
	workQuantum = 32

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
	env     *env
	relay   Relay
	term    uint64
	now     int64
	journal *journal.Journal

	dialogs *sip.Dialogs
	calls   *fsm.Calls
	floors  *fsm.Floors
	ports   *portAllocator
	legs    map[uint64]*relayedLeg
	access  accessTimer

	began      int64
	voiceCalls map[uint64]*voiceCall

	urgent, ordinary     timers.Backlog[uint64] // Legs to reconcile.
	touched              timers.Backlog[uint64] // Legs that pump reconciles before it returns.
	ordinaryAt, repairAt int64
	batch                *batch

	auditLog   *auditLog
	nextEvent  uint64
	imported   *model.AuditImport
	mergeMarks map[string]*model.MergeMark // By host.

	// These are for a core whose term has ended. It grants no floor while a majority elsewhere runs the floors of its calls.
	formerCalls *model.Report
	// uncommittedMedia is that of the batch on its way to the disks. After the term, it is that of all requests that were never committed.
	uncommittedMedia []mediaChange
	grantsNoFloor    bool

	// These are an isolated shard's.
	formerDialogs *sip.Dialogs
	formerCseqs   map[uint64]formerAnswer // By leg.
	mergedEvents  uint64                  // The number of the first audit event that the replicated shard may lack.
}

// newCore takes a shard over from its records. previous is this node's core of an earlier term, or nil.
func newCore(env *env, relay Relay, ports portRange, term uint64, stored *journal.Records, previous *core, now int64) *core {
	c := &core{env: env, relay: relay, term: term, now: now, journal: &journal.Journal{}, batch: &batch{}}
	c.began, c.legs, c.voiceCalls = now, map[uint64]*relayedLeg{}, map[uint64]*voiceCall{}
	c.journal.SealWith(env.sealer, stored)
	c.resumeAuditLog(stored.Chunks, stored.Imports)
	c.mergeMarks = map[string]*model.MergeMark{}
	for _, mark := range stored.MergeMarks {
		c.mergeMarks[mark.Host] = mark
	}
	c.ports = newPortAllocator(c.journal, relay, ports, stored)
	c.dialogs = sip.NewDialogs(env, c.journal, stored, now)
	var effects []call.Effect
	c.calls, effects = fsm.NewCalls(env, c.journal, stored, now)

	// The legs are committed already, so voice resumes at once.
	var addedLegs []call.AddMediaLeg
	var others []call.Effect
	for _, effect := range effects {
		if added, ok := effect.(call.AddMediaLeg); ok {
			addedLegs = append(addedLegs, added)
		} else {
			others = append(others, effect)
		}
	}
	unplaced := c.resumeMedia(addedLegs, latestFloors(stored, previous))
	for _, f := range c.floors.Records() { // Talkers are re-anchored first.
		if f.Talker != nil {
			c.urgent.Add(f.Talker.Leg)
		}
	}
	c.apply(others)
	for _, a := range stored.PendingAffiliations {
		c.affiliate(a)
	}
	if c.hasUrgent() {
		c.ordinaryAt = now + headStart
	}
	for _, leg := range unplaced {
		c.evict(leg)
	}
	c.moveOffDeadEdges()
	c.pump()
	return c
}

// receive steps a message. It returns false, having done nothing, if the directory must be brought up to date first.
func (c *core) receive(forwarded *model.ForwardedMessage, now int64) bool {
	c.now = now
	msg := forwarded.Message
	if c.isInFormerDialog(msg) && c.receiveInFormerDialog(forwarded) {
		return true
	}
	if c.declines(forwarded) {
		c.env.Deliver(msg.Flow.Edge, &model.Delivery{Declined: []uint64{forwarded.RequestId}})
		return true
	}
	if c.dialogs.Disowns(msg) {
		c.env.Deliver(msg.Flow.Edge, &model.Delivery{Unmatched: []uint64{forwarded.RequestId}})
		return true
	}
	if !forwarded.DirectoryChecked && msg.User != "" && msg.Refusal == "" && c.calls.NeedsCurrentDirectory(msg) {
		return false
	}
	outputsBefore, recordsBefore := c.batch.pendingOutputs(), c.journal.Len()
	matched := c.dialogs.Receive(msg, now)
	if !matched && !forwarded.DirectoryChecked {
		return false // The CANCEL's INVITE may be waiting for the directory, and must not be overtaken.
	}
	if d := c.batch.to(msg.Flow.Edge); matched {
		d.Settled = append(d.Settled, forwarded.RequestId)
	} else {
		d.Unmatched = append(d.Unmatched, forwarded.RequestId)
		c.batch.commitSoon = true
	}
	c.batch.received++
	c.batch.urgent = c.batch.urgent || isUrgent(msg)
	c.pump()
	if msg.Method == "BYE" {
		c.batch.byeOutputs += c.batch.pendingOutputs() - outputsBefore
	}
	if msg.Method == "BYE" && msg.Status != 0 {
		c.batch.closed += c.journal.Len() - recordsBefore
	}
	return true
}

func (c *core) userChanged(user string, now int64) {
	c.now = now
	if moved, onlyMoved := directory.MovedUser(user); onlyMoved {
		c.apply(c.calls.UserMoved(moved, now))
		c.pump()
		return
	}
	c.apply(c.calls.UserChanged(user, now))
	for _, leg := range c.dialogs.Leaving(user) {
		c.ordinary.Add(leg)
	}
	c.pump()
}

// enforce is for when the directory is known to be up to date.
func (c *core) enforce(now int64) {
	c.now = now
	c.apply(c.calls.Enforce(now))
	c.reviewRecordings()
	c.pump()
}

func (c *core) nodesChanged(now int64) { c.repairAt = min(c.repairAt, now+repairDelay) }

// moveOffDeadEdges finds other ways for the signalling that went through a node that is gone, and returns to a node that is back.
func (c *core) moveOffDeadEdges() {
	c.repairAt = timers.Never
	c.calls.NodesChanged()
	c.dialogs.RepeatOnConnections(c.now)
	for _, leg := range c.dialogs.WithDeadEdge() {
		c.ordinary.Add(leg)
	}
}

// next returns when work is next due.
func (c *core) next() int64 {
	next := min(c.dialogs.Next(), c.calls.Next(), c.repairAt)
	switch {
	case c.hasUrgent():
		return c.now
	case c.ordinary.Len() > 0:
		return min(next, max(c.now, c.ordinaryAt))
	}
	return next
}

// hasUrgent reports whether legs in an emergency still wait to be told. All else can wait for them.
func (c *core) hasUrgent() bool { return c.urgent.Len() > 0 }

// waitsForFanOut reports whether the batch should grow before it is committed. During an emergency's fan-out all
// re-INVITEs go into one commit, or the first 200s would delay the later ones. A batch that answers a request is never delayed.
func (c *core) waitsForFanOut() bool {
	answersRequest := func(d edgeDelivery) bool { return len(d.Settled) > 0 }
	return c.hasUrgent() && !c.full() && !slices.ContainsFunc(c.batch.deliveries, answersRequest)
}

// work does a quantum of what is due in signalling.
func (c *core) work(now int64) {
	c.now = now
	if now >= c.repairAt {
		c.moveOffDeadEdges()
	}
	for range workQuantum {
		leg, ok := c.nextToReconcile()
		if !ok {
			break
		}
		c.reconcile(leg)
		c.pump()
	}
	if c.hasUrgent() {
		return
	}
	for range workQuantum {
		effects, ok := c.calls.Tick(now)
		if !ok {
			break
		}
		c.apply(effects)
		c.pump()
	}
	for i := 0; i < workQuantum && c.dialogs.Tick(now); i++ {
		c.pump()
	}
}

func (c *core) nextToReconcile() (leg uint64, ok bool) {
	if c.hasUrgent() {
		c.batch.urgent = true
		return c.urgent.Pop()
	}
	if c.now < c.ordinaryAt {
		return 0, false
	}
	return c.ordinary.Pop()
}

// pump passes events up and effects down until both machines are at rest.
// A leg is reconciled only when all its events are in.
func (c *core) pump() {
	for {
		out, received := c.dialogs.Drain(), false
		for _, m := range out.Messages {
			if c.receiveOwn(m) {
				received = true
				continue
			}
			d := c.batch.to(c.env.sendingNode(m))
			d.Messages = append(d.Messages, m)
			c.batch.messages++
		}
		for _, leg := range out.Touched {
			c.touched.Add(leg)
		}
		for _, event := range out.Events {
			c.step(event)
		}
		if received || len(out.Events) > 0 {
			continue
		}
		leg, found := c.touched.Pop()
		if !found {
			return
		}
		c.reconcile(leg)
	}
}

// receiveOwn takes in at once what this shard sends to itself, as a private call on a pre-established
// session does. Both ends are in one commit, so nothing is promised early. It reports whether it did.
func (c *core) receiveOwn(m *model.Outbound) bool {
	if !m.Flow.Inner || !c.env.holdsSlot(m.Flow.InnerSlot) {
		return false
	}
	msg, err := sip.ReadInner(m.Data, c.env.Self(), c.env.System(), c.env.Slot)
	if err != nil || msg == nil || msg.User != "" && c.calls.NeedsCurrentDirectory(msg) {
		return false
	}
	return c.dialogs.Receive(msg, c.now)
}

func (c *core) step(event call.Event) {
	c.apply(c.calls.Step(event, c.now))
	if closed, ok := event.(call.Closed); ok {
		c.ports.forget(closed.Leg)
	}
}

// reconcile sends a leg whatever it lacks, if its dialog is free. If it is not, it will be touched when it is.
func (c *core) reconcile(leg uint64) {
	if c.dialogs.Repair(leg, c.now) || !c.dialogs.Free(leg, c.now) {
		return
	}
	address := ""
	if rtp := c.ports.address(leg); rtp.IsValid() {
		address = rtp.String()
	}
	c.apply(c.calls.Reconcile(leg, c.dialogs.Stale(leg, address, c.now), c.now))
}

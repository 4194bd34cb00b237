package shard

import (
	"context"
	"slices"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/media"
)

// simIsland is one node of the simulation that can be cut off, together with its radios. It runs a second real
// core on a log of its own, and steers that as a node does. Both sides share the directory, whose overlay has its own tests.
type simIsland struct {
	sim   *sim
	host  *simNode
	relay *simNode // The host, with the isolated shard's legs.

	isCut     bool
	changedAt int64             // When it was last cut off, or healed.
	replica   map[string][]byte // The replicated shard's records, as the host last had them.

	records    map[string][]byte // Its log, or nil.
	isolation  uint64
	term       uint64
	core       *core
	committing bool
	serving    bool
	taken      map[takenKey]bool
	forked     map[uint64]bool // The transactions that the replicated shard had first.
	merging    int             // Counts the offers, so that one which is given up ends.
	mergingAt  int64
	events     []*model.AuditEvent // All that its logs have ever held.
}

const (
	simQuorumWait = 1500
	simSpeechWait = 3000
	simMergeWait  = 1000
)

func (s *sim) addIsland(host *simNode) *simIsland {
	s.island = &simIsland{sim: s, host: host, taken: map[takenKey]bool{}, forked: map[uint64]bool{}}
	var poll func()
	poll = func() {
		s.island.steer()
		if s.island.isCut || s.island.records != nil {
			s.after(50, poll)
		} else {
			s.after(1000, poll)
		}
	}
	poll()
	return s.island
}

// cutsOff reports whether a node is on the island's side of a partition.
func (i *simIsland) cutsOff(n *simNode) bool { return i != nil && i.isCut && n.name == i.host.name }

func (s *sim) reaches(a, b *simNode) bool { return s.island.cutsOff(a) == s.island.cutsOff(b) }

func (i *simIsland) cut() {
	if i.isCut {
		return
	}
	s := i.sim
	s.logf("--- %s is cut off", i.host.name)
	i.isCut, i.changedAt, i.replica = true, s.now, map[string][]byte{}
	for key, value := range s.records {
		i.replica[key] = value
	}
	i.changed()
}

func (i *simIsland) heal() {
	if i.isCut {
		i.sim.logf("--- the partition heals")
		i.isCut, i.changedAt, i.serving = false, i.sim.now, false
		i.asHost(2, func() { i.core.stopServing(i.sim.now) })
		i.changed()
	}
}

func (i *simIsland) changed() {
	i.sim.membersChanged()
	i.asHost(3, func() { i.core.nodesChanged(i.sim.now) })
	i.resubmit()
}

func (i *simIsland) resubmit() {
	for _, n := range i.sim.nodes {
		for _, o := range n.waiting {
			i.sim.submit(o)
		}
	}
}

// crash kills the host, and starts it again after a while.
func (i *simIsland) crash(downtime int64) {
	if !i.host.alive {
		return
	}
	i.core, i.committing, i.serving = nil, false, false
	i.sim.kill(i.host)
	i.sim.after(downtime, func() { i.sim.start(i.host) })
}

func (i *simIsland) asHost(delay int64, do func()) {
	if i == nil {
		return
	}
	c := i.core
	i.sim.after(delay, func() {
		if c != nil && i.core == c {
			do()
		}
	})
}

func (i *simIsland) steer() {
	s := i.sim
	shouldServe := i.isCut && s.now >= i.changedAt+simQuorumWait
	if !i.host.alive || !shouldServe && i.records == nil {
		return
	}
	if i.core == nil {
		i.open()
	}
	switch {
	case shouldServe && !i.serving:
		i.serving = true
		i.core.inherit(s.load(i.replica), s.now)
		i.resubmit()
	case !i.isCut && s.core != nil && s.now >= i.mergingAt:
		i.merge()
	}
}

func (i *simIsland) open() {
	s := i.sim
	if i.records == nil {
		i.records, i.isolation = map[string][]byte{}, i.isolation+1
	}
	i.term++
	i.relay = &simNode{name: i.host.name, host: i.host.host, sim: s, portOffset: 10000}
	i.relay.legs, i.relay.talkers = map[uint64]media.Leg{}, map[uint64]uint64{}
	w := &env{Directory: s.directory, Nodes: i.relay, wall: func() int64 { return s.now }, random: s.random, isolation: i.isolation}
	i.core = newCore(w, i.relay, portRange{address: i.host.host, lanes: 8}, i.term, s.load(i.records), nil, s.now)
	i.core.enforce(s.now)
	s.logf("--- %s opens its isolated shard", i.host.name)
	i.resubmit()
}

// merge makes one offer. Each of its steps can be the last, and the next offer follows after a timeout.
func (i *simIsland) merge() {
	s := i.sim
	plan := OfferPlan{Evacuation: EvacuateSilent, IsFinal: true}
	if s.now >= i.changedAt+simSpeechWait {
		plan.Evacuation = EvacuateAll
	}
	i.merging++
	attempt, c := i.merging, i.core
	i.mergingAt = s.now + simMergeWait
	finish := func(isEmpty bool) {
		i.mergingAt = s.now
		if c.calls.IsEmpty() { // Only dialogs are left to end, and to ask often would only slow the simulation.
			i.mergingAt += simMergeWait
		}
		if isEmpty && !i.serving {
			s.logf("--- the isolated shard is merged")
			i.core, i.records, i.committing = nil, nil, false
		}
	}
	answer := func(offer *model.Merge, merged *model.Merged) {
		s.after(1, func() {
			if i.core == c && !i.isCut && i.merging == attempt {
				c.merged(plan, offer, merged, s.now, finish)
			}
		})
	}
	c.offer(plan, s.now, func(offer *model.Merge) {
		if len(offer.Groups)+len(offer.FormerCalls)+len(offer.PrivateEmergencies)+len(offer.Audit) == 0 {
			answer(offer, nil)
			return
		}
		s.asLeader(1, func() {
			if !i.isCut {
				s.core.answerQuery(&model.Query{Merge: offer.CloneVT()}, s.now, func(r *model.Report) { answer(offer, r.Merged) })
			}
		})
	})
}

// work returns when the island's core next has something to do.
func (i *simIsland) work() int64 {
	if i == nil || i.core == nil {
		return timers.Never
	}
	s, c := i.sim, i.core
	c.endInactive(c.tickFloors(s.now))
	c.work(s.now)
	if !i.committing && c.pending() {
		i.commit()
	}
	return min(c.next(), c.floors.Next())
}

func (i *simIsland) commit() {
	s, c := i.sim, i.core
	b := c.cut()
	i.committing = true
	onStep := func() {
		if len(b.changes) > 0 { // It polls while it waits for its last dialogs, and that changes nothing.
			s.onStep()
		}
	}
	i.asHost(0, onStep)
	i.asHost(1, func() {
		store(i.records, b.changes)
		i.events = append(i.events, b.chunk.GetEvents()...)
		onStep()
	})
	i.asHost(2, func() {
		i.committing = false
		c.committed(b, s.now)
		for _, write := range b.writes {
			require.NoError(s.t, write.do(context.Background()))
			if write.pending != nil {
				c.journal.Delete(write.pending)
			}
		}
		onStep()
	})
}

// takes routes a message as an edge does, and reports whether it is not for the replicated shard.
func (i *simIsland) takes(o *model.ForwardedMessage) bool {
	if i == nil {
		return false
	}
	s, msg := i.sim, o.Message
	edge := s.node(func(n *simNode) bool { return n.name == msg.Flow.Edge })
	isIsolated := model.IsIsolated(msg.Leg)
	switch {
	case (isIsolated || i.taken[takenKey{edge, msg.Transaction}]) && i.core != nil && s.reaches(edge, i.host):
	case !i.cutsOff(edge):
		return false
	case msg.Leg != 0 && !isIsolated && (msg.Status != 0 || !msg.RaisesDistress()):
		i.refuse(edge, o)
		return true
	case !i.serving:
		return true // It waits.
	}
	if msg.Leg == 0 && msg.Method != "CANCEL" {
		if !i.taken[takenKey{edge, msg.Transaction}] && s.core != nil && s.core.dialogs.HasTransaction(msg) {
			i.forked[msg.Transaction] = true
		}
		i.taken[takenKey{edge, msg.Transaction}] = true
	}
	i.asHost(1, func() {
		i.core.receive(&model.ForwardedMessage{RequestId: o.RequestId, Message: msg.CloneVT(), Isolated: true, DirectoryChecked: true}, s.now)
	})
	return true
}

// skipIfForked gives up a random run in which a partition came between a request and its answer, so that both shards took it.
// Neither can know of the other. To a client that is a fork (RFC 3261 13.2.2.4), which a simRadio cannot follow.
func (i *simIsland) skipIfForked(transaction uint64) {
	if i == nil || !i.forked[transaction] {
		return
	}
	if t, ok := i.sim.t.(*rapid.T); ok {
		t.Skip("both sides of a partition have answered one request")
	}
}

// takenKey names a first request that an edge has sent to the isolated shard.
type takenKey struct {
	edge        *simNode
	transaction uint64
}

// forwardDeclined sends what the isolated shard has declined to whoever serves now.
func (i *simIsland) forwardDeclined(edge *simNode, declined []uint64) {
	for _, o := range edge.waiting {
		if slices.Contains(declined, o.RequestId) {
			delete(i.taken, takenKey{edge, o.Message.Transaction})
			i.sim.submit(o)
		}
	}
}

// refuse is the edge's 503.
func (i *simIsland) refuse(edge *simNode, o *model.ForwardedMessage) {
	isIt := func(other *model.ForwardedMessage) bool { return other.RequestId == o.RequestId }
	edge.waiting = slices.DeleteFunc(slices.Clone(edge.waiting), isIt)
	if o.Message.Flow.Inner || o.Message.Status != 0 {
		return
	}
	for _, q := range i.sim.radioAt(o.Message.Flow.Host()).requests {
		if q.Transaction == o.Message.Transaction && !q.done {
			i.sim.after(1, func() {
				if !q.done {
					q.finish(503)
				}
			})
		}
	}
}

// receiveMedia reports whether a radio's packet is for an isolated call.
func (i *simIsland) receiveMedia(d *simDialog, event media.Event) bool {
	if !model.IsIsolated(d.leg) {
		return false
	}
	i.asHost(1, func() {
		if leg, ok := i.relay.legs[d.leg]; ok && d.media == i.relay.port(leg) {
			event.Leg = d.leg
			i.core.onMediaEvent(&event, i.sim.now)
		}
	})
	return true
}

// checkMerged is for when all is at rest. The log must be gone, and each of its audit events be in the trail once, in order.
func (i *simIsland) checkMerged() {
	s := i.sim
	require.Nil(s.t, i.records, "the isolated shard is never merged\n%v", s)
	var merged []*model.AuditEvent
	for _, chunk := range s.stored().Chunks {
		for _, e := range chunk.Events {
			if e.IsolatedOn != "" {
				merged = append(merged, e)
			}
		}
	}
	require.True(s.t, slices.EqualFunc(i.events, merged, (*model.AuditEvent).EqualVT), "%v\n%v\n%v", i.events, merged, s)
}

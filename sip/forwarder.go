package sip

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/wire"
)

const (
	// resendInterval is how soon a message is sent again to the same leader.
	resendInterval = 500 * time.Millisecond
	// commitTimeout is how long a message waits for its commit. It covers an election by Raft's own timeouts.
	commitTimeout = 4 * time.Second
	maxWaiting    = 22000
	// reservedForDistress is the part of that which only distress may use.
	reservedForDistress = 4000
	// reservedForInterShard is a further part, for the messages between shards. What caused them has been admitted already.
	reservedForInterShard = 2000
	// maxSearches limits the CANCELs, in each resendInterval, that are sent to every shard.
	maxSearches = 50
)

// forwarder keeps each message until a commit has dealt with it, and sends it to
// whoever leads its shard. To send it twice is harmless, because a shard takes that for a retransmission.
type forwarder struct {
	shards  Shards
	route   func(m *model.ForwardedMessage, firstHost string) model.Route
	guard   *guard.Guard
	answer  func(*model.Message, *wire.StatusError)
	trying  func(*model.Message)
	metrics *metrics.Edge

	mu          sync.Mutex
	lastID      uint64
	waiting     map[uint64]*pending
	admitted    limit.TTLMap[uint64, uint32] // The slots of requests, for their CANCELs and retransmissions.
	ordinary    []*pending                   // The new work among the waiting, oldest first. Some have been settled since.
	unsettled   int                          // How many have not.
	concurrency limit.Concurrency
	baselines   map[string]*limit.Baseline // By leader, since some are farther away than others.
	searches    int
	// firstHosts has the isolated shard's node for each first request that went to one. The replicated shard
	// knows nothing of those, so after a heal it would take a retransmission for a second call, and refuse a CANCEL.
	firstHosts limit.TTLMap[uint64, string]
}

// pending is a message that waits for its commit.
type pending struct {
	forwarded       *model.ForwardedMessage
	arrived, sentAt time.Time
	sentTo          model.Route
	ordinary        bool
	sentTrying      bool
	ahead           int             // How many ordinary ones were waiting when it came.
	baseline        *limit.Baseline // Of that node. Nil until it has been sent.
	// How many shards have yet to say that it is not theirs. Only a CANCEL goes to more than one.
	shardsLeft *int
}

func newForwarder(
	shards Shards, firstID uint64, g *guard.Guard, answer func(*model.Message, *wire.StatusError), m *metrics.Edge,
) *forwarder {
	f := &forwarder{
		shards: shards, guard: g, answer: answer, metrics: m, lastID: firstID,
		waiting: map[uint64]*pending{}, admitted: limit.TTLMap[uint64, uint32]{Life: 2 * time.Minute},
		baselines: map[string]*limit.Baseline{}, firstHosts: limit.TTLMap[uint64, string]{Life: 2 * time.Minute},
	}
	f.route = f.routeToLeader
	return f
}

func (f *forwarder) routeToLeader(m *model.ForwardedMessage, _ string) model.Route {
	leader, term, quorum := f.shards.Leader(m.Shard)
	if !quorum {
		return model.Route{Refusal: "the cluster has no quorum"}
	}
	return model.Route{Node: leader, Term: term}
}

// forward sends a message to the shard that holds a slot.
func (f *forwarder) forward(msg *model.Message, slot uint32) {
	now := time.Now()
	f.mu.Lock()
	defer f.mu.Unlock()
	maySetUp := msg.Method == wire.INVITE || msg.Method == wire.REFER || msg.Method == wire.SUBSCRIBE
	if maySetUp && msg.Status == 0 && msg.Trust != model.Trust_UNAUTHENTICATED {
		f.admitted.Put(msg.Transaction, slot, now)
	}
	f.enqueue(msg, f.shards.ShardOf(slot), new(1), now)
}

// forwardCancel finds the shard of a CANCEL, which names neither our tag nor a group.
// If its INVITE came through another node, only the shards know, so it goes to all of them.
func (f *forwarder) forwardCancel(msg *model.Message, exempt bool, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	slot, placed := f.admitted.Get(msg.Transaction)
	if placed {
		msg.Trust = model.Trust_AUTHENTICATED // Its INVITE was authenticated, and only the same host can have the same transaction ID.
	}
	if msg.Leg != 0 {
		slot, placed = model.SlotOf(msg.Leg), true
	}
	if placed {
		f.enqueue(msg, f.shards.ShardOf(slot), new(1), now)
		return
	}
	if !exempt {
		f.searches++
	}
	if !exempt && f.searches > maxSearches {
		f.refuse(msg, wire.Unavailable("too many CANCELs for INVITEs that this node has not seen"))
		return
	}
	shardsLeft := int(f.shards.Count())
	for shard := range f.shards.Count() {
		f.enqueue(msg, shard, &shardsLeft, now)
	}
}

// waitingLimit returns how many messages may wait before this one is refused.
func waitingLimit(msg *model.Message) int {
	switch {
	case msg.Flow.GetInner() && !concernsDistress(msg):
		return maxWaiting - reservedForDistress
	case msg.Urgent:
		return maxWaiting
	}
	return maxWaiting - reservedForDistress - reservedForInterShard
}

func (f *forwarder) enqueue(msg *model.Message, shard uint32, shardsLeft *int, now time.Time) {
	if len(f.waiting) >= waitingLimit(msg) {
		f.refuse(msg, wire.Unavailable("too many messages are waiting for a commit"))
		return
	}
	f.lastID++
	forwarded := &model.ForwardedMessage{RequestId: f.lastID, Shard: shard, Message: msg}
	p := &pending{forwarded: forwarded, arrived: now, shardsLeft: shardsLeft}
	f.waiting[f.lastID] = p
	p.ordinary = msg.User != "" && msg.Method != wire.REGISTER && !msg.Urgent
	if p.ordinary {
		f.ordinary = append(f.ordinary, p)
		p.ahead = f.unsettled
		f.unsettled++
	}
	f.send(p, now)
}

// remove returns the pending message with an ID, or nil if it has gone already.
func (f *forwarder) remove(id uint64) *pending {
	p := f.waiting[id]
	delete(f.waiting, id)
	if p != nil && p.ordinary {
		p.ordinary = false
		f.unsettled--
		f.concurrency.Settled(p.arrived, p.baseline, time.Now())
	}
	for len(f.ordinary) > 0 && !f.ordinary[0].ordinary {
		f.ordinary[0], f.ordinary = nil, f.ordinary[1:]
	}
	return p
}

// backlog says how the ordinary first requests fare.
// It returns by how much the oldest is overdue, if many are waiting, and whether the concurrency limit is reached.
func (f *forwarder) backlog(now time.Time) (oldest time.Duration, full bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	tolerance := stallTolerance
	if f.unsettled > limit.FewWaiting {
		first := f.ordinary[0]
		oldest = first.baseline.Excess(now.Sub(first.arrived))
		tolerance += first.baseline.LossRecovery()
	}
	if !f.concurrency.Overloaded(now) && oldest < tolerance && f.unsettled < manyWaiting {
		oldest = 0
	}
	return oldest, f.concurrency.Full(f.unsettled, now)
}

func (f *forwarder) markOverloaded(now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.concurrency.MarkOverloaded(now)
}

func (f *forwarder) isOverloaded(now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.concurrency.Overloaded(now)
}

// hasForwarded reports whether an INVITE, a REFER or a SUBSCRIBE has been let in before.
func (f *forwarder) hasForwarded(transaction uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, found := f.admitted.Get(transaction)
	return found
}

var serverFailed = &wire.StatusError{Status: 500, Cause: "the server failed on this request"}

// refuse is guarded by itself, because its callers go on to other messages.
func (f *forwarder) refuse(msg *model.Message, why *wire.StatusError) {
	f.guard.Run("refusing a request", func() { f.answer(msg, why) })
}

// send gives up a message that causes a panic, which would otherwise cause another at every tick.
func (f *forwarder) send(p *pending, now time.Time) {
	if !f.guard.Run("forwarding a message", func() { f.sendIfDue(p, now) }) {
		f.remove(p.forwarded.RequestId)
		f.refuse(p.forwarded.Message, serverFailed)
	}
}

// sendIfDue sends the message if its shard has a new leader, or the last copy seems lost.
func (f *forwarder) sendIfDue(p *pending, now time.Time) {
	msg := p.forwarded.Message
	firstHost, _ := f.firstHosts.Get(msg.Transaction)
	switch to := f.route(p.forwarded, firstHost); {
	case to.Refusal != "":
		f.abandon(p, to.Refusal)
	case now.Sub(p.arrived) > commitTimeout:
		f.abandon(p, "the cluster did not commit in time")
	case to.KeepsClient:
		f.keepClient(p)
	case to.Node != "" && (to != p.sentTo || now.Sub(p.sentAt) > resendInterval):
		if f.baselines[to.Node] == nil {
			f.baselines[to.Node] = &limit.Baseline{}
		}
		p.sentTo, p.sentAt, p.baseline = to, now, f.baselines[to.Node]
		m := p.forwarded
		if to.Isolated { // A shard of this node may still be reading the one that was sent before.
			m = &model.ForwardedMessage{RequestId: m.RequestId, Shard: m.Shard, Message: m.Message, Isolated: true}
		}
		if to.Isolated && msg.Leg == 0 && msg.Status == 0 && msg.Method != wire.CANCEL {
			f.firstHosts.Put(msg.Transaction, to.Node, now)
		}
		f.shards.Offer(to.Node, m)
	}
}

// keepClient answers an INVITE with 100 Trying, which otherwise waits for the commit. Without a quorum, the other nodes
// are probably gone, and a client that took this one for dead would try them all. RFC 4320 4.1 allows it for no other request.
func (f *forwarder) keepClient(p *pending) {
	msg := p.forwarded.Message
	if p.sentTrying || msg.Method != wire.INVITE || msg.Status != 0 || msg.Flow.GetInner() {
		return
	}
	p.sentTrying = true
	f.trying(msg)
}

func (f *forwarder) abandon(p *pending, cause string) {
	f.remove(p.forwarded.RequestId)
	f.refuse(p.forwarded.Message, wire.Unavailable(cause))
}

// resend keeps the order of arrival, so that an ACK does not overtake its INVITE.
func (f *forwarder) resend(now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	byID := func(a, b *pending) int { return cmp.Compare(a.forwarded.RequestId, b.forwarded.RequestId) }
	for _, p := range slices.SortedFunc(maps.Values(f.waiting), byID) {
		f.send(p, now)
	}
}

func (f *forwarder) tick(now time.Time) {
	f.resend(now)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.searches = 0
}

// settle forgets the messages that a commit has dealt with, and answers those that the shard could not.
func (f *forwarder) settle(d *model.Delivery) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, id := range d.Settled {
		if p := f.waiting[id]; p != nil && p.ordinary && p.baseline != nil {
			now := time.Now()
			p.baseline.Observe(now.Sub(p.arrived), p.ahead, now)
		}
		if p := f.remove(id); p != nil {
			f.metrics.ObserveSetUp(p.forwarded.Message, p.arrived)
		}
	}
	for _, id := range d.Declined {
		if p := f.waiting[id]; p != nil {
			now := time.Now()
			f.firstHosts.Put(p.forwarded.Message.Transaction, "", now)
			f.send(p, now)
		}
	}
	for _, id := range d.Failed {
		if p := f.remove(id); p != nil {
			f.refuse(p.forwarded.Message, serverFailed)
		}
	}
	for _, id := range d.Unmatched {
		p := f.remove(id)
		if p == nil {
			continue
		}
		*p.shardsLeft--
		if *p.shardsLeft == 0 {
			f.refuse(p.forwarded.Message, &wire.StatusError{Status: 481})
		}
	}
}

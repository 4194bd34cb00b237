package sip

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/wire"
)

const (
	// offerInterval is how soon a message is offered again to the same leader.
	offerInterval = 500 * time.Millisecond
	// patience is how long a message waits for its commit. It covers an election by Raft's own timeouts.
	patience   = 4 * time.Second
	maxWaiting = 22000
	// reserved is the part of that which only distress may use.
	reserved = 4000
	// reservedInner is a further part, for the messages between shards. What caused them has been admitted already.
	reservedInner = 2000
	// maxSearches limits the CANCELs, in each offerInterval, that are offered to every shard.
	maxSearches = 50
)

// courier keeps each message until a commit has dealt with it, and offers it to
// whoever leads its shard. Offering twice is harmless: it is a retransmission.
type courier struct {
	shards Shards
	guard  *guard.Guard
	answer func(*model.Message, *wire.StatusError)
	setUp  func(request *model.Message, arrived time.Time)

	mu        sync.Mutex
	ticket    uint64
	waiting   map[uint64]*pending
	invites   recent[uint64, uint32] // The slots of INVITEs, for their CANCELs and retransmissions.
	ordinary  []*pending             // The new work among the waiting, oldest first. Some have been settled since.
	unsettled int                    // How many have not.
	window    window
	searches  int
}

// pending is a message that waits for its commit.
type pending struct {
	offer            *model.ForwardedMessage
	arrived, offered time.Time
	term             uint64 // Of the leader that it was offered to.
	ordinary         bool
	// How many shards have yet to say that it is not theirs. Only a CANCEL goes to more than one.
	unasked *int
}

func newCourier(shards Shards, firstTicket uint64, g *guard.Guard, refuse func(*model.Message, *wire.StatusError), setUp func(*model.Message, time.Time)) *courier {
	return &courier{
		shards: shards, guard: g, answer: refuse, setUp: setUp, ticket: firstTicket,
		waiting: map[uint64]*pending{}, invites: recent[uint64, uint32]{life: 2 * time.Minute},
	}
}

func (c *courier) carry(msg *model.Message, slot uint32) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if msg.Method == wire.INVITE && msg.Status == 0 && msg.Standing != model.Standing_STRANGER {
		c.invites.put(msg.Transaction, slot, now)
	}
	c.add(msg, c.shards.ShardOf(slot), new(1), now)
}

// carryCancel finds the shard of a CANCEL, which names neither our tag nor a group.
func (c *courier) carryCancel(msg *model.Message, exempt bool, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	slot, placed := c.invites.get(msg.Transaction)
	if placed {
		msg.Standing = model.Standing_UNQUESTIONED // Its INVITE was let in.
	}
	if msg.Leg != 0 {
		slot, placed = model.SlotOf(msg.Leg), true
	}
	if placed {
		c.add(msg, c.shards.ShardOf(slot), new(1), now)
		return
	}
	if !exempt {
		c.searches++
	}
	if !exempt && c.searches > maxSearches {
		c.refuse(msg, wire.Unavailable("too many CANCELs for INVITEs that this node has not seen"))
		return
	}
	unasked := int(c.shards.Count())
	for shard := range c.shards.Count() {
		c.add(msg, shard, &unasked, now)
	}
}

// roomFor returns how many messages may wait before this one is refused.
func roomFor(msg *model.Message) int {
	switch {
	case msg.Flow.GetInner() && !concernsDistress(msg):
		return maxWaiting - reserved
	case msg.Urgent:
		return maxWaiting
	}
	return maxWaiting - reserved - reservedInner
}

func (c *courier) add(msg *model.Message, shard uint32, unasked *int, now time.Time) {
	if len(c.waiting) >= roomFor(msg) {
		c.refuse(msg, wire.Unavailable("too many messages are waiting for a commit"))
		return
	}
	c.ticket++
	e := &pending{offer: &model.ForwardedMessage{RequestId: c.ticket, Shard: shard, Message: msg}, arrived: now, unasked: unasked}
	c.waiting[c.ticket] = e
	e.ordinary = msg.User != "" && msg.Method != wire.REGISTER && !msg.Urgent
	if e.ordinary {
		c.ordinary = append(c.ordinary, e)
		c.unsettled++
	}
	c.offer(e, now)
}

// remove returns the pending message of a ticket, or nil if it has gone already.
func (c *courier) remove(ticket uint64) *pending {
	e := c.waiting[ticket]
	delete(c.waiting, ticket)
	if e != nil && e.ordinary {
		e.ordinary = false
		c.unsettled--
		c.window.settled(e.arrived, time.Now())
	}
	for len(c.ordinary) > 0 && !c.ordinary[0].ordinary {
		c.ordinary[0], c.ordinary = nil, c.ordinary[1:]
	}
	return e
}

// backlog says how the ordinary first requests fare: the longest wait, if many are waiting, and whether the window is full.
func (c *courier) backlog(now time.Time) (oldest time.Duration, full bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unsettled > fewWaiting {
		oldest = now.Sub(c.ordinary[0].arrived)
	}
	if !c.window.strained(now) && oldest < hiccup && c.unsettled < manyWaiting {
		oldest = 0
	}
	return oldest, c.window.full(c.unsettled, now)
}

func (c *courier) strain(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.window.strain(now)
}

// carried reports whether an INVITE has been let in before.
func (c *courier) carried(transaction uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, found := c.invites.get(transaction)
	return found
}

var serverFailed = &wire.StatusError{Status: 500, Cause: "the server failed on this request"}

// refuse is guarded by itself, because its callers go on to other messages.
func (c *courier) refuse(msg *model.Message, why *wire.StatusError) {
	c.guard.Run("refusing a request", func() { c.answer(msg, why) })
}

// offer gives up a message that causes a panic, which would otherwise cause another at every tick.
func (c *courier) offer(e *pending, now time.Time) {
	if !c.guard.Run("forwarding a message", func() { c.offerIfDue(e, now) }) {
		c.remove(e.offer.RequestId)
		c.refuse(e.offer.Message, serverFailed)
	}
}

// offerIfDue sends the message if its shard has a new leader, or the last offer seems lost.
func (c *courier) offerIfDue(e *pending, now time.Time) {
	switch leader, term, quorum := c.shards.Leader(e.offer.Shard); {
	case !quorum:
		c.abandon(e, "the cluster has no quorum")
	case now.Sub(e.arrived) > patience:
		c.abandon(e, "the cluster did not commit in time")
	case leader != "" && (term != e.term || now.Sub(e.offered) > offerInterval):
		e.term, e.offered = term, now
		c.shards.Offer(leader, e.offer)
	}
}

func (c *courier) abandon(e *pending, cause string) {
	c.remove(e.offer.RequestId)
	c.refuse(e.offer.Message, wire.Unavailable(cause))
}

// reoffer keeps the order of arrival, so that an ACK does not overtake its INVITE.
func (c *courier) reoffer(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	byTicket := func(a, b *pending) int { return cmp.Compare(a.offer.RequestId, b.offer.RequestId) }
	for _, e := range slices.SortedFunc(maps.Values(c.waiting), byTicket) {
		c.offer(e, now)
	}
}

func (c *courier) tick(now time.Time) {
	c.reoffer(now)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.searches = 0
}

func (c *courier) settle(d *model.Delivery) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ticket := range d.Settled {
		if e := c.remove(ticket); e != nil {
			c.setUp(e.offer.Message, e.arrived)
		}
	}
	for _, ticket := range d.Failed {
		if e := c.remove(ticket); e != nil {
			c.refuse(e.offer.Message, serverFailed)
		}
	}
	for _, ticket := range d.Unmatched {
		e := c.remove(ticket)
		if e == nil {
			continue
		}
		*e.unasked--
		if *e.unasked == 0 {
			c.refuse(e.offer.Message, &wire.StatusError{Status: 481})
		}
	}
}

package fsm

import (
	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/call/regroup"
	"holdfast/internal/directory/criteria"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Calls is the call state of one shard. Each entry point returns the effects that it caused.
type Calls struct {
	env     Environment
	journal *journal.Journal
	now     int64
	effects []call.Effect
	// operator names who gave the order that is being carried out.
	operator string
	// enforcing says that the directory has been up to date in this term, so what it lacks is gone.
	enforcing bool
	distress  distressRequest
	request   call.Requested // The first request that is being handled, if any.
	// isolation is nil in a replicated shard.
	isolation *isolation
	// merging says that the changes are another shard's, which has recorded their audit events.
	merging bool

	legs             map[uint64]leg
	sessions         map[uint64]*session
	groups           map[string]*group
	adHocGroups      []*group // Those of groups, oldest first.
	participantCount int

	// These are parts of env. places is nil if it has no such part.
	regroups regroup.Regroups
	places   criteria.Places

	// These are by user.
	participantsOf     map[string][]*participant
	subscriptionsOf    map[string][]*subscription
	documentWatches    map[uint64]bool            // The subscriptions to xcap-diff, by their IDs.
	watchersOf         map[string][]*subscription // Those of other users, to this one's affiliations.
	bridgesOf          map[string][]*bridge
	preestablished     map[string][]*bridge // Those of bridgesOf that are pre-established sessions.
	privateEmergencies map[string]*model.PrivateEmergency
	affiliations       map[string]*partnerAffiliations

	messages messageStore

	deadlines      timers.Queue[timed]
	pendingMembers timers.Backlog[membership]
	reviews        []pendingReview // The oldest first.
}

// leg is what a dialog, or a request outside any dialog, is to the procedures.
// The kinds are participant, memberRequest, subscription, clientLeg, controllingLeg, forwarding, regrouping,
// delivery and partnerAffiliations.
type leg interface {
	// step takes in one event of the leg.
	step(event call.Event)
	// reconcile sends the leg what it lacks. It is called whenever the leg's dialog is free.
	reconcile(stale bool)
}

// timed is something with a deadline.
type timed interface{ expire() }

// NewCalls carries on from stored records. Its effects add every leg to the floor and the relay again,
// and ask for every leg to be reconciled.
func NewCalls(env Environment, j *journal.Journal, stored *journal.Records, now int64) (*Calls, []call.Effect) {
	c := &Calls{
		env: env, journal: j, now: now,
		legs:               map[uint64]leg{},
		sessions:           map[uint64]*session{},
		groups:             map[string]*group{},
		participantsOf:     map[string][]*participant{},
		subscriptionsOf:    map[string][]*subscription{},
		documentWatches:    map[uint64]bool{},
		watchersOf:         map[string][]*subscription{},
		bridgesOf:          map[string][]*bridge{},
		preestablished:     map[string][]*bridge{},
		privateEmergencies: map[string]*model.PrivateEmergency{},
		affiliations:       map[string]*partnerAffiliations{},
	}
	c.places, _ = env.(criteria.Places)
	c.regroups = noRegroups{}
	if regroups, ok := env.(regroup.Regroups); ok {
		c.regroups = regroups
	}
	c.loadIsolation(stored)
	for _, e := range stored.Emergencies {
		c.privateEmergencies[e.User] = e
	}
	for _, state := range stored.Groups {
		g := c.group(state.Id)
		g.setState(state)
		c.deadlines.Set(g, state.Condition.Deadline)
	}
	for _, m := range stored.Members {
		c.loadMember(m)
	}
	for _, s := range stored.Sessions {
		c.loadSession(s)
	}
	var participants []*participant
	for _, p := range stored.Participants {
		participants = append(participants, c.loadParticipant(p))
	}
	for _, s := range stored.Subscriptions {
		c.loadSubscription(s)
	}
	for _, g := range collections.Sorted(c.groups) {
		g.reconcileMembersLater()
	}
	for _, p := range participants {
		if p.session.mediaRules().ReplaceLostKey(p.Media) {
			p.Outdated = true
			p.store()
		}
		if p.joined() || p.session.Unconfirmed {
			p.addMediaLeg(false)
			p.requestReconcile()
		}
	}
	for _, b := range stored.Bridges {
		c.loadBridge(b).resume()
	}
	for _, r := range stored.PendingRegroupings {
		c.loadRegrouping(r)
	}
	for _, f := range stored.Forwardings {
		c.loadForwarding(f)
	}
	c.loadMessages(stored)
	c.resumeAffiliations(stored.PartnerAffiliations)
	return c, c.drain()
}

// Step takes in one event of a dialog or a floor. The effects must wait for the commit of the journal.
func (c *Calls) Step(event call.Event, now int64) []call.Effect {
	c.now = now
	c.distress = c.distressIn(event)
	defer func() { c.distress, c.request = distressRequest{}, call.Requested{} }()
	switch e := event.(type) {
	case call.Requested:
		c.request = e
		c.requested(e.Leg, e.Request)
	case call.Rejected:
		c.rejected(e)
	case call.CarriedOver:
		c.carriedOver(e)
	case call.Inactive:
		if s := c.sessions[e.Session]; s != nil {
			s.end(nil)
		}
	default:
		if l := c.legs[event.On()]; l != nil {
			l.step(event)
		}
	}
	return c.drain()
}

// Reconcile sends a free leg what it lacks. stale says that the dialog needs a
// request anyway: our addresses have changed, or a refresh is due.
//
// Nobody is notified once and then forgotten. Each leg records what it has confirmed, and is sent the difference.
// So an upgrade, a cancellation, a late entry, glare and a takeover are all one mechanism, and a lost message is only late.
func (c *Calls) Reconcile(leg uint64, stale bool, now int64) []call.Effect {
	c.now = now
	if l := c.legs[leg]; l != nil {
		l.reconcile(stale)
	}
	return c.drain()
}

// Next returns when Tick is next due.
func (c *Calls) Next() int64 {
	if c.pendingMembers.Len() > 0 || c.messages.due.Len() > 0 || len(c.reviews) > 0 {
		return c.now
	}
	return c.deadlines.Next()
}

// Tick does one piece of the work that is due, and reports whether there was any.
func (c *Calls) Tick(now int64) ([]call.Effect, bool) {
	c.now = now
	if due, ok := c.deadlines.Pop(now); ok {
		due.expire()
	} else if m, ok := c.pendingMembers.Pop(); ok {
		m.group.reconcileMember(m.user)
	} else if key, ok := c.messages.due.Pop(); ok {
		c.sendNextMessage(key)
	} else if len(c.reviews) > 0 {
		c.reviewNextDocument()
	} else {
		return nil, false
	}
	return c.drain(), true
}

// UserChanged looks again at all that depends on what the directory has of a user.
func (c *Calls) UserChanged(user string, now int64) []call.Effect {
	c.now = now
	if c.enforcing {
		c.enforceUser(user)
	}
	for _, id := range c.env.Memberships(user) {
		if g := c.groups[id]; g != nil {
			g.members[user].mayBeInReach()
			g.reconcileMemberLater(user)
		}
	}
	c.judgeInAdHocGroups(user)
	for _, p := range c.participantsOf[user] {
		p.requestReconcile()
	}
	c.retryMessagesTo(user)
	c.reconcileGroupCalls(user)
	c.publishAffiliations(user)
	c.reconcileSubscriptionsLater(user)
	if len(c.preestablished[user]) > 0 {
		c.syncPreestablished(user)
	}
	return c.drain()
}

// NodesChanged looks again at every member, as some may have come back in reach.
func (c *Calls) NodesChanged() {
	c.retryAllMessages()
	for _, g := range collections.Sorted(c.groups) {
		if g.concernsAllMembers() {
			for _, m := range collections.Sorted(g.members) {
				m.mayBeInReach()
			}
		}
		g.reconcileMembersLater()
	}
}

// RenewMedia gives the relay a leg again, and has the leg told of its ports, after the shard has changed those.
func (c *Calls) RenewMedia(leg uint64, now int64) []call.Effect {
	c.now = now
	switch l := c.legs[leg].(type) {
	case *participant:
		l.addMediaLeg(false)
	case clientLeg:
		l.addMediaLeg(l.Client, false)
	}
	c.emit(call.Reconcile{Leg: leg, Urgent: true})
	return c.drain()
}

func (c *Calls) emit(effect call.Effect) { c.effects = append(c.effects, effect) }

func (c *Calls) drain() []call.Effect {
	effects := c.effects
	c.effects = nil
	return effects
}

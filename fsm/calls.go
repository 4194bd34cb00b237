package fsm

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/directory/alias"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Environment is what the procedures know of the world outside their shard.
// A look-up that finds nothing returns nil, and what it does return is never changed.
type Environment interface {
	alias.Directory
	System() *model.System
	Alias(id string) *alias.Alias
	// Activation returns the functional aliases that a user has activated, which may have lapsed.
	Activation(user string) *model.Activation
	Group(id string) *model.Group
	// Memberships returns the groups that a user belongs to, sorted.
	Memberships(user string) []string
	// Affiliation returns the groups that a user has chosen.
	Affiliation(user string) *model.Affiliation
	// Devices returns those of a user's bindings that can be sent to.
	Devices(user string) []*model.Binding
	// Preestablished reports whether the user's shard has said that it holds a pre-established session.
	Preestablished(user string) bool
	// Partner returns the partner system that an identity belongs to, or nil. Devices reaches it.
	Partner(id string) *model.Partner
	// AffiliatedToPartners returns the users who have chosen a partner's group, sorted.
	AffiliatedToPartners() []string
	// Holds reports whether a group's or user's slot is this shard's.
	Holds(key string) bool
	// Slot returns the slot of a group's or user's ID.
	Slot(key string) uint32
	// NewID returns an ID in the slot that is not 0, and that nobody can guess.
	NewID(slot uint32) uint64
}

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

	sessions        map[uint64]*session
	participants    map[uint64]*participant
	groups          map[string]*group
	subscriptions   map[uint64]*subscription
	emergencies     map[string]*model.PrivateEmergency // By user.
	legsOf          map[string][]*participant          // By user.
	subscriptionsOf map[string][]*subscription         // By user.
	bridges         map[uint64]*bridge                 // By their own IDs, and by those of their legs.
	bridgesOf       map[string][]*bridge               // By user.
	preestablished  map[string][]*bridge               // Those of bridgesOf that are pre-established sessions.
	forwardings     map[uint64]*forwarding             // By their own legs, and by those that wait.
	affiliations    map[string]*partnerAffiliations    // By user.
	publishing      map[uint64]*partnerAffiliations    // By the leg of its PUBLISH.
	awaited         map[uint64]*member                 // By the leg of its invitation or page.

	deadlines      timers.Queue[timed]
	pendingMembers timers.Backlog[membership]
}

// timed is something with a deadline.
type timed interface{ expire(*Calls) }

// NewCalls carries on from stored records. Its effects seat the participants again,
// and ask for every leg to be reconciled.
func NewCalls(env Environment, j *journal.Journal, stored *journal.Records, now int64) (*Calls, []call.Effect) {
	c := &Calls{
		env: env, journal: j, now: now,
		sessions: map[uint64]*session{}, participants: map[uint64]*participant{}, groups: map[string]*group{},
		subscriptions: map[uint64]*subscription{}, legsOf: map[string][]*participant{},
		subscriptionsOf: map[string][]*subscription{}, awaited: map[uint64]*member{}, emergencies: map[string]*model.PrivateEmergency{},
		bridges: map[uint64]*bridge{}, bridgesOf: map[string][]*bridge{}, preestablished: map[string][]*bridge{},
		forwardings: map[uint64]*forwarding{}, affiliations: map[string]*partnerAffiliations{}, publishing: map[uint64]*partnerAffiliations{},
	}
	for _, e := range stored.Emergencies {
		c.emergencies[e.User] = e
	}
	for _, state := range stored.Groups {
		g := c.group(state.Id)
		g.GroupState = state
		c.deadlines.Set(g, state.Condition.Deadline)
	}
	for _, m := range stored.Members {
		c.loadMember(m)
	}
	for _, s := range stored.Sessions {
		c.loadSession(s)
	}
	for _, p := range stored.Participants {
		c.loadParticipant(p)
	}
	for _, s := range stored.Subscriptions {
		c.loadSubscription(s)
	}
	for _, g := range sorted(c.groups) {
		c.reconcileMembersLater(g)
	}
	for _, record := range stored.Participants {
		if p := c.participants[record.Id]; p.joined() || p.session.Unconfirmed {
			c.addMediaLeg(p, false)
			c.requestReconcile(p)
		}
	}
	for _, b := range stored.Bridges {
		c.resumeBridge(c.loadBridge(b))
	}
	for _, e := range stored.Forwardings {
		c.loadForwarding(e)
	}
	c.resumeAffiliations(stored.PartnerAffiliations)
	return c, c.drain()
}

// Step takes in one event of a dialog or a floor. The effects must wait for the commit of the journal.
func (c *Calls) Step(event call.Event, now int64) []call.Effect {
	c.now = now
	switch leg := event.On(); {
	case c.bridges[leg] != nil:
		c.stepBridge(c.bridges[leg], event)
	case c.forwardings[leg] != nil:
		c.stepForwarding(c.forwardings[leg], event)
	case c.publishing[leg] != nil:
		c.stepAffiliations(c.publishing[leg], event)
	default:
		c.stepCall(event)
	}
	return c.drain()
}

func (c *Calls) stepCall(event call.Event) {
	switch e := event.(type) {
	case call.Requested:
		c.requested(e.Leg, e.Request)
	case call.Modified:
		c.modified(e.Leg, e.Request)
	case call.Progressed:
		c.progressed(e.Leg, e.Response)
	case call.Answered:
		c.answered(e.Leg, e.Response)
	case call.Failed:
		c.failed(e.Leg, e.Response)
	case call.FlowFailed:
		c.flowFailed(e.Leg)
	case call.AnswerReceived:
		c.answerReceived(e.Leg, e.Media)
	case call.Confirmed:
		c.confirmed(e.Leg, e.Response)
	case call.Ended:
		c.ended(e.Leg, e.Info)
	case call.Closed:
		c.stopAwaiting(e.Leg)
	case call.Inactive:
		if s := c.sessions[e.Session]; s != nil {
			c.endSession(s, nil)
		}
	}
}

// Next returns when Tick is next due.
func (c *Calls) Next() int64 {
	if c.pendingMembers.Len() > 0 {
		return c.now
	}
	return c.deadlines.Next()
}

// Tick does one piece of the work that is due, and reports whether there was any.
func (c *Calls) Tick(now int64) ([]call.Effect, bool) {
	c.now = now
	if due, ok := c.deadlines.Pop(now); ok {
		due.expire(c)
	} else if m, ok := c.pendingMembers.Pop(); ok {
		c.reconcileMember(m)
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
			if m := g.members[user]; m != nil && m.RetryAt != 0 {
				m.RetryAt = now // It may be back in reach.
			}
			c.reconcileMemberLater(g, user)
		}
	}
	for _, p := range c.legsOf[user] {
		c.requestReconcile(p)
	}
	c.publishAffiliations(user)
	c.reconcileSubscriptionsLater(user)
	if len(c.preestablished[user]) > 0 {
		c.syncPreestablished(user)
	}
	return c.drain()
}

// NodesChanged looks again at every member, as some may have come back in reach.
func (c *Calls) NodesChanged() {
	for _, g := range sorted(c.groups) {
		c.reconcileMembersLater(g)
	}
}

// NeedsCurrentDirectory reports whether the answer to a first request may rest on something that this
// node's directory has yet to learn. If so, bring the directory up to date before Step takes the request.
func (c *Calls) NeedsCurrentDirectory(req *model.Message) bool {
	switch {
	case req.Preestablishes, req.Terminating:
		return c.reachesUnaffiliated(req)
	case req.Method == "SUBSCRIBE":
		return req.Group == "" && req.Session == 0
	case req.Method != "INVITE":
		return req.Method == "REGISTER"
	case req.Body.GetInfo().GetCallingAlias() != "", req.Body.GetInfo().GetCallToAlias() == model.True:
		return true // An alias or a location may just have been confirmed to its user.
	case req.Group != "":
		// A new prearranged call is refused if it finds its caller or all others missing.
		g := c.env.Group(req.Group)
		return g == nil && !c.isPartner(req.Group) || g.GetPrearranged()
	}
	return slices.ContainsFunc(req.Body.GetRecipients().GetUris(), func(callee string) bool { return !c.env.Reachable(callee) })
}

func (c *Calls) requested(leg uint64, req *model.Message) {
	kind := req.Body.GetInfo().GetSessionType()
	toPartner := c.isPartner(req.Group) && !c.isPartner(req.User) // One partner gets no way through us to another.
	switch {
	case req.Method == "SUBSCRIBE":
		c.subscribe(leg, req)
	case c.reachesUnaffiliated(req):
		c.refuse(leg, notAffiliated)
	case req.Method == "MESSAGE" && (req.Terminating || toPartner):
		c.passMessage(leg, req)
	case req.Method == "MESSAGE":
		c.groupMessage(leg, req)
	case req.Method == "REFER":
		c.refer(leg, c.referredBridge(req), req)
	case req.Preestablishes:
		c.preestablish(leg, req)
	case req.Terminating:
		c.terminatingCall(leg, req)
	case req.Session != 0:
		c.rejoin(leg, req)
	case c.acceptableOffer(req.Body.GetMedia()) == nil:
		c.refuse(leg, noCodec)
	case contradicts(req.Body.GetInfo()):
		c.refuse(leg, invalidCombination)
	case toPartner:
		c.callPartnerGroup(leg, req)
	case req.Group != "" || kind == model.Chat || kind == model.Prearranged:
		c.groupCall(leg, req, req.Group)
	default:
		c.privateCall(leg, req, nil)
	}
}

func (c *Calls) modified(leg uint64, req *model.Message) {
	if s := c.subscriptions[leg]; s != nil {
		c.renew(s, req)
	} else if req.Method == "REFER" {
		c.refuse(leg, noPreestablished)
	} else {
		c.modifyCall(c.participants[leg], req)
	}
}

func (c *Calls) progressed(leg uint64, res *model.Message) {
	c.stopAwaiting(leg)
	if p := c.participants[leg]; p != nil && p.session.group == nil {
		c.calleeProgressed(p, res)
	}
}

func (c *Calls) answered(leg uint64, res *model.Message) {
	c.notificationAnswered(leg, res)
	c.stopAwaiting(leg)
	switch p := c.participants[leg]; {
	case p == nil:
	case p.session.group == nil:
		c.calleeAnswered(p, res)
	default:
		c.memberAnswered(p, res)
	}
}

func (c *Calls) failed(leg uint64, res *model.Message) {
	c.notificationAnswered(leg, res)
	p := c.participants[leg]
	bridged := p != nil && p.Bridged
	if bridged && res.Status != 408 {
		p.Bridged, p.Acked.Version = false, p.sureVersion()
	}
	switch {
	case p == nil:
	case res.Status == useDevice.status && bridged:
		p.Direct = true
		c.inviteAgain(p)
	case wantsOnlySDP(res) && !p.Plain && !p.Trunk:
		p.Plain = true
		c.inviteAgain(p)
	case p.session.group == nil:
		c.calleeFailed(p, res)
	default:
		c.memberFailed(p, res)
	}
}

// flowFailed asks anew, as the answer to the first attempt cannot arrive.
func (c *Calls) flowFailed(leg uint64) {
	c.stopAwaiting(leg)
	if p := c.participants[leg]; p != nil {
		c.inviteAgain(p)
	}
}

func (c *Calls) confirmed(leg uint64, res *model.Message) {
	if s := c.subscriptions[leg]; s != nil {
		c.notified(s)
	} else if p := c.participants[leg]; p != nil {
		c.participantConfirmed(p, res)
	}
}

func (c *Calls) ended(leg uint64, why *model.Info) {
	if s := c.subscriptions[leg]; s != nil {
		c.unsubscribe(s)
	} else if p := c.participants[leg]; p != nil {
		c.leave(p, why)
	}
}

func (c *Calls) emit(effect call.Effect) { c.effects = append(c.effects, effect) }

func (c *Calls) drain() []call.Effect {
	effects := c.effects
	c.effects = nil
	return effects
}

package fsm

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// What a change of the provisioning does to calls that are running. Most rights are checked only when
// they are used. Those that say who may be in a call at all are checked again here.

// Enforce ends all that the provisioning no longer allows, and from then on UserChanged does too.
// The directory must have been brought up to date in this term: an old one could lack a rightful user.
func (c *Calls) Enforce(now int64) []call.Effect {
	c.now, c.enforcing = now, true
	for _, p := range sorted(c.participants) {
		c.enforceParticipant(p)
	}
	for _, w := range sorted(c.subscriptions) {
		c.enforceSubscription(w)
	}
	for _, b := range sorted(c.bridges) {
		c.enforceBridge(b)
	}
	for _, user := range c.env.AffiliatedToPartners() {
		c.publishAffiliations(user)
	}
	for _, g := range sorted(c.groups) {
		if c.env.Group(g.Id) != nil || c.isPartner(g.Id) {
			continue
		}
		c.endAlerts(g)
		if g.Condition.Level != model.Normal { // Else a new group of that name would begin in it.
			c.cancelCondition(g, "", false)
		}
	}
	return c.drain()
}

func (c *Calls) enforceUser(user string) {
	for _, p := range slices.Clone(c.legsOf[user]) {
		c.enforceParticipant(p)
		if p.Originator { // Its rights are what let the callees be called.
			for _, callee := range sorted(p.session.participants) {
				c.enforceParticipant(callee)
			}
		}
	}
	for _, w := range c.subscriptionsOf[user] {
		c.enforceSubscription(w)
	}
	for _, b := range slices.Clone(c.bridgesOf[user]) {
		c.enforceBridge(b)
	}
}

// isBarred reports whether a user is disabled or deleted, or belongs to a system that is no longer a partner.
func (c *Calls) isBarred(user string) bool {
	u := c.env.User(user)
	return u.GetDisabled() || u == nil && !c.isPartner(user)
}

func (c *Calls) mayStay(p *participant) bool {
	switch s := p.session; {
	case c.isBarred(p.User):
		return false
	case s.group != nil:
		_, refused := refuseGroup(c.env.Group(s.Group), p.User)
		return !refused
	default:
		return p.Originator || !c.isPartner(p.User) || c.mayCallPartners(s.Caller)
	}
}

func (c *Calls) enforceParticipant(p *participant) {
	switch s := p.session; {
	case c.participants[p.Id] == nil: // Its session ended with another leg.
	case !c.mayStay(p):
		c.emit(call.Release{Leg: p.Id, Info: byAdministrator()})
		if p.State == model.Participant_INVITED {
			c.failed(p.Id, unavailable.response())
		} else {
			c.leave(p, byAdministrator())
		}
	case s.group != nil && p.ListenOnly != c.listensOnly(s, p.User):
		p.ListenOnly = !p.ListenOnly
		c.journal.Put(p.Participant)
		if p.joined() {
			c.addMediaLeg(p, true)
		}
	}
}

func (c *Calls) enforceSubscription(w *subscription) {
	if c.isBarred(w.User) && w.Ending == "" {
		c.terminate(w, "rejected")
	}
}

// enforceBridge leaves the calls of our own system to their controlling function.
func (c *Calls) enforceBridge(b *bridge) {
	switch group := b.Call.GetAbout().GetCallingGroup(); {
	case c.bridges[b.Id] == nil: // It is listed under each of its legs too.
	case c.isBarred(b.User):
		c.dropBridge(b, byAdministrator())
	case group == "" || c.env.Group(group) != nil:
	case !c.isPartner(group) || !c.mayCallPartners(b.User):
		c.endCall(b, byAdministrator(), false)
		c.store(b)
	}
}

package fsm

import (
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// What a change of the provisioning does to calls that are running. Most rights are checked only when
// they are used. Those that say who may be in a call at all are checked again here.

// Enforce ends all that the provisioning no longer allows, and from then on UserChanged does too.
// The directory must have been brought up to date in this term: an old one could lack a rightful user.
func (c *Calls) Enforce(now int64) []call.Effect {
	c.now, c.enforcing = now, true
	for _, l := range collections.Sorted(c.legs) {
		if l, ok := l.(interface{ enforce() }); ok {
			l.enforce()
		}
	}
	c.reconcileAllGroupCalls()
	c.reviewRegroups()
	c.judgeAdHocGroups()
	for _, user := range c.env.AffiliatedToPartners() {
		c.publishAffiliations(user)
	}
	for _, g := range collections.Sorted(c.groups) {
		if g.config() != nil || c.isPartner(g.Id) {
			continue
		}
		g.endAlerts()
		if g.Condition.Level != model.Normal { // Else a new group of that name would begin in it.
			g.cancelCondition("", false)
		}
	}
	return c.drain()
}

func (c *Calls) enforceUser(user string) {
	for _, p := range slices.Clone(c.participantsOf[user]) {
		p.enforce()
		if p.Originator { // Its rights are what let the callees be called.
			for _, callee := range collections.Sorted(p.session.participants) {
				callee.enforce()
			}
		}
	}
	for _, w := range c.subscriptionsOf[user] {
		w.enforce()
	}
	for _, b := range slices.Clone(c.bridgesOf[user]) {
		b.enforce()
	}
}

// isBarred reports whether a user is disabled or deleted, or belongs to a system that is no longer a partner.
func (c *Calls) isBarred(user string) bool {
	u := c.env.User(user)
	return u.GetDisabled() || u == nil && !c.isPartner(user)
}

func (p *participant) mayStay() bool {
	if p.Telephone != nil {
		return p.telephoneMayStay()
	}
	return !p.calls.isBarred(p.User) && p.session.kind.mayStay(p)
}

func (p *participant) enforce() {
	kind := p.session.kind
	switch {
	case p.removed(): // Its session ended with another leg.
	case !p.mayStay():
		p.calls.emit(call.Release{Leg: p.Id, Info: byAdministrator()})
		if p.State == model.Participant_INVITED {
			p.invitationFailed(unavailable.response())
		} else {
			kind.leave(p, byAdministrator())
		}
	case p.ListenOnly != kind.listensOnly(p.User):
		p.ListenOnly = !p.ListenOnly
		p.store()
		if p.joined() {
			p.addMediaLeg(true)
		}
	}
}

func (w *subscription) enforce() {
	if w.Documents != nil {
		w.enforceDocuments()
		return
	}
	if (w.calls.isBarred(w.User) || w.hasLostRight()) && w.Ending == "" {
		w.terminate("rejected")
	}
}

// enforce leaves the calls of our own system to their controlling function.
func (b *bridge) enforce() {
	c := b.calls
	switch group := b.Call.GetAbout().GetCallingGroup(); {
	case b.dropped: // It is listed under each of its legs too.
	case c.isBarred(b.User):
		b.drop(byAdministrator())
	case group == "" || c.config(group) != nil:
	case !c.isPartner(group) || !c.mayCallPartners(b.User):
		b.endCall(byAdministrator(), false)
		b.store()
	}
}

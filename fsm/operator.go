package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// What an operator does to running calls: by an order, or by a change of the provisioning.

// Obey carries out an order, and reports whether there was anything to do.
func (c *Calls) Obey(order *model.Order, now int64) (_ []call.Effect, done bool) {
	c.now, c.operator = now, order.Operator
	defer func() { c.operator = "" }()
	s, g := c.sessions[order.Session], c.groups[order.Group]
	if s != nil {
		g = s.group
	}
	switch action := order.Action; {
	case action == model.Order_END_CALL && s != nil:
		c.endSession(s, &model.Info{ReleaseReason: byAdministrator})
	case action == model.Order_CANCEL_ALERTS && g != nil && g.alerts > 0:
		c.endAlerts(g)
	case action != model.Order_CANCEL_EMERGENCY:
		return nil, false
	case g != nil && g.Condition.Level != model.Normal:
		c.conclude(g, "", false)
	case g == nil && s != nil && s.Condition.Level != model.Normal:
		c.concludePrivate(s, "")
		for _, p := range sorted(s.legs) {
			if p.joined() {
				c.seat(p, false)
				c.review(p)
			}
		}
	default:
		return nil, false
	}
	return c.drain(), true
}

func (c *Calls) endAlerts(g *group) {
	for _, m := range sorted(g.members) {
		c.endAlert(g, m.User, "")
	}
}

// Enforce ends all that the provisioning no longer allows, and from then on UserChanged does too.
// The directory must have been brought up to date in this term: an old one could lack a rightful user.
func (c *Calls) Enforce(now int64) []call.Effect {
	c.now, c.enforcing = now, true
	for _, p := range sorted(c.participants) {
		c.enforceOn(p)
	}
	for _, w := range sorted(c.subscriptions) {
		c.enforceSubscription(w)
	}
	c.enforceBridges()
	for _, g := range sorted(c.groups) {
		if c.env.Group(g.Id) != nil || c.foreign(g.Id) {
			continue
		}
		if c.endAlerts(g); g.Condition.Level != model.Normal { // Else a new group of that name would begin in it.
			c.conclude(g, "", false)
		}
	}
	return c.drain()
}

func (c *Calls) enforceFor(user string) {
	for _, p := range append([]*participant{}, c.legsOf[user]...) {
		c.enforceOn(p)
	}
	if c.barred(user) {
		for _, w := range c.watchesOf[user] {
			c.enforceSubscription(w)
		}
		c.enforceBridges()
	}
}

func (c *Calls) barred(user string) bool {
	u := c.env.User(user)
	return u.GetDisabled() || u == nil && !c.foreign(user)
}

func (c *Calls) enforceOn(p *participant) {
	s := p.session
	if c.participants[p.Id] == nil { // Its session ended with another leg.
		return
	}
	if _, refused := refuseGroup(c.env.Group(s.Group), p.User); !c.barred(p.User) && (s.group == nil || !refused) {
		if s.group != nil && p.ListenOnly != c.listensOnly(s, p.User) {
			p.ListenOnly = !p.ListenOnly
			if c.journal.Put(p.Participant); p.joined() {
				c.seat(p, true)
			}
		}
		return
	}
	why := &model.Info{ReleaseReason: byAdministrator}
	c.emit(call.Release{Leg: p.Id, Info: why})
	if p.State == model.Participant_INVITED {
		c.failed(p.Id, &model.Message{Status: unavailable.status})
	} else {
		c.leave(p, why)
	}
}

func (c *Calls) enforceSubscription(w *subscription) {
	if c.barred(w.User) && w.Ending == "" {
		c.terminate(w, "rejected")
	}
}

func (c *Calls) enforceBridges() {
	for _, b := range sorted(c.bridges) {
		if c.bridges[b.Id] != nil && c.barred(b.User) {
			c.dropBridge(b, &model.Info{ReleaseReason: byAdministrator})
		}
	}
}

func (c *Calls) listensOnly(s *session, user string) bool {
	return c.env.Group(s.Group).ListensOnly(user) || s.Broadcast && user != s.Caller
}

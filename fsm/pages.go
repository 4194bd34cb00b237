package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// What each member has been told, and the MESSAGEs that tell it the rest.
//
// A MESSAGE is made from the state as it is sent, so what was cancelled is never sent
// again. But it travels apart from the member's dialogs, and either may overtake the
// other. Where that can have happened, the member counts as not told, and so the
// present state always has the last word.

// retryDelay is how long a MESSAGE or PUBLISH that did not arrive waits: 2 s, doubling up to a minute.
func retryDelay(retries uint32) int64 { return min(2*model.Second<<min(retries, 8), model.Minute) }

// ackCondition records the condition that a user last confirmed. That may be an old one, whose message came late.
func (c *Calls) ackCondition(g *group, user string, version uint64) {
	if g.members[user] == nil && g.Condition.Level == model.Normal {
		return
	}
	if m := c.ensureMember(g, user); m.AckedCondition != version {
		m.AckedCondition = version
		c.journal.Put(m.Member)
		c.reconcileMemberLater(g, user)
	}
}

// ackAlert has the member told again whatever may have overtaken the alert that a leg has now confirmed.
func (c *Calls) ackAlert(p *participant) {
	if p.StatedAlert == 0 {
		return
	}
	if p.Trunk && p.StatedAlert != p.session.condition().Version {
		p.StatedAlert-- // Its participating function may have laid later news over the alert itself.
	}
	if m := p.session.group.members[p.User]; m != nil {
		c.resendUpdatesAfter(m, p.StatedAlert)
	}
	p.StatedAlert = 0
	c.journal.Put(p.Participant)
}

// forgetUnconfirmed allows for a leg that ends behind the times: its old news may have been the user's last.
func (c *Calls) forgetUnconfirmed(p *participant) {
	g := p.session.group
	if p.Trunk && (p.joined() || p.Bridged) && (p.sureVersion() != g.Condition.Version || g.Condition.Level != model.Normal || p.StatedAlert != 0) {
		m := c.ensureMember(g, p.User)
		late := &model.LateRequest{Until: c.now + lateRequestTime, Condition: p.sureVersion(), Alert: p.StatedAlert}
		if old := m.Late; old != nil {
			late.Condition = min(late.Condition, old.Condition)
			late.Alert = min(cmp.Or(late.Alert, old.Alert), cmp.Or(old.Alert, late.Alert))
		}
		m.Late = late
		c.journal.Put(m.Member)
		c.deadlines.Set(lateRequest{m}, late.Until)
	}
	c.ackAlert(p)
	if m := g.members[p.User]; m != nil && (p.joined() || p.Bridged) && !p.Plain {
		c.resendConditionAfter(m, p.sureVersion())
	}
}

type lateRequest struct{ *member }

func (l lateRequest) expire(c *Calls) {
	m, late := l.member, l.Late
	m.Late = nil
	if condition := m.group.Condition; max(condition.EmergencyEnded, condition.ImminentPerilEnded) > late.Condition {
		c.resendConditionAfter(m, late.Condition)
	}
	if late.Alert != 0 {
		c.resendUpdatesAfter(m, late.Alert)
	}
	c.journal.Put(m.Member)
	c.reconcileMemberLater(m.group, m.User)
}

const (
	probeInterval   = 10 * model.Second
	lateRequestTime = 64 * model.Second
)

func (p *participant) sureVersion() uint64 {
	if p.ProbeAt != 0 {
		return min(p.SureVersion, p.Acked.Version)
	}
	return p.Acked.Version
}

// markUnsure is for a leg that is about to count as told.
func (c *Calls) markUnsure(p *participant) {
	if p.Trunk && p.session.group != nil {
		p.SureVersion, p.ProbeAt = p.sureVersion(), c.now+probeInterval
	}
}

func (c *Calls) resendUpdatesAfter(m *member, after uint64) {
	if m.group.Version > after {
		m.OvertakenUntil = m.group.Version
		c.journal.Put(m.Member)
	}
	if max(m.AckedUpdate, m.Notification.GetUpdate()) > after {
		m.AckedUpdate = min(m.AckedUpdate, after)
		if m.Notification.GetUpdate() > after {
			m.Notification.Update = after
		}
		c.journal.Put(m.Member)
		c.reconcileMemberLater(m.group, m.User)
	}
}

// stopAwaiting notes that an INVITE or MESSAGE of ours is no longer being retransmitted.
func (c *Calls) stopAwaiting(leg uint64) {
	m := c.awaited[leg]
	if m == nil {
		return
	}
	delete(c.awaited, leg)
	if i := slices.IndexFunc(m.Invitations, func(p *model.MemberRequest) bool { return p.Leg == leg }); i >= 0 {
		c.resendConditionAfter(m, m.Invitations[i].Condition)
		m.Invitations = slices.Delete(m.Invitations, i, i+1)
	} else {
		c.resendConditionAfter(m, m.Notification.Condition)
		m.Notification = nil
	}
	c.journal.Put(m.Member)
	c.reconcileMemberLater(m.group, m.User)
}

// resendConditionAfter allows for a request that was sent under an earlier condition, and may have arrived after the present one.
func (c *Calls) resendConditionAfter(m *member, sentUnder uint64) {
	if sentUnder == m.group.Condition.Version {
		return
	}
	m.AckedCondition = min(m.AckedCondition, sentUnder)
	for _, p := range c.legsIn(m.group.session, m.User) {
		p.Acked.Version, p.InFlight = min(p.Acked.Version, sentUnder), nil
		c.journal.Put(p.Participant)
		c.requestReconcile(p)
	}
}

// queueReceipt tells the sender of a MESSAGE what became of its alert (TS 24.379 6.3.3.1.20).
func (c *Calls) queueReceipt(g *group, user string, asked *model.Info, decided decision) {
	m := c.ensureMember(g, user)
	if m.Receipt.GetAlert() == model.False { // There is room for one receipt, so this cancellation is told as to any other member.
		m.OvertakenUntil = g.Version
	}
	m.Receipt = &model.Info{
		RequestUri: user, CallingGroup: g.Id, ClientId: asked.ClientId, OriginatedBy: asked.OriginatedBy,
		Alert: cmp.Or(decided.followUp.GetAlert(), asked.Alert), AlertReceived: model.True,
	}
	m.RetryAt = 0
	c.journal.Put(m.Member)
	c.reconcileMemberLater(g, user)
}

// notifyIfDue sends one MESSAGE at a time, and none behind an INVITE that may yet overtake it.
func (c *Calls) notifyIfDue(m *member, affiliated bool) {
	if m.awaits() {
		return
	}
	if m.RetryAt != 0 && !timers.Due(m.RetryAt, c.now) {
		c.deadlines.Set(m, m.RetryAt)
		return
	}
	notification, body := c.nextNotification(m, affiliated)
	if notification == nil {
		return
	}
	notification.Leg, notification.Condition = c.env.NewID(c.env.Slot(m.Group)), m.group.Condition.Version
	m.Notification, m.RetryAt, c.awaited[notification.Leg] = notification, 0, m
	c.journal.Put(m.Member)
	body.Info.RequestUri, body.Info.CallingGroup = m.User, m.Group
	c.emit(call.SendMessage{Leg: notification.Leg, User: m.User, Contact: c.deviceOf(m.User, body.Info.ClientId), Content: &model.Content{Body: body}})
}

// nextNotification returns the first thing that only a MESSAGE can tell the member, or nil.
func (c *Calls) nextNotification(m *member, affiliated bool) (*model.MemberRequest, *model.Body) {
	g := m.group
	if r := m.Receipt; r != nil && r.Alert != model.Indicate(g.members[cmp.Or(r.OriginatedBy, m.User)].alerting()) {
		m.Receipt = nil // It is no longer true.
		c.journal.Put(m.Member)
	}
	if m.Receipt != nil {
		return &model.MemberRequest{Receipt: m.Receipt}, &model.Body{Info: m.Receipt.CloneVT()}
	}
	if !affiliated {
		return nil, nil
	}
	if m.AckedCondition != g.Condition.Version {
		if slices.ContainsFunc(c.legsIn(g.session, m.User), (*participant).learnsCondition) {
			return nil, nil // Later news must not overtake it.
		}
		body := &model.Body{Info: stateCondition(g.Condition, m.AckedCondition, m.AckedCondition, g.conditionSender())}
		if body.Info.Alert == model.True {
			body.Others = g.conditionSender().locations()
		}
		return &model.MemberRequest{}, body
	}
	for _, other := range g.updates[g.updatesAfter(m.AckedUpdate):] {
		if info := memberUpdateInfo(other, m); info != nil && other != g.conditionSender() {
			return &model.MemberRequest{Update: other.Version}, &model.Body{Info: info, Others: other.locations()}
		}
		m.AckedUpdate = other.Version
		c.journal.Put(m.Member)
	}
	return nil, nil
}

// learnsCondition reports whether the leg's own dialog brings it the present condition.
func (p *participant) learnsCondition() bool {
	return p.State != model.Participant_INVITED || p.Acked.Version == p.session.condition().Version
}

// memberUpdateInfo returns what a reader should hear of a member's distress, or nil (TS 24.379 6.3.3.1.11, 6.3.3.1.12).
func memberUpdateInfo(m, reader *member) *model.Info {
	info := indicate(&model.Info{CallingUser: m.User}, m.Level, model.True)
	switch cancelled := m.Alert == model.False && m.Version > reader.Since; {
	case m.alerting() && m != reader:
		info.Alert = model.True
	case cancelled && m.AlertCancelledBy == m.User && m != reader:
		info.Alert = model.False
	case cancelled && (m.AlertCancelledBy != reader.User || m.Version <= reader.OvertakenUntil):
		info = &model.Info{CallingUser: m.AlertCancelledBy, OriginatedBy: m.User, Alert: model.False}
	case m.Level == model.Normal || m == reader:
		return nil
	}
	return info
}

// notificationAnswered takes the final response to a MESSAGE. One that did not arrive is tried again, less and less often.
func (c *Calls) notificationAnswered(leg uint64, res *model.Message) {
	m := c.awaited[leg]
	if m == nil || m.Notification.GetLeg() != leg {
		return
	}
	notification := m.Notification
	c.journal.Put(m.Member)
	if !reachedMember(res, m.Retries) {
		m.RetryAt = c.now + retryDelay(m.Retries)
		m.Retries++
		return
	}
	m.Retries = 0
	switch {
	case notification.Receipt != nil:
		if notification.Receipt.EqualVT(m.Receipt) {
			m.Receipt = nil
		}
	case notification.Update != 0:
		m.AckedUpdate = notification.Update
	default:
		m.AckedCondition = notification.Condition
	}
}

// affiliationRetries is how often news is sent again to a member whose own system knows of no affiliation.
const affiliationRetries = 3

// reachedMember reports whether a response ends our tries to tell a member. Warning 120 comes from a partner's server,
// not from its user: a call or an alert affiliates the user in both systems, and the partner's may be a moment behind.
func reachedMember(res *model.Message, retries uint32) bool {
	return reachedClient(res.Status) && (retries >= affiliationRetries || !slices.ContainsFunc(res.Warnings, saysNotAffiliated))
}

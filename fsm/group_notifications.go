package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// The MESSAGEs that tell a member what no leg of its own does: receipts, the condition, and other members' emergencies and alerts.
// A MESSAGE is made from the state at the time that it is sent, so what has been cancelled is never sent again.

// memberRequest is the leg of a MESSAGE to a member, or of an INVITE whose participant has been removed.
type memberRequest struct{ member *member }

func (r memberRequest) step(event call.Event) {
	m, leg := r.member, event.On()
	switch e := event.(type) {
	case call.Failed: // The leg is closed next.
		m.notificationAnswered(leg, e.Response)
	case call.Answered:
		m.notificationAnswered(leg, e.Response)
		r.close(leg)
	case call.FlowFailed:
		m.requestAbandoned(leg)
		r.close(leg)
	case call.Progressed, call.Closed:
		r.close(leg)
	}
}

func (memberRequest) reconcile(bool) {}

func (r memberRequest) close(leg uint64) {
	delete(r.member.calls.legs, leg)
	r.member.requestSettled(leg)
}

// retryDelay is how long a MESSAGE or PUBLISH that did not arrive waits: 2 s, doubling up to a minute.
func retryDelay(retries uint32) int64 { return min(2*model.Second<<min(retries, 8), model.Minute) }

// queueReceipt tells the sender of a MESSAGE what became of its alert, or of its cancellation of an emergency (TS 24.379 6.3.3.1.20).
func (g *group) queueReceipt(user string, asked *model.Info, decided decision) {
	m := g.ensureMember(user)
	if m.Receipt.GetAlert() == model.False {
		// There is room for one receipt. The one that is replaced was for a cancellation, which is now told as to any other member.
		m.OvertakenUntil = g.Version
	}
	m.Receipt = &model.Info{RequestUri: user, CallingGroup: g.Id, ClientId: asked.ClientId}
	if asked.Alert != model.Absent {
		m.Receipt.OriginatedBy = asked.OriginatedBy
		m.Receipt.Alert, m.Receipt.AlertReceived = cmp.Or(decided.followUp.GetAlert(), asked.Alert), model.True
	}
	if cancelledEmergency(asked, decided) {
		m.Receipt.EmergencyReceived = model.True
	}
	m.RetryAt = 0
	m.store()
	g.reconcileMemberLater(user)
}

// cancelledEmergency reports whether a MESSAGE has ended the group's emergency (TS 24.379 12.1.3.3).
func cancelledEmergency(asked *model.Info, decided decision) bool {
	return decided.changed && asked.Emergency == model.False
}

// notifyIfDue sends one MESSAGE at a time, and none behind an INVITE that may yet overtake it.
func (m *member) notifyIfDue(affiliated bool) {
	c := m.calls
	if m.awaits() {
		return
	}
	if m.RetryAt != 0 && !timers.Due(m.RetryAt, c.now) {
		c.deadlines.Set(m, m.RetryAt)
		return
	}
	notification, body := m.nextNotification(affiliated)
	if notification == nil {
		notification, body = m.nextNotice(affiliated)
	}
	if notification == nil {
		if m.RetryAt != 0 { // What did not get through is no longer due.
			m.RetryAt = 0
			m.store()
		}
		return
	}
	notification.Leg = c.env.NewID(c.env.Slot(m.Group))
	// A withdrawal denies the condition. If the user comes back meanwhile, it may overtake word of that, like any older message.
	if !notification.Withdraws || isInside(m.Standing) {
		notification.Condition = m.group.Condition.Version
	}
	c.legs[notification.Leg] = memberRequest{m}
	m.Notification, m.RetryAt = notification, 0
	m.store()
	body.Info.RequestUri = m.User
	m.group.name(body.Info, m.User)
	contact := c.deviceOf(m.User, body.Info.ClientId)
	c.emit(call.SendMessage{Leg: notification.Leg, User: m.User, Contact: contact, Content: &model.Content{Body: body}})
}

// nextNotification returns the first thing that only a MESSAGE can tell the member, or nil.
func (m *member) nextNotification(affiliated bool) (*model.MemberRequest, *model.Body) {
	c := m.calls
	g := m.group
	if m.Receipt != nil && !g.stillTrue(m.Receipt) {
		m.Receipt = nil
		m.store()
	}
	if m.Receipt != nil {
		info := m.Receipt.CloneVT()
		if info.EmergencyReceived == model.True && g.Condition.Level != model.Emergency {
			info.Emergency = model.False
		}
		return &model.MemberRequest{Receipt: m.Receipt}, &model.Body{Info: info}
	}
	if m.WithdrawalDue {
		return m.withdrawal()
	}
	if !affiliated {
		return nil, nil
	}
	if m.conditionProgress().Lacks(g.Condition.Version) {
		if slices.ContainsFunc(c.legsIn(g.session, m.User), (*participant).learnsCondition) {
			return nil, nil // That leg brings the condition, and later updates must not overtake it.
		}
		info, location := g.describeCondition(m.conditionProgress())
		return &model.MemberRequest{}, &model.Body{Info: info, Others: location}
	}
	if m.Dismissed {
		return nil, nil
	}
	for _, other := range g.updates[g.updatesAfter(m.AckedUpdate):] {
		if info := memberUpdateInfo(other, m); info != nil && other != g.conditionSender() {
			return &model.MemberRequest{Update: other.Version}, &model.Body{Info: info, Others: other.locations()}
		}
		m.updateProgress().Set(other.Version) // It has nothing in it for this member.
		m.store()
	}
	return nil, nil
}

// stillTrue reports whether a receipt that waits says what stands now.
func (g *group) stillTrue(receipt *model.Info) bool {
	if receipt.Alert == model.Absent {
		return receipt.EmergencyReceived == model.True && g.Condition.Level != model.Emergency
	}
	return receipt.Alert == model.Indicate(g.members[cmp.Or(receipt.OriginatedBy, receipt.RequestUri)].alerting())
}

// learnsCondition reports whether the leg's own dialog brings it the present condition.
func (p *participant) learnsCondition() bool {
	return p.State != model.Participant_INVITED || p.Acked.Version == p.session.condition().Version
}

// memberUpdateInfo returns what a reader should hear of a member's emergency state and alert, or nil (TS 24.379 6.3.3.1.11, 6.3.3.1.12).
func memberUpdateInfo(m, reader *member) *model.Info {
	info := indicate(&model.Info{CallingUser: m.User}, m.Level, model.True)
	switch cancelled := m.Alert == model.False && m.Version > reader.Since; {
	case m.alerting() && m != reader:
		info.Alert, info.Organization = model.True, m.organization()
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
func (m *member) notificationAnswered(leg uint64, res *model.Message) {
	c := m.calls
	if m.Notification.GetLeg() != leg {
		return
	}
	notification := m.Notification
	m.store()
	if !reachedMember(res, m.Retries) {
		m.RetryAt = c.now + retryDelay(m.Retries)
		m.Retries++
		return
	}
	m.Retries = 0
	m.mayBeInReach()
	switch {
	case notification.Receipt != nil:
		if notification.Receipt.EqualVT(m.Receipt) {
			m.Receipt = nil
		}
	case notification.Withdraws:
		m.withdrawalArrived(notification.Outdated)
	case notification.RegroupAction != "":
		m.noticeArrived(notification.RegroupAction)
	case notification.Update != 0:
		m.updateProgress().Confirm(false, c.now)
		m.RefusedNotification = res.Status >= 300
	default:
		m.conditionProgress().Confirm(false, c.now)
		m.RefusedNotification, m.RefusedCondition = res.Status >= 300, 0
		if m.RefusedNotification {
			m.RefusedCondition = notification.Condition
		}
	}
}

// affiliationRetries is how often a MESSAGE is sent again to a member whose own system knows of no affiliation.
const affiliationRetries = 3

// reachedMember reports whether a response ends our tries to tell a member. Warning 120 comes from a partner's server,
// not from its user: a call or an alert affiliates the user in both systems, and the partner's may be a moment behind.
func reachedMember(res *model.Message, retries uint32) bool {
	return reachedClient(res.Status) && (retries >= affiliationRetries || !slices.ContainsFunc(res.Warnings, saysNotAffiliated))
}

package fsm

import (
	"slices"

	"holdfast/internal/model"
)

// A member who leaves an ad hoc group, or hangs up on its alert, is told that the distress is over for it. That is a withdrawal.
// As in group_ordering.go, wherever it may have crossed another message, the present state is sent again.

// hungUp stops the alert of a member who has chosen to leave its call (TS 24.379 17.4.7).
func (p *participant) hungUp() {
	g := p.calls.groups[p.session.Group]
	if g == nil || g.adHoc == nil || g.alerts == 0 || !p.joined() || len(p.calls.legsIn(p.session, p.User)) > 1 {
		return
	}
	if m := g.members[p.User]; m != nil && !m.alerting() {
		m.Dismissed = true
		m.withdraw()
		m.store()
	}
}

// rejoined alerts such a member again (TS 24.379 17.4.3.2).
func (m *member) rejoined() {
	if m == nil || !m.Dismissed {
		return
	}
	m.Dismissed, m.WithdrawalDue = false, false
	m.alertAgain()
}

// alertAgain restates the condition too if an alert came with that, since such an alert has no MESSAGE of its own.
func (m *member) alertAgain() {
	g := m.group
	m.AckedUpdate = 0
	if g.conditionSender().alerting() {
		m.conditionOvertaken(g.Condition.Version - 1)
	}
	m.store()
	g.reconcileMemberLater(m.User)
}

// withdrawalArrived is for its answer. A member who has come back meanwhile may have got it last.
func (m *member) withdrawalArrived(outdated bool) {
	m.WithdrawalDue = m.WithdrawalDue && outdated
	if isInside(m.Standing) && !m.Dismissed {
		m.alertAgain()
	}
}

// mayLackCancellation reports whether word of the group's distress is still on its way to the member.
func (m *member) mayLackCancellation() bool {
	g := m.group
	return m.Notification != nil || m.conditionProgress().Lacks(g.Condition.Version) || g.updatesAfter(m.AckedUpdate) < len(g.updates)
}

// withdraw does not count on a withdrawal that is still unanswered. That may have arrived before the member came back and was told again.
func (m *member) withdraw() {
	m.WithdrawalDue = true
	if m.Notification.GetWithdraws() {
		m.Notification.Outdated = true
	}
}

// expectOvertaking has a withdrawal sent again if our last word on a leg, which stated the distress, may arrive after it.
func (m *member) expectOvertaking(p *participant) {
	version := m.group.Condition.Version
	switch left := p.acceptedAt + answerTime - m.calls.now; {
	case !m.WithdrawalDue:
	case p.acceptedAt != 0 && left > 0:
		m.expectLateRequest(max(left, networkTime), version, 0)
	case p.InFlight != nil:
		m.expectLateRequest(networkTime, version, 0)
	}
}

// withdrawal tells a member that an alert is over for it. One who has left the group is told so of the condition too.
func (m *member) withdrawal() (*model.MemberRequest, *model.Body) {
	g := m.group
	info, condition := &model.Info{CallingUser: g.AdHoc.Creator}, g.Condition
	if i := slices.IndexFunc(g.updates, func(other *member) bool { return other.Alert != model.Absent }); i >= 0 {
		info.Alert, info.CallingUser = model.False, g.updates[i].User
	}
	if !isInside(m.Standing) && (condition.Level == model.Emergency || condition.EmergencyEnded != 0) {
		info.Emergency = model.False
	}
	if !isInside(m.Standing) && (condition.Level == model.ImminentPeril || condition.ImminentPerilEnded != 0) {
		info.ImminentPeril = model.False
	}
	return &model.MemberRequest{Withdraws: true}, &model.Body{Info: info}
}

// restateStanding follows a request that may have arrived late.
func (m *member) restateStanding(late *model.LateRequest) {
	switch hasHadDistress := m.group.Version > 0; {
	case !hasHadDistress:
	case !isInside(m.Standing), m.Dismissed:
		m.withdraw()
	case late.Withdraws:
		m.conditionOvertaken(late.Condition)
		m.alertAgain()
	}
}

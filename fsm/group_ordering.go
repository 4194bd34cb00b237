package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/progress"
	"holdfast/internal/model"
)

// A user hears of a group's state by each of its legs and by MESSAGEs, and any of those may overtake another. A client
// believes whatever it got last. So wherever an old message may have arrived after a newer one, the user counts as
// knowing only the old state, and is sent the present one again. Package progress has the rule and its invariant.

// For how long a request can still reach a client after we have given up on it.
const (
	// networkTime is T4 of RFC 3261 17.1.2.2: the longest that a message stays in the network.
	networkTime = 5 * model.Second
	// answerTime is for our 200 to a re-INVITE, which a client can draw by repeating its request for 64*T1.
	answerTime = 32*model.Second + networkTime
	// bridgeTime is for a participating function's re-INVITE, after the end of its leg. Our BYE may take
	// 64*T1 to get there, and a re-INVITE that began just before is repeated for as long (RFC 3261 17.1).
	bridgeTime = 64 * model.Second
)

// conditionProgress returns what the user has confirmed of the group's condition, by whatever way.
func (m *member) conditionProgress() progress.Progress {
	view := progress.Progress{Acked: &m.AckedCondition}
	if m.Notification != nil {
		view.InFlight = &m.Notification.Condition
	}
	return view
}

// updateProgress returns what the user has confirmed of the other members' emergency states and alerts.
func (m *member) updateProgress() progress.Progress {
	view := progress.Progress{Acked: &m.AckedUpdate}
	if m.Notification != nil {
		view.InFlight = &m.Notification.Update
	}
	return view
}

// ackCondition records the condition that one of a user's legs has confirmed. That may be an old one, whose message came late.
func (g *group) ackCondition(user string, version uint64) {
	if g.members[user] == nil && g.Condition.Level == model.Normal {
		return
	}
	m := g.ensureMember(user)
	if m.conditionProgress().Lacks(version) {
		m.conditionProgress().Set(version)
		m.store()
		g.reconcileMemberLater(user)
	}
}

// requestAbandoned is for an INVITE or MESSAGE whose edge has died. The copy that the edge sent last may arrive after the one that
// replaces it.
func (m *member) requestAbandoned(leg uint64) {
	request := m.Notification
	if i := slices.IndexFunc(m.Invitations, func(r *model.MemberRequest) bool { return r.Leg == leg }); i >= 0 {
		request = m.Invitations[i]
	}
	m.expectLateRequest(networkTime, request.Condition, cmp.Or(request.Update, request.Condition))
	m.Late.RegroupAction = cmp.Or(request.RegroupAction, m.Late.RegroupAction)
	m.Late.Withdraws = m.Late.Withdraws || request.Withdraws
}

// requestSettled is for an INVITE or MESSAGE of ours that is no longer being repeated.
func (m *member) requestSettled(leg uint64) {
	if i := slices.IndexFunc(m.Invitations, func(r *model.MemberRequest) bool { return r.Leg == leg }); i >= 0 {
		m.conditionOvertaken(m.Invitations[i].Condition)
		m.Invitations = slices.Delete(m.Invitations, i, i+1)
	} else {
		m.conditionOvertaken(m.Notification.Condition)
		m.Notification = nil
	}
	m.store()
	m.group.reconcileMemberLater(m.User)
}

// conditionOvertaken is for a request that stated a version of the condition, and may have arrived after a later one.
func (m *member) conditionOvertaken(stated uint64) {
	if stated == m.group.Condition.Version {
		return
	}
	m.conditionProgress().Overtaken(stated)
	m.store()
	for _, p := range m.calls.legsIn(m.group.session, m.User) {
		p.progress().Overtaken(stated)
		p.store()
		p.requestReconcile()
	}
}

// updatesOvertaken is for a request that stated an alert, and may have arrived after the MESSAGEs about later updates.
func (m *member) updatesOvertaken(stated uint64) {
	if stated >= m.group.Version {
		return
	}
	m.OvertakenUntil = m.group.Version
	m.updateProgress().Overtaken(stated)
	m.store()
	m.group.reconcileMemberLater(m.User)
}

// alertArrived is for a leg whose client has, or can no longer get, the alert that we stated on it.
func (g *group) alertArrived(p *participant) {
	stated := p.StatedAlert
	if stated == 0 {
		return
	}
	if p.Trunk && stated != g.Condition.Version {
		stated-- // Its participating function may have replaced that alert with a later update, so the alert itself is sent again.
	}
	if m := g.members[p.User]; m != nil {
		m.updatesOvertaken(stated)
	}
	p.StatedAlert = 0
	p.store()
}

// legEnding marks the user as not informed if the leg ends before its client has confirmed the present state. A MESSAGE then follows.
func (g *group) legEnding(p *participant) {
	// A participating function may have accepted an invitation whose answer we have not got yet.
	mayHaveHeard := (p.joined() || p.Bridged) && !p.Plain
	known := p.progress().Known()
	if mayHaveHeard && p.Trunk && (known != g.Condition.Version || g.Condition.Level != model.Normal || p.StatedAlert != 0) {
		// The dialog of a pre-established session outlives the call. So its client accepts a
		// re-INVITE about the call that was lost at first, however much has changed since.
		g.ensureMember(p.User).expectLateRequest(bridgeTime, known, p.StatedAlert)
	}
	if mayHaveHeard && p.awaitsACK {
		p.expectLateAnswer()
	}
	g.alertArrived(p)
	if m := g.members[p.User]; m != nil && mayHaveHeard {
		m.conditionOvertaken(known)
	}
}

// expectLateAnswer is for a leg that ends while a 200 of ours, which may have stated a condition, is still on its way.
func (p *participant) expectLateAnswer() {
	s, known := p.session, p.progress().Known()
	if s.Group == "" || p.Plain || s.condition().Level == model.Normal && known == s.condition().Version {
		return
	}
	p.calls.group(s.Group).ensureMember(p.User).expectLateRequest(answerTime, known, 0)
}

// expectLateRequest has the user told again, after a time, whatever is newer than a request that may arrive within that time.
func (m *member) expectLateRequest(within int64, condition, alert uint64) {
	until := m.calls.now + within
	if earlier := m.Late; earlier != nil {
		until, condition = max(until, earlier.Until), min(condition, earlier.Condition)
		if alert == 0 || earlier.Alert != 0 && earlier.Alert < alert {
			alert = earlier.Alert
		}
	}
	m.Late = &model.LateRequest{
		Until: until, Condition: condition, Alert: alert, RegroupAction: m.Late.GetRegroupAction(), Withdraws: m.Late.GetWithdraws(),
	}
	m.store()
	m.calls.deadlines.Set(lateRequest{m}, m.Late.Until)
}

// lateRequest is the timer of a member's Late.
type lateRequest struct{ member *member }

func (l lateRequest) expire() {
	m := l.member
	late, condition := m.Late, m.group.Condition
	m.Late = nil
	// If no condition has ended since, the request can only have stated the present one, and a second MESSAGE would alarm for nothing.
	if max(condition.EmergencyEnded, condition.ImminentPerilEnded) > late.Condition {
		m.conditionOvertaken(late.Condition)
	}
	if m.group.adHoc != nil {
		m.restateStanding(late)
	}
	if late.Alert != 0 {
		m.updatesOvertaken(late.Alert)
	}
	m.store()
	m.group.reconcileMemberLater(m.User)
}

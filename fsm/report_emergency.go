package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/model"
)

// What an operator sees of the emergencies, and of whom they have reached.

// Emergencies describes each group with a condition or an alert, and each private call in an emergency.
// It takes it that every leg can hear.
func (c *Calls) Emergencies() []*model.EmergencyReport {
	return c.EmergenciesHeardBy(func(uint64) bool { return true })
}

// EmergenciesHeardBy is Emergencies for a caller that knows to which legs voice can be sent.
func (c *Calls) EmergenciesHeardBy(canHear func(leg uint64) bool) (reports []*model.EmergencyReport) {
	for _, g := range collections.Sorted(c.groups) {
		if g.inDistress() && !g.Evacuated && !g.isCarried() {
			reports = append(reports, g.distress().describe(g.emergency(canHear)))
		}
	}
	for _, s := range c.sessions {
		if s.Group == "" && s.Condition.Level != model.Normal {
			reports = append(reports, s.distress().describe(s.privateEmergency(canHear)))
		}
	}
	return append(reports, c.formerCallEmergencies()...)
}

func (s *session) privateEmergency(canHear func(uint64) bool) *model.EmergencyReport {
	condition := s.Condition
	r := &model.EmergencyReport{Session: s.Id, Level: condition.Level, By: condition.By, Since: condition.Since, Users: []string{condition.By}}
	r.Parties = s.Parties
	addPosition(r, condition.By, s.EmergencyPosition)
	if s.Alert {
		r.Alerts = r.Users
	}
	for _, p := range collections.Sorted(s.participants) {
		switch {
		case p.User == condition.By, slices.Contains(r.Unreached, p.User):
		case !p.joined() || p.progress().Lacks(condition.Version):
			r.Unreached = append(r.Unreached, p.User)
		case !canHear(p.Id):
			r.CannotHear = append(r.CannotHear, p.User)
			fallthrough
		default:
			r.Reached++
		}
	}
	return r
}

func (g *group) emergency(canHear func(uint64) bool) *model.EmergencyReport {
	condition := g.Condition
	r := &model.EmergencyReport{Group: g.Id, Level: condition.Level, Parties: g.AdHoc.GetParties()}
	r.Criteria, r.AdditionalInformation = g.AdHoc.GetCriteria(), g.AdHoc.GetAdditionalInformation()
	if g.session != nil {
		r.Session = g.session.Id
	}
	var firstAlert uint64
	for _, m := range g.updates {
		if m.Level != model.Normal {
			r.Users = append(r.Users, m.User)
		}
		if m.Level != model.Normal || m.alerting() {
			addPosition(r, m.User, m.Position)
		}
		if m.alerting() {
			r.Alerts, firstAlert = append(r.Alerts, m.User), cmp.Or(firstAlert, m.Version)
		}
	}
	if condition.Level == model.Normal {
		g.countReach(r, r.Alerts[0], func(m *member) bool { return m.AckedUpdate >= firstAlert && !m.RefusedNotification }, nil)
		return r
	}
	if m := g.members[condition.By]; m != nil { // The user who raised the condition need not be among the updates.
		addPosition(r, m.User, m.Position)
	}
	r.By, r.Since = condition.By, condition.Since
	g.countReach(r, condition.By, (*member).hasConfirmed, canHear)
	return r
}

func addPosition(r *model.EmergencyReport, user string, at *model.Position) {
	if at == nil {
		return
	}
	if r.Positions == nil {
		r.Positions = map[string]*model.Position{}
	}
	r.Positions[user] = at
}

// countReach sorts the members other than the sender. canHear is nil for an alert, which has no voice.
func (g *group) countReach(r *model.EmergencyReport, sender string, confirmed func(*member) bool, canHear func(uint64) bool) {
	hears := func(p *participant) bool { return p.joined() && canHear(p.Id) }
	for _, user := range g.config().GetMembers() {
		switch m := g.members[user]; {
		case user == sender:
		case m != nil && confirmed(m):
			r.Reached++
			if canHear != nil && !slices.ContainsFunc(g.calls.legsIn(g.session, user), hears) {
				r.CannotHear = append(r.CannotHear, user)
			}
		case g.affiliated(user):
			r.Unreached = append(r.Unreached, user)
		}
	}
}

// hasConfirmed reports whether one of the member's own devices has answered something that told it of the present condition.
func (m *member) hasConfirmed() bool {
	version := m.group.Condition.Version
	legs := m.calls.legsIn(m.group.session, m.User)
	if len(legs) == 0 || m.AckedCondition != version {
		return m.AckedCondition == version && m.RefusedCondition != version
	}
	return slices.ContainsFunc(legs, func(p *participant) bool {
		if p.Plain && p.joined() { // It cannot be told, so it counts only if it has answered an INVITE that the condition caused.
			return m.InvitedCondition == version
		}
		return !p.joined() || p.progress().Known() == version // A participating function answers before its client has.
	})
}

package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/model"
)

// Counts returns the number of sessions, and of their legs.
func (c *Calls) Counts() (sessions, legs int) { return len(c.sessions), c.participantCount }

// PreestablishedCount returns the number of pre-established sessions.
func (c *Calls) PreestablishedCount() (n int) {
	for _, bridges := range c.preestablished {
		n += len(bridges)
	}
	return n
}

// Sessions describes every session, apart from its talker.
func (c *Calls) Sessions() (reports []*model.SessionReport) {
	for _, s := range collections.Sorted(c.sessions) {
		users := s.users()
		if s.caller != nil {
			users = []string{s.caller.User}
		}
		reports = append(reports, &model.SessionReport{Id: s.Id, Type: s.Type, Group: s.Group, Level: s.condition().Level, Participants: users})
	}
	return reports
}

// Group describes a group of this shard, or returns nil if there is no such group.
func (c *Calls) Group(id string) *model.GroupReport {
	config := c.env.Group(id)
	if config == nil {
		return nil
	}
	g := c.group(id)
	report := &model.GroupReport{Level: g.Condition.Level}
	for _, m := range collections.Sorted(g.members) {
		if m.Level == model.Emergency {
			report.EmergencyUsers = append(report.EmergencyUsers, m.User)
		}
		if m.alerting() {
			report.Alerts = append(report.Alerts, m.User)
		}
	}
	report.Affiliated = slices.DeleteFunc(slices.Clone(config.Members), func(user string) bool { return !g.affiliated(user) })
	return report
}

// Emergencies describes each group with a condition or an alert, and each private call in an emergency.
func (c *Calls) Emergencies() (reports []*model.EmergencyReport) {
	for _, g := range collections.Sorted(c.groups) {
		if g.Condition.Level != model.Normal || g.alerts > 0 {
			reports = append(reports, g.emergency())
		}
	}
	for _, s := range c.sessions {
		if s.Group == "" && s.Condition.Level != model.Normal {
			r := &model.EmergencyReport{Session: s.Id, Level: s.Condition.Level, By: s.Condition.By, Since: s.Condition.Since}
			r.Users = []string{s.Condition.By}
			r.Reached = uint32(max(0, s.joined-1))
			if s.Alert {
				r.Alerts = r.Users
			}
			reports = append(reports, r)
		}
	}
	return reports
}

func (g *group) emergency() *model.EmergencyReport {
	condition := g.Condition
	r := &model.EmergencyReport{Group: g.Id, Level: condition.Level}
	if g.session != nil {
		r.Session = g.session.Id
	}
	if condition.Level != model.Normal {
		r.By, r.Since = condition.By, condition.Since
	}
	var firstAlert uint64
	for _, m := range g.updates {
		if m.Level != model.Normal {
			r.Users = append(r.Users, m.User)
		}
		if m.alerting() {
			r.Alerts, firstAlert = append(r.Alerts, m.User), cmp.Or(firstAlert, m.Version)
		}
	}
	for _, m := range g.members {
		if condition.Level != model.Normal && m.User != condition.By && m.AckedCondition == condition.Version ||
			condition.Level == model.Normal && m.User != r.Alerts[0] && m.AckedUpdate >= firstAlert {
			r.Reached++
		}
	}
	return r
}

package fsm

import (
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

// DocumentSubscriptionCount returns how many subscriptions to xcap-diff there are.
func (c *Calls) DocumentSubscriptionCount() int { return len(c.documentWatches) }

// Sessions describes every session, apart from its talker.
func (c *Calls) Sessions() (reports []*model.SessionReport) {
	for _, s := range collections.Sorted(c.sessions) {
		users := s.users()
		if s.caller != nil {
			users = []string{s.caller.User}
		}
		reports = append(reports, &model.SessionReport{
			Id: s.Id, Type: s.Type, Group: s.Group, Level: s.condition().Level, Participants: users, Parties: c.Parties(s.Group, s.Id),
		})
	}
	return reports
}

// Group describes a group of this shard, or returns nil if there is no such group.
func (c *Calls) Group(id string) *model.GroupReport {
	config := c.config(id)
	if config == nil {
		return nil
	}
	g := c.group(id)
	report := &model.GroupReport{Level: g.Condition.Level}
	if g.session != nil {
		report.Session = g.session.Id
	}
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

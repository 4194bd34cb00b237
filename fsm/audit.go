package fsm

import "holdfast/internal/model"

// What the audit trail is told. An event is committed with the records that its step changed.

func (c *Calls) audit(e *model.AuditEvent) {
	if c.merging {
		return
	}
	e.Operator, e.Parties = c.operator, c.Parties(e.Group, e.Session) // By the commit, the call may be gone.
	switch e.Kind {
	case model.AuditEvent_EMERGENCY_RAISED, model.AuditEvent_IMMINENT_PERIL_RAISED, model.AuditEvent_ALERT_RAISED:
		e.Position = c.placeOfDistress(e.User)
	}
	c.journal.Note(e)
}

func (s *session) audit(kind model.AuditEvent_Kind, user string, others ...string) {
	e := &model.AuditEvent{Kind: kind, User: user, Others: others, Group: s.Group, Session: s.Id}
	if kind == model.AuditEvent_CALL_STARTED {
		e.Detail = s.Type
		for _, alias := range [...]string{s.CalledAlias, s.CallingAlias} {
			if alias != "" {
				e.Others = append(e.Others[:len(e.Others):len(e.Others)], alias)
			}
		}
	}
	s.calls.audit(e)
}

func (p *participant) auditLeaving() {
	s := p.session
	s.calls.audit(&model.AuditEvent{
		Kind: model.AuditEvent_CALL_LEFT, User: p.User, Group: s.Group, Session: s.Id, Leg: &model.LegReport{Id: p.Id},
	})
}

func (g *group) audit(kind model.AuditEvent_Kind, user string, others ...string) {
	c := g.calls
	e := &model.AuditEvent{Kind: kind, User: user, Others: others, Group: g.Id}
	if g.session != nil {
		e.Session = g.session.Id
	}
	if user == "" && c.operator == "" {
		e.Detail = "its time ran out"
	}
	c.audit(e)
}

// audit is for a call that a partner controls. Any other is told of by its own shard.
func (b *bridge) audit(kind model.AuditEvent_Kind) {
	c := b.calls
	if group := b.Call.About.CallingGroup; b.Call.Controlling.Joined && c.isPartner(group) {
		e := &model.AuditEvent{Kind: kind, User: b.User, Group: group, Session: b.Call.Session}
		if kind == model.AuditEvent_CALL_LEFT {
			e.Leg = &model.LegReport{Id: b.Client.Id}
		}
		c.audit(e)
	}
}

var conditionEvents = map[model.Level]struct{ raised, cancelled model.AuditEvent_Kind }{
	model.Emergency:     {model.AuditEvent_EMERGENCY_RAISED, model.AuditEvent_EMERGENCY_CANCELLED},
	model.ImminentPeril: {model.AuditEvent_IMMINENT_PERIL_RAISED, model.AuditEvent_IMMINENT_PERIL_CANCELLED},
}

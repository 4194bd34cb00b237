package fsm

import "holdfast/internal/model"

// What the audit trail is told. An event is committed with the records that its step changed.

func (c *Calls) audit(e *model.AuditEvent) {
	e.Operator = c.operator
	c.journal.Note(e)
}

func (c *Calls) auditCall(kind model.AuditEvent_Kind, s *session, user string, others ...string) {
	e := &model.AuditEvent{Kind: kind, User: user, Others: others, Group: s.Group, Session: s.Id}
	if kind == model.AuditEvent_CALL_STARTED {
		e.Detail = s.Type
		for _, alias := range [...]string{s.CalledAlias, s.CallingAlias} {
			if alias != "" {
				e.Others = append(e.Others[:len(e.Others):len(e.Others)], alias)
			}
		}
	}
	c.audit(e)
}

func (c *Calls) auditGroup(kind model.AuditEvent_Kind, g *group, user string, others ...string) {
	e := &model.AuditEvent{Kind: kind, User: user, Others: others, Group: g.Id}
	if g.session != nil {
		e.Session = g.session.Id
	}
	if user == "" && c.operator == "" {
		e.Detail = "its time ran out"
	}
	c.audit(e)
}

// auditBridge is for a call that a partner controls. Any other is told of by its own shard.
func (c *Calls) auditBridge(kind model.AuditEvent_Kind, b *bridge) {
	if group := b.Call.About.CallingGroup; b.Call.Controlling.Joined && c.isPartner(group) {
		c.audit(&model.AuditEvent{Kind: kind, User: b.User, Group: group, Session: b.Call.Session})
	}
}

var conditionEvents = map[model.Level]struct{ raised, cancelled model.AuditEvent_Kind }{
	model.Emergency:     {model.AuditEvent_EMERGENCY_RAISED, model.AuditEvent_EMERGENCY_CANCELLED},
	model.ImminentPeril: {model.AuditEvent_IMMINENT_PERIL_RAISED, model.AuditEvent_IMMINENT_PERIL_CANCELLED},
}

// auditTalker is told before the floor changes hands. A new leader hands it to the same leg, which is no news.
func (m *Floors) auditTalker(f *floor, to *model.FloorRequest) {
	if to != nil && to.Leg == f.Talker.GetLeg() {
		to.User, to.Group = f.Talker.User, f.Talker.Group
		return
	}
	if last := f.Talker; last != nil {
		m.journal.Note(&model.AuditEvent{Kind: model.AuditEvent_TALK_ENDED, User: last.User, Group: last.Group, Session: f.Session})
	}
	if to != nil {
		to.User, to.Group = m.participants[to.Leg].User, m.participants[to.Leg].Group
		m.journal.Note(&model.AuditEvent{Kind: model.AuditEvent_TALK_BEGAN, User: to.User, Group: to.Group, Session: f.Session})
	}
}

package floorcontrol

import "holdfast/internal/model"

// auditTalker is told before the floor changes hands. A new leader grants it to the same leg again, which is no event.
func (f *Floors) auditTalker(c *control, to *model.FloorRequest) {
	if to != nil && to.Leg == c.Talker.GetLeg() {
		to.User, to.Group = c.Talker.User, c.Talker.Group
		return
	}
	if last := c.Talker; last != nil {
		f.journal.Note(&model.AuditEvent{Kind: model.AuditEvent_TALK_ENDED, User: last.User, Group: last.Group, Session: c.Session})
	}
	if to != nil {
		to.User, to.Group = f.participants[to.Leg].User, f.participants[to.Leg].Group
		f.journal.Note(&model.AuditEvent{Kind: model.AuditEvent_TALK_BEGAN, User: to.User, Group: to.Group, Session: c.Session})
	}
}

package floorcontrol

import "holdfast/internal/model"

// auditTalker is told before the floor changes hands. A new leader grants it to the same leg again, which is no event.
func (f *Floors) auditTalker(c *control, to *model.FloorRequest) {
	if to != nil && to.Leg == c.Talker.GetLeg() {
		to.User, to.Group, to.Since = c.Talker.User, c.Talker.Group, c.Talker.Since
		return
	}
	if last := c.Talker; last != nil {
		f.journal.Note(&model.AuditEvent{Kind: model.AuditEvent_TALK_ENDED, User: last.User, Group: last.Group, Session: c.Session})
	}
	if to != nil {
		to.User, to.Group, to.Since = f.participants[to.Leg].User, f.participants[to.Leg].Group, f.now
		f.journal.Note(&model.AuditEvent{Kind: model.AuditEvent_TALK_BEGAN, User: to.User, Group: to.Group, Session: c.Session})
	}
}

// TalkingSince returns when the present talk burst of a session began, or 0.
func (f *Floors) TalkingSince(session uint64) int64 {
	if c := f.controls[session]; c != nil {
		return c.Talker.GetSince()
	}
	return 0
}

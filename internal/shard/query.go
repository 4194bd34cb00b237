package shard

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// answerQuery answers a query, with the next commit: a deposed leader must not answer from the past.
func (c *core) answerQuery(q *model.Query, now int64, reply func(*model.Report)) {
	c.now = now
	r := &model.Report{}
	switch {
	case q.Audit != nil && c.env.shard == 0:
		c.importEvents()
	case q.Audit != nil:
	case q.Note != nil:
		c.journal.Note(q.Note)
	case q.Merge != nil:
		r.Merged = c.merge(q.Merge)
	case q.Submission != nil:
		var effects []call.Effect
		effects, r.Submitted = c.calls.Submit(q.Submission, c.now)
		c.apply(effects)
		c.pump()
	case q.Order.GetAction() == model.Order_REVOKE_FLOOR:
		r.Submitted = c.revokeFloor(q.Order)
	case q.AdHocOrder != nil:
		effects, answer, report := c.calls.OrderAdHoc(q.AdHocOrder, c.now)
		r.Submitted = answer
		if report != nil {
			r.AdHocGroups = []*model.AdHocReport{report}
		}
		c.apply(effects)
		c.pump()
	case q.AdHocGroups:
		r.AdHocGroups = c.calls.AdHocGroups()
	case q.Order != nil:
		var effects []call.Effect
		effects, r.Done = c.calls.Execute(q.Order, c.now)
		c.apply(effects)
		c.pump()
	case q.Emergencies:
		r.Emergencies = c.calls.EmergenciesHeardBy(c.ports.canHear)
	case q.Group != "":
		r.Group = c.calls.Group(q.Group)
	case q.Session != 0:
		r.Sessions = slices.DeleteFunc(c.calls.Sessions(), func(s *model.SessionReport) bool { return s.Id != q.Session })
	default:
		r.Sessions = c.calls.Sessions()
	}
	c.batch.replies = append(c.batch.replies, func() {
		for _, s := range r.Sessions {
			s.Talker, s.Node = c.floors.Talker(s.Id), c.env.Self()
			if q.Session != 0 {
				s.Legs = c.legsOf(s.Id)
			}
		}
		reply(r)
	})
}

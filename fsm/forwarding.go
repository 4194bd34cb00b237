package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Requests that wait for one of ours: MESSAGEs on their way to or from a partner's
// group (TS 24.379 12.1.2), and calls to a partner's alias (TR 23.700-90 7.8).

type forwarding struct{ *model.Forwarding }

func (c *Calls) loadForwarding(record *model.Forwarding) {
	f := &forwarding{record}
	c.forwardings[f.Leg], c.forwardings[f.WaitingLeg] = f, f
	c.deadlines.Set(f, f.Deadline)
}

// startForwarding returns the leg for our request.
func (c *Calls) startForwarding(asker uint64, req *model.Message, deadline int64) uint64 {
	record := &model.Forwarding{Leg: c.env.NewID(req.Slot), WaitingLeg: asker, Request: req, Deadline: deadline}
	c.journal.Put(record)
	c.loadForwarding(record)
	c.emit(call.Progress{Leg: asker, Status: 100})
	return record.Leg
}

func (c *Calls) endForwarding(f *forwarding) {
	delete(c.forwardings, f.Leg)
	delete(c.forwardings, f.WaitingLeg)
	c.deadlines.Set(f, 0)
	c.journal.Delete(f.Forwarding)
	c.emit(call.Release{Leg: f.Leg})
}

func (f *forwarding) expire(c *Calls) {
	c.endForwarding(f)
	c.refuse(f.WaitingLeg, partnerSilent)
}

func (c *Calls) stepForwarding(f *forwarding, event call.Event) {
	req := f.Request
	switch event := event.(type) {
	case call.Informed:
		if holders := event.Body.GetPresence(); holders != nil && event.Leg == f.Leg {
			c.endForwarding(f)
			c.privateCall(f.WaitingLeg, req, holders)
		}
	case call.Answered:
		c.endForwarding(f)
		c.emit(call.Accept{Leg: f.WaitingLeg})
		if !req.Terminating && req.Body.Info.Alert == model.True {
			c.emit(call.Affiliate{User: req.User, Group: req.Group}) // As the partner has done.
		}
	case call.Failed:
		c.endForwarding(f)
		if res := event.Response; req.Method == "INVITE" && res.Status < 500 && len(res.Warnings) == 0 {
			c.refuse(f.WaitingLeg, undeterminedCalledUser)
		} else {
			c.passRefusal(f.WaitingLeg, res)
		}
	case call.FlowFailed:
		c.endForwarding(f)
		c.refuse(f.WaitingLeg, unavailable)
	case call.Ended:
		c.endForwarding(f)
	}
}

package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Requests that wait for one of ours: MESSAGEs on their way to or from a partner's
// group (TS 24.379 12.1.2), and calls to a partner's alias (TR 23.700-90 7.8).

// forwarding has two legs: that of our request, and that of the request which waits.
type forwarding struct {
	*model.Forwarding
	calls *Calls
}

func (c *Calls) loadForwarding(record *model.Forwarding) {
	f := &forwarding{Forwarding: record, calls: c}
	c.legs[f.Leg], c.legs[f.WaitingLeg] = f, f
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

func (f *forwarding) end() {
	c := f.calls
	delete(c.legs, f.Leg)
	delete(c.legs, f.WaitingLeg)
	c.deadlines.Set(f, 0)
	c.journal.Delete(f.Forwarding)
	c.emit(call.Release{Leg: f.Leg})
}

func (f *forwarding) expire() {
	f.end()
	f.calls.refuse(f.WaitingLeg, partnerSilent)
}

func (f *forwarding) step(event call.Event) {
	c := f.calls
	req := f.Request
	switch event := event.(type) {
	case call.Informed:
		if holders := event.Body.GetPresence(); holders != nil && event.Leg == f.Leg {
			f.end()
			c.callUsers(f.WaitingLeg, req, holders)
		}
	case call.Answered:
		f.end()
		c.emit(call.Accept{Leg: f.WaitingLeg})
		if !req.Terminating && req.Body.Info.Alert == model.True {
			c.emit(call.Affiliate{User: req.User, Group: req.Group}) // As the partner has done.
		}
	case call.Failed:
		f.end()
		if res := event.Response; req.Method == "INVITE" && res.Status < 500 && len(res.Warnings) == 0 {
			c.refuse(f.WaitingLeg, undeterminedCalledUser)
		} else {
			c.passRefusal(f.WaitingLeg, res)
		}
	case call.FlowFailed:
		f.end()
		c.refuse(f.WaitingLeg, unavailable)
	case call.Ended:
		f.end()
	}
}

func (*forwarding) reconcile(bool) {}

package fsm

import (
	"slices"

	"holdfast/internal/alias"
	"holdfast/internal/body"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Requests that wait for one of ours: MESSAGEs on their way to or from a partner's
// group (TS 24.379 12.1.2), and calls to a partner's alias (TR 23.700-90 7.8).

// inquiryPatience is just over what the edge allows a partner, so that its word on the cause comes first.
const inquiryPatience = 4800

type forwarding struct{ *model.Forwarding }

func (c *Calls) loadForwarding(record *model.Forwarding) {
	f := &forwarding{record}
	c.forwardings[f.Leg], c.forwardings[f.Asker] = f, f
	c.deadlines.Set(f, f.Deadline)
}

// startForwarding returns the leg for our request.
func (c *Calls) startForwarding(asker uint64, req *model.Message, deadline int64) uint64 {
	record := &model.Forwarding{Leg: c.env.NewID(req.Slot), Asker: asker, Request: req, Deadline: deadline}
	c.journal.Put(record)
	c.loadForwarding(record)
	c.emit(call.Progress{Leg: asker, Status: 100})
	return record.Leg
}

func (c *Calls) endForwarding(f *forwarding) {
	delete(c.forwardings, f.Leg)
	delete(c.forwardings, f.Asker)
	c.deadlines.Set(f, 0)
	c.journal.Delete(f.Forwarding)
	c.emit(call.Release{Leg: f.Leg})
}

func (f *forwarding) expire(c *Calls) {
	c.endForwarding(f)
	c.refuse(f.Asker, partnerSilent)
}

func (c *Calls) stepForwarding(f *forwarding, event call.Event) {
	req := f.Request
	switch event := event.(type) {
	case call.Informed:
		if holders := event.Body.GetPresence(); holders != nil && event.Leg == f.Leg {
			c.endForwarding(f)
			c.privateCall(f.Asker, req, holders)
		}
	case call.Answered:
		c.endForwarding(f)
		c.emit(call.Accept{Leg: f.Asker})
		if !req.Terminating && req.Body.Info.Alert == model.True {
			c.emit(call.Affiliate{User: req.User, Group: req.Group}) // As the partner has done.
		}
	case call.Failed:
		c.endForwarding(f)
		if res := event.Response; req.Method == "INVITE" && res.Status < 500 && len(res.Warnings) == 0 {
			c.refuse(f.Asker, undeterminedCalledUser)
		} else {
			c.passRefusal(f.Asker, res)
		}
	case call.Lost:
		c.endForwarding(f)
		c.refuse(f.Asker, unavailable)
	case call.Ended:
		c.endForwarding(f)
	}
}

// passMessage passes a MESSAGE on, and later its answer back.
func (c *Calls) passMessage(leg uint64, req *model.Message) {
	page := call.Page{User: req.User, Content: &model.Content{Body: &model.Body{Info: req.Body.Info, Others: locationIn(req)}}}
	if req.Terminating {
		page.Contact = c.deviceOf(req.User, req.Body.Info.ClientId)
	} else {
		info := onward(req.Body.Info, req.User)
		if r, refused := c.refuseMessage(req.User, info); refused {
			c.refuse(leg, r)
			return
		}
		page.User, page.Content.Body.Info = req.Group, info
	}
	page.Leg = c.startForwarding(leg, req, 0)
	c.emit(page)
}

// refuseMessage checks a user's rights. Only the partner knows what stands, so a cancellation
// that the user may not make is left out where the MESSAGE has another purpose.
func (c *Calls) refuseMessage(user string, info *model.Info) (refusal, bool) {
	role := c.env.Role(user)
	for _, level := range [...]model.Level{model.Emergency, model.ImminentPeril} {
		if indication(info, level) != model.False || role.Allows(rights[level].cancel) {
			continue
		}
		if indicate(info, level, model.Absent); !hasIndications(info) {
			return refusal{status: 403, warning: c.draft(notCancelled)}, true
		}
	}
	switch {
	case !role.Allows(model.PartnerCall):
		return notAuthorised, true
	case info.Alert == model.True && !role.Allows(model.EmergencyAlert):
		return refusal{status: 403, info: &model.Info{Alert: model.False}}, true
	case info.Alert == model.False && !role.Allows(model.CancelEmergencyAlert|model.CancelAnyAlert):
		return forbidden, true
	}
	if r, refused := c.refuseAlertCancellation(user, info); refused { // A MESSAGE cancels, whatever it raises beside.
		return r, true
	}
	return c.refusePriorityRequest(user, info, model.Normal)
}

// inquire asks a partner who holds its alias, for a caller at this place (TS 24.379 9A.2.2.2.8).
func (c *Calls) inquire(leg uint64, req *model.Message, id string) {
	question := &model.Body{
		Info:   &model.Info{RequestUri: id, CallingUser: req.User, ActivatedAliasOnly: req.Body.Info.ActivatedAliasOnly},
		Others: []*model.Part{body.AliasFilter(id)},
	}
	at := req.Position
	if last, fresh := c.env.Whereabouts(req.User); at == nil && fresh {
		at = last
	}
	if at != nil {
		question.Others = append(question.Others, body.LocationReport(at, false))
	}
	c.emit(call.Inquire{Leg: c.startForwarding(leg, req, c.now+inquiryPatience), Alias: id, Content: &model.Content{Body: question}})
}

// partnerHolders returns those of a partner's answer whom the caller may call. A partner may name only its own users.
func (c *Calls) partnerHolders(id, caller string, answer *model.Presence) ([]string, refusal) {
	holders := slices.DeleteFunc(slices.Clone(answer.Listed), func(user string) bool {
		return !answer.ByUser || !c.foreign(user) || c.env.Partner(user) != c.env.Partner(id)
	})
	if len(holders) == 0 {
		return nil, undeterminedCalledUser
	}
	holders = slices.DeleteFunc(holders, func(user string) bool { return !c.mayReach(caller, user) })
	return holders[:min(len(holders), alias.MaxCallees)], calleeNotAllowed
}

// subscribePartner takes a partner's question about one of our aliases, or about its user's affiliation to one of our groups.
func (c *Calls) subscribePartner(w *model.Subscription, req *model.Message) (_ refusal, refused bool) {
	w.About = req.Body.GetInfo().GetRequestUri()
	if group := c.env.Group(w.About); group != nil {
		w.Aliases = false
		return refuseGroup(group, w.User)
	}
	if !c.env.Role(w.User).Allows(model.AliasCall) {
		return notAuthorised, true
	}
	if c.env.Alias(w.About) == nil {
		return undeterminedCalledUser, true
	}
	var r refusal
	w.Holders, r = c.holdersOf(w.About, req, req.Body.Info)
	w.Aliases = true
	return r, r == notAuthorised
}

func (c *Calls) presenceForPartner(w *subscription) *model.Presence {
	p := &model.Presence{Entity: w.About, ByUser: true, Confirmed: true, Aliases: w.Aliases, Listed: w.Holders, ClientId: anyClient}
	if c.env.Group(w.About).Affiliates(w.User, c.env.Affiliation(w.User)) {
		p.Listed = []string{w.User}
	}
	return p
}

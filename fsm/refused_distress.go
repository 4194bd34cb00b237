package fsm

import (
	"cmp"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// An authorised emergency, imminent peril or alert is raised and told, whatever else is wrong with its request.
// A wrong codec, a wrong kind of call or a busy session costs the caller a call, but never the alarm.
// Every refusal that is not for lack of a right therefore goes through this file.

// raisedAnyway is added to the refusal, so that the client does not tell its user that nobody knows.
const raisedAnyway = "the alarm has been raised all the same"

// distressRequest is the request that is being handled, if it raises distress. Its refusal is recorded with its group.
type distressRequest struct {
	leg   uint64
	group string
	at    *model.Position
}

func (c *Calls) distressIn(event call.Event) distressRequest {
	var req *model.Message
	switch e := event.(type) {
	case call.Requested:
		req = e.Request
	case call.Modified:
		req = e.Request
	case call.Rejected:
		req = e.Request
	}
	if req == nil || !req.RaisesDistress() {
		return distressRequest{}
	}
	switch l := c.legs[event.On()].(type) {
	case *participant:
		return distressRequest{event.On(), l.session.Group, req.Position}
	case clientLeg:
		return distressRequest{event.On(), l.groupOf(req), req.Position}
	}
	return distressRequest{event.On(), c.groupNamedBy(req.User, req), req.Position}
}

// placeOfDistress returns where a user is who raises distress now: as its request says, or else its last report if that is fresh.
func (c *Calls) placeOfDistress(user string) *model.Position {
	if last, fresh := c.env.Whereabouts(user); c.distress.at == nil && fresh {
		return last
	}
	return c.distress.at
}

// refuseButRaise refuses a request that is not from a participant. group is "" for a private call.
func (c *Calls) refuseButRaise(leg uint64, r refusal, user, group string, req *model.Message) {
	r.raised = c.raiseWithoutCall(user, group, req)
	c.refuse(leg, r)
}

// refuseButRaise refuses a participant's re-INVITE. A re-INVITE of ours then tells it too what has been raised.
func (p *participant) refuseButRaise(r refusal, req *model.Message) {
	r.raised = p.raiseInCall(req)
	p.calls.refuse(p.Id, r)
}

// rejected takes a request that has been refused before it came here.
func (c *Calls) rejected(e call.Rejected) {
	c.emit(call.RecordRejected{User: e.User, Group: c.distress.group, Cause: e.Cause})
	switch l := c.legs[e.Leg].(type) {
	case *participant:
		if l.joined() {
			l.raiseInCall(e.Request)
		} else {
			c.raiseWithoutCall(e.User, c.distress.group, e.Request)
		}
	case clientLeg, nil:
		c.raiseWithoutCall(e.User, c.distress.group, e.Request)
	}
}

// groupNamedBy returns the group of this system that a request names in any of the usual places, or "".
func (c *Calls) groupNamedBy(user string, req *model.Message) string {
	for _, id := range append([]string{req.Group, req.Body.GetInfo().GetRequestUri()}, req.Body.GetRecipients().GetUris()...) {
		if c.configFor(user, id) != nil {
			return id
		}
	}
	return ""
}

// groupOf returns the group that a request of a bridge's client is about, or "".
func (b *bridge) groupOf(req *model.Message) string {
	return cmp.Or(b.calls.groupNamedBy(b.User, req), b.Call.GetAbout().GetCallingGroup())
}

// onlyRaising returns a request that asks for the highest distress that req names, and cancels nothing.
func onlyRaising(req *model.Message) *model.Message {
	asked := req.Body.Info
	info := indicate(&model.Info{ClientId: asked.ClientId}, levelOf(asked), model.True)
	if asked.Alert == model.True {
		info.Alert = model.True
	}
	return &model.Message{Body: &model.Body{Info: info, Others: locationIn(req)}}
}

func (p *participant) raiseInCall(req *model.Message) (raised bool) {
	if !req.RaisesDistress() {
		return false
	}
	d := p.session.kind.decide(p, onlyRaising(req))
	if d.raised {
		p.addMediaLeg(false)
		p.requestReconcile()
	}
	return d.raised || d.status == 0 && d.followUp == nil && p.session.Group != ""
}

// raiseWithoutCall reports whether it has raised anything here.
func (c *Calls) raiseWithoutCall(user, group string, req *model.Message) (raised bool) {
	if !req.RaisesDistress() || c.isBarred(user) {
		return false
	}
	isForAdHoc := model.IsAdHocGroup(group) || group == "" && (req.Body.Info.IsAdHoc() || model.IsAdHocGroup(req.Body.Info.RequestUri))
	if isForAdHoc && !c.config(group).HasMember(user) {
		return c.raiseAdHoc(user, req)
	}
	if group == "" {
		return c.tellCallees(user, req)
	}
	if _, refused := refuseGroup(c.config(group), user); refused {
		return false
	}
	if sentHere := req.Flow.GetInner() && req.Group == group; !sentHere && !c.env.Holds(group) {
		c.raiseInOtherShard(slotOfRequest(req), user, group, onlyRaising(req))
		return false
	}
	return c.group(group).raiseWithoutCall(c.priorityRequestOf(onlyRaising(req), user, firstInvite))
}

func (g *group) raiseWithoutCall(p priorityRequest) (raised bool) {
	before := g.ackedConditionOf(p.user)
	g.decide(p)
	m := g.members[p.user]
	if m.level() == model.Normal && !m.alerting() {
		return false
	}
	m.conditionOvertaken(before) // No 200 tells the user of the condition that it has raised.
	if s := g.session; s != nil && s.caller != nil && g.Condition.Level != model.Normal {
		s.connectCaller() // It would otherwise learn nothing until somebody answers.
	}
	if !g.affiliated(p.user) {
		g.affiliate(p.user)
	}
	return true
}

// raiseInOtherShard sends the group's shard an INVITE with no SDP. That shard refuses it and raises
// what it asks, so nothing here needs its answer, and the dialog machine repeats it through any takeover.
func (c *Calls) raiseInOtherShard(slot uint32, user, group string, req *model.Message) {
	req.Body.Info.CallingUser, req.Body.Info.RequestUri = user, group
	c.emit(call.Invite{
		Leg: c.env.NewID(slot), User: user, Content: &model.Content{Body: req.Body},
		Inner: true, Contact: c.env.System().ServiceIdentity, Slot: c.env.Slot(group),
	})
}

// tellCallees sends a MESSAGE to those whom an emergency private call was for.
func (c *Calls) tellCallees(user string, req *model.Message) (told bool) {
	role := c.env.Role(user)
	if req.Body.Info.Emergency != model.True || !role.Allows(model.EmergencyPrivateCall) {
		return false
	}
	var callees []string
	asked := &model.Message{User: user, Position: req.Position, Body: req.Body}
	for _, listed := range req.Body.Recipients.GetUris() {
		if req.Body.Info.CallToAlias == model.True && role.Allows(model.AliasCall) {
			holders, _ := c.holdersOf(listed, asked, req.Body.Info)
			callees = append(callees, holders...)
			break
		}
		callees = append(callees, listed)
	}
	for _, callee := range callees {
		if _, refused := c.refuseCallee(asked, callee); refused || c.isPartner(callee) {
			continue
		}
		info := &model.Info{RequestUri: callee, CallingUser: user, Emergency: model.True}
		content := &model.Content{Body: &model.Body{Info: info, Others: locationIn(req)}}
		c.emit(call.SendMessage{Leg: c.env.NewID(slotOfRequest(req)), User: callee, Content: content})
		told = true
	}
	return told
}

// slotOfRequest returns the slot that a request came to, which is one of this shard's. The answers to a new leg in it come back here.
func slotOfRequest(req *model.Message) uint32 {
	if req.Leg != 0 {
		return model.SlotOf(req.Leg)
	}
	return req.Slot
}

package fsm

import (
	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

// A former call is one of the replicated shard's, as an isolated shard knows it. A majority elsewhere may own its dialogs,
// so the isolated shard never writes to them. It only invites their users to calls of its own.

type formerCall struct {
	*model.Session
	users []string
}

func (i *isolation) noteFormerCalls(replicated *journal.Records) {
	i.former, i.ungathered = map[uint64]*formerCall{}, map[string]*formerCall{}
	bySession := map[uint64]*formerCall{}
	for _, s := range replicated.Sessions {
		bySession[s.Id] = &formerCall{Session: s}
		if s.Group != "" {
			i.ungathered[s.Group] = bySession[s.Id]
		}
	}
	for _, p := range replicated.Participants {
		if former := bySession[p.Session]; former != nil && p.State == model.Participant_JOINED {
			i.former[p.Id] = former
			former.users = append(former.users, p.User)
		}
	}
}

// gatherFormerParticipants is for a group's new call. In isolation, those who are still in its former call would not hear this one.
func (g *group) gatherFormerParticipants() {
	i := g.calls.isolation
	if i == nil {
		return
	}
	g.Evacuated = false
	g.calls.journal.Put(g.GroupState)
	if former := i.ungathered[g.Id]; former != nil {
		delete(i.ungathered, g.Id)
		g.gather(former.users)
	}
}

// RaiseInFormerCall takes a user's request for distress in a dialog of the replicated shard's. It returns
// what to say in the refusal. A group's emergency or imminent peril brings its members into an isolated call.
func (c *Calls) RaiseInFormerCall(user string, req *model.Message, now int64) ([]call.Effect, *model.Content) {
	const cause = "the cluster has no quorum, so this call cannot be changed"
	c.now = now
	former, group := c.isolation.former[req.Leg], c.groupNamedBy(user, req)
	if former != nil {
		group = former.Group
	}
	var raised bool
	if former != nil && group == "" {
		raised = c.raiseInFormerPrivateCall(former, user, req)
	} else {
		raised = c.raiseWithoutCall(user, group, req)
	}
	if !raised {
		c.emit(call.RecordRejected{User: user, Group: group, Cause: "480 " + cause})
		return c.drain(), &model.Content{Warnings: warnings(cause)}
	}
	if g := c.groups[group]; g != nil && g.members[user].level() != model.Normal {
		g.callAfterRaise(former, user, req)
	}
	return c.drain(), &model.Content{Warnings: warnings(cause, raisedAnyway)}
}

// callAfterRaise takes the new call's audio from the former call or, if this node has no record of that, from the request.
func (g *group) callAfterRaise(former *formerCall, user string, req *model.Message) {
	earlier := &model.Session{Caller: user}
	if former != nil {
		earlier.Audio = former.Audio
	} else if req.Body.Media != nil {
		earlier.Audio, _, _ = g.takeFirstOffer(g.config(), req) // With no audio, the members get a MESSAGE.
	}
	if earlier.Audio != nil && len(g.calls.legsIn(g.session, user)) == 0 {
		g.continueCall(earlier, []string{user})
	}
}

// raiseInFormerPrivateCall tells the other party by a MESSAGE. The call itself learns of the emergency in the merge.
func (c *Calls) raiseInFormerPrivateCall(former *formerCall, user string, req *model.Message) (raised bool) {
	others := collections.Without(append([]string{}, former.users...), user)
	role := c.env.Role(user)
	if len(others) == 0 || c.isBarred(user) || req.Body.Info.Emergency != model.True || !role.Allows(model.EmergencyPrivateCall) {
		return false
	}
	if c.isolation.emergencies[former.Id] != nil {
		return true
	}
	e := &model.FormerCallEmergency{
		Session: former.Id, User: user, With: others[0], Version: former.Condition.Version, Since: c.now,
		Alert: req.Body.Info.Alert == model.True && role.Allows(model.EmergencyAlert),
	}
	c.isolation.emergencies[e.Session] = e
	c.journal.Put(e)
	c.audit(&model.AuditEvent{Kind: model.AuditEvent_EMERGENCY_RAISED, User: user, Session: e.Session})
	if e.Alert {
		c.audit(&model.AuditEvent{Kind: model.AuditEvent_ALERT_RAISED, User: user, Session: e.Session})
	}
	c.tellOfFormerCall(e, e.With, model.True, locationIn(req))
	return true
}

func (c *Calls) tellOfFormerCall(e *model.FormerCallEmergency, user string, emergency model.Indication, location []*model.Part) {
	if c.env.User(user) == nil {
		return
	}
	info := &model.Info{RequestUri: user, CallingUser: e.User, Emergency: emergency}
	content := &model.Content{Body: &model.Body{Info: info, Others: location}}
	c.emit(call.SendMessage{Leg: c.env.NewID(model.SlotOf(e.Session)), User: user, Content: content})
}

// cancelInFormerCall is an operator's cancellation that names a former call. It reports whether there was an emergency.
func (c *Calls) cancelInFormerCall(session uint64) bool {
	for _, former := range c.isolation.former {
		if g := c.groups[former.Group]; former.Id == session && g != nil {
			return g.cancelByOperator()
		}
	}
	e := c.isolation.emergencies[session]
	if e == nil {
		return false
	}
	delete(c.isolation.emergencies, session)
	c.journal.Delete(e)
	c.audit(&model.AuditEvent{Kind: model.AuditEvent_EMERGENCY_CANCELLED, Others: []string{e.User, e.With}, Session: session})
	c.tellOfFormerCall(e, e.User, model.False, nil)
	c.tellOfFormerCall(e, e.With, model.False, nil)
	return true
}

func (c *Calls) formerCallEmergencies() (reports []*model.EmergencyReport) {
	if c.isolation == nil {
		return nil
	}
	for _, e := range collections.Sorted(c.isolation.emergencies) {
		// The MESSAGE's answer is not kept, so the other party never counts as reached.
		r := &model.EmergencyReport{
			Session: e.Session, Level: model.Emergency, By: e.User, Since: e.Since, Users: []string{e.User}, Unreached: []string{e.With},
		}
		if e.Alert {
			r.Alerts = r.Users
		}
		reports = append(reports, formerCallDistress(e).describe(r))
	}
	return reports
}

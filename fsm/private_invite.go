package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

// Who may make a private or first-to-answer call, and whom it rings (TS 24.379 11.1.1.3.1.1, 11.1.1.4).

// callUsers handles the INVITE. private_ringing.go takes the call on from there.
// holders is nil until a partner has said who holds the alias that is called.
func (c *Calls) callUsers(leg uint64, req *model.Message, holders *model.Presence) {
	info := cmp.Or(req.Body.Info, &model.Info{})
	kind := cmp.Or(info.SessionType, model.Private)
	if r, refused := c.refuseCaller(req, info, kind); refused {
		c.refuseButRaise(leg, r, req.User, "", req)
		return
	}
	called := req.Body.Recipients.Uris[0]
	if info.CallToAlias == model.True && c.isPartner(called) && !c.isPartner(req.User) && holders == nil {
		c.resolvePartnerAlias(leg, req, called)
		return
	}
	callees, r := c.calleesOf(req, info, kind, holders)
	inEmergency := len(callees) == 1 && c.inPrivateEmergency(req.User, callees[0])
	switch asks := info.Emergency == model.True; {
	case len(callees) == 0:
		c.refuse(leg, r)
		return
	case asks && !c.env.Role(req.User).Allows(model.EmergencyPrivateCall):
		c.refuse(leg, refusePrivateEmergency(info))
		return
	case !asks && !inEmergency && req.GetPriority() == model.Emergency:
		c.refuse(leg, falsePriority)
		return
	case kind == model.Private && info.CallToAlias == model.True:
		c.redirect(leg, req, callees[0])
		return
	}

	media, err := c.mediaRules("").Start(req.Body.Media, req.Flow)
	if err != nil {
		c.refuseButRaise(leg, notAcceptable(err), req.User, "", req)
		return
	}
	s := c.startSession(&model.Session{
		Type: kind, Caller: req.User, CallingAlias: c.callingAlias(req), CalledAlias: c.calledAlias(req, callees[0]),
		Audio: negotiate.Template(media.Audio), Duplex: media.Floor == nil, Relayed: c.isPartner(req.User),
		Queueing: true, MaxTalkTime: c.env.System().PrivateMaxTalkTime,
		Condition: &model.Condition{}, Commencement: max(req.Commencement, model.Commencement_MANUAL),
		Parties: c.partiesOfPrivateCall(req, callees),
	}, req.Slot)
	s.called = req.Target()
	if kind == model.FirstToAnswer {
		s.Commencement = model.Commencement_FORCED_MANUAL
	}
	s.audit(model.AuditEvent_CALL_STARTED, req.User, callees...)
	var followUp *model.Info
	if info.Emergency == model.True || req.GetPriority() == model.Emergency {
		followUp = s.beginPrivateEmergency(req.User, info)
	}
	if s.Condition.Level == model.Emergency && kind == model.Private { // A first-to-answer call has no callee yet.
		c.enterPrivateEmergency(req.User, callees[0])
	}
	caller := s.admit(leg, req, media)
	caller.Originator, caller.FollowUp = true, followUp
	c.emit(call.Progress{Leg: leg, Status: 100})
	if c.dialsOut(req) {
		s.dial(called, caller.RingDeadline)
		return
	}
	for _, callee := range callees {
		for _, device := range c.env.User(callee).PrivateCallDevices(c.env.Devices(callee)) {
			s.invite(&model.Participant{User: callee, Contact: device.Contact, RingDeadline: caller.RingDeadline})
		}
	}
}

// refuseCaller holds the checks of the caller's participating function (TS 24.379 11.1.1.3.1.1).
func (c *Calls) refuseCaller(req *model.Message, info *model.Info, kind string) (refusal, bool) {
	role, listed, firstToAnswer := c.env.Role(req.User), req.Body.Recipients.GetUris(), kind == model.FirstToAnswer
	switch toAlias := info.CallToAlias == model.True; {
	case kind != model.Private && !firstToAnswer:
		return noSuchFunction, true
	case c.dialsOut(req):
		return c.refuseDialling(req)
	case telephoneOf(req) != nil:
		return refusal{}, false
	case firstToAnswer && !role.Allows(model.FirstToAnswerCall):
		return noFirstToAnswer, true
	case !firstToAnswer && !role.Allows(model.PrivateCall):
		return noPrivateCalls, true
	case len(listed) == 0, len(listed) > 1 && (toAlias || !firstToAnswer):
		return undeterminedCalledUser, true
	case !firstToAnswer && !c.isPartner(req.User) && !role.Allows(commencements[req.Commencement].right):
		return commencements[req.Commencement].refusal, true
	case toAlias:
		return notAuthorised, !role.Allows(model.AliasCall)
	case firstToAnswer:
		return noneMayBeCalled, !slices.ContainsFunc(listed, func(callee string) bool { return c.mayReach(req, callee) })
	}
	return calleeNotAllowed, !c.mayReach(req, listed[0])
}

func (c *Calls) mayReach(req *model.Message, callee string) bool {
	if c.isPartner(callee) && (c.isPartner(req.User) || !c.mayCallPartners(req.User)) {
		return false
	}
	return c.callersView(req).MayCall(callee)
}

// calleesOf returns the users whom the call may reach, or else why there are none.
func (c *Calls) calleesOf(req *model.Message, info *model.Info, kind string, holders *model.Presence) ([]string, refusal) {
	listed := req.Body.Recipients.GetUris()
	switch {
	case holders != nil:
		return c.partnerHolders(listed[0], req, holders)
	case info.CallToAlias == model.True:
		return c.holdersOf(listed[0], req, info)
	case c.dialsOut(req):
		return listed, refusal{}
	case kind == model.Private:
		if r, refused := c.refuseCallee(req, listed[0]); refused {
			return nil, r
		}
		return listed, refusal{}
	}

	var callees []string
	nobody := noneMayBeCalled
	for _, callee := range slices.Compact(slices.Sorted(slices.Values(listed))) {
		if r, refused := c.refuseCallee(req, callee); !refused && callee != req.User {
			callees = append(callees, callee)
		} else if r == notRegistered {
			nobody = unavailable
		}
	}
	return callees, nobody
}

var commencements = map[model.Commencement]struct {
	right   model.Right
	refusal refusal
}{
	model.Commencement_UNSTATED:  {model.ManualCommencement, noManual},
	model.Commencement_MANUAL:    {model.ManualCommencement, noManual},
	model.Commencement_AUTOMATIC: {model.AutomaticCommencement, noAutomatic},
	model.Commencement_FORCED:    {model.ForceAutoAnswer, noForcedAnswer},
}

func (c *Calls) refuseCallee(req *model.Message, id string) (refusal, bool) {
	view := c.callersView(req)
	switch callee := view.User(id); {
	case !c.mayReach(req, id):
		return calleeNotAllowed, true
	case c.isPartner(id): // Its own system authorises it.
	case callee == nil && c.env.Alias(id).In(view) != nil:
		return aliasAsUser, true
	case callee == nil:
		return unknownUser(view), true
	case callee.Disabled || !c.env.Role(id).Allows(model.ReceivePrivateCall):
		return calleeNotAuthorised, true
	case !c.env.Reachable(id):
		return notRegistered, true
	}
	return refusal{}, false
}

// holdersOf returns the suitable users of an alias, the most suitable first (TS 24.379 11.1.1.4.2).
func (c *Calls) holdersOf(id string, req *model.Message, info *model.Info) (users []string, _ refusal) {
	view := c.callersView(req)
	a := c.env.Alias(id).In(view)
	switch {
	case a != nil && !a.MayBeCalledBy(c.env, req.User):
		return nil, notAuthorised.because("the user is not among the alias's callers")
	case a == nil:
		return nil, undeterminedCalledUser.because(view.OrHidden("there is no such alias"))
	}
	suitable := a.Resolve(c.env, alias.Call{
		Caller: req.User, At: req.Position, ActivatedOnly: info.ActivatedAliasOnly == model.True, InDistress: c.asksPrivateEmergency(req),
	}).Suitable
	for _, candidate := range suitable[:min(len(suitable), alias.MaxCallees)] {
		users = append(users, candidate.User)
	}
	return users, undeterminedCalledUser.because("nobody can take a call to the alias from there")
}

// redirect makes no call: the client must know the callee's MCPTT ID, to choose its keys, and calls again.
func (c *Calls) redirect(leg uint64, req *model.Message, callee string) {
	c.emit(call.Refuse{Leg: leg, Status: 300, Content: &model.Content{
		Session: model.Redirection(c.env.NewID(req.Slot)),
		Body:    &model.Body{Info: &model.Info{RequestUri: callee}},
	}})
}

// callingAlias returns the alias that a user calls under, if it holds that alias.
func (c *Calls) callingAlias(req *model.Message) string {
	if claimed, partner := req.Body.Info.GetCallingAlias(), c.env.Partner(req.User); partner != nil && partner == c.env.Partner(claimed) {
		return claimed
	}
	return model.FindActiveAlias(c.env.Holdings(req.User), req.Body.Info.GetCallingAlias()).GetAlias()
}

// calledAlias returns the alias that was called, now or before a 300, if the callee can stand for it.
func (c *Calls) calledAlias(req *model.Message, callee string) string {
	info := req.Body.Info
	if info.GetCallToAlias() == model.True {
		return req.Body.Recipients.Uris[0]
	}
	if partner := c.env.Partner(callee); partner != nil && partner == c.env.Partner(info.GetCalledAlias()) {
		return info.CalledAlias // The partner checks it.
	}
	if a := c.env.Alias(info.GetCalledAlias()).In(c.callersView(req)); a != nil && a.Includes(callee) {
		return a.Id
	}
	return ""
}

package fsm

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// privateCall handles the INVITE of a private call (TS 24.379 11.1.1.3.1.1, 11.1.1.4.2).
func (c *Calls) privateCall(leg uint64, req *model.Message) {
	if r, refused := c.refusePrivate(req); refused {
		c.refuse(leg, r)
		return
	}
	media := c.acceptable(req.Body.Media)
	s := c.startSession(&model.Session{
		Type: model.Private, Caller: req.User, Audio: template(media.Audio), Duplex: media.Floor == nil, Queueing: true,
		MaxTalkTime: c.env.System().PrivateMaxTalkTime, Condition: &model.Condition{},
		Commencement: max(req.Commencement, model.Commencement_MANUAL),
	}, req.Slot)
	if req.Body.Info.GetEmergency() == model.True {
		s.Condition = succeed(s.Condition, model.Emergency, req.User, 1)
	}
	caller := c.admit(s, leg, req, media)
	c.emit(call.Progress{Leg: leg, Status: 100})
	c.invite(s, req.Body.Recipients.Uris[0], caller.RingDeadline)
}

func (c *Calls) refusePrivate(req *model.Message) (refusal, bool) {
	role, info, callees := c.env.Role(req.User), req.Body.Info, req.Body.Recipients.GetUris()
	switch kind := info.GetSessionType(); {
	case kind != "" && kind != model.Private:
		return noSuchFunction, true
	case !role.Allows(model.PrivateCall):
		return noPrivateCalls, true
	case len(callees) != 1:
		return undeterminedCalledUser, true
	case req.Commencement == model.Commencement_AUTOMATIC && !role.Allows(model.AutomaticCommencement):
		return noAutomatic, true
	case req.Commencement <= model.Commencement_MANUAL && !role.Allows(model.ManualCommencement):
		return noManual, true
	case req.Commencement == model.Commencement_FORCED && !role.Allows(model.ForceAutoAnswer):
		return noForcedAnswer, true
	}
	callee, allowed := c.env.User(callees[0]), c.env.User(req.User).GetMayCall()
	switch emergency := info.GetEmergency() == model.True; {
	case len(allowed) > 0 && !slices.Contains(allowed, callees[0]):
		return calleeNotAllowed, true
	case callee == nil:
		return notFound, true
	case callee.Disabled || !c.env.Role(callee.Id).Allows(model.ReceivePrivateCall):
		return calleeNotAuthorised, true
	case !c.env.Reachable(callee.Id):
		return unavailable, true // The standard's 404 would not tell this from an unknown user.
	case emergency && !role.Allows(model.EmergencyPrivateCall):
		return refusePrivateEmergency(info), true
	case !emergency && req.GetPriority() == model.Emergency:
		return forbidden, true
	}
	return refusal{}, false
}

func refusePrivateEmergency(asked *model.Info) refusal {
	info := &model.Info{Emergency: model.False}
	if asked.Alert == model.True {
		info.Alert = model.False
	}
	return refusal{status: 403, info: info}
}

// calleeAnswered connects the call on the codec that the callee chose.
func (c *Calls) calleeAnswered(callee *participant, res *model.Message) {
	s, caller := callee.session, callee.other()
	answer := narrow(res.Body.GetMedia(), 1, func(f *model.Format) bool {
		return slices.ContainsFunc(s.Audio.Formats, func(offered *model.Format) bool { return sameCodec(f, offered) })
	})
	if answer == nil || secure(answer.Audio) != secure(s.Audio) {
		c.abort(s, noCodec)
		return
	}
	callee.Media, callee.Instance = answer, res.Instance
	caller.Media = narrow(caller.Media, 1, func(f *model.Format) bool { return sameCodec(f, answer.Audio.Formats[0]) })
	s.Audio, s.Duplex = template(answer.Audio), s.Duplex || answer.Floor == nil
	if parameter(caller.Media.Audio.Formats[0], "mode-set") != "" {
		s.Audio = template(caller.Media.Audio)
	}
	c.journal.Put(s.Session)

	// Whoever talks first is seated first, so that the other hears Floor Taken and no Floor Idle.
	first, second, floor := caller, callee, notRequested
	if !c.env.System().CalleeTalksFirst {
		floor = c.claim(caller, true)
	} else if !s.Duplex && caller.Media.Floor.ImplicitRequest {
		c.claimFor(callee)
		first, second = callee, caller
	}
	c.accept(caller, ruling{}, floor)
	c.join(first)
	c.join(second)
}

// calleeFailed passes the callee's own answer on, and adds no reason of ours.
func (c *Calls) calleeFailed(callee *participant, res *model.Message) {
	s, caller := callee.session, callee.other()
	c.emit(call.Refuse{Leg: caller.Id, Status: res.Status, Reason: res.Reason, Content: forwarded(s, res)})
	c.remove(callee)
	c.leave(caller)
}

func forwarded(s *session, res *model.Message) *model.Content {
	return &model.Content{Session: s.Id, Verbatim: res.Verbatim, Warnings: res.Warnings}
}

// rulePrivate raises or cancels the emergency of a running private call (TS 24.379 11.1.1.4.3, 11.1.1.4.4).
func (c *Calls) rulePrivate(p *participant, info *model.Info) ruling {
	s, role := p.session, c.env.Role(p.User)
	level := model.Normal
	switch standing := s.Condition.Level == model.Emergency; {
	case info.GetEmergency() == model.True && !standing && !role.Allows(model.EmergencyPrivateCall):
		return ruling{refusal: refusePrivateEmergency(info)}
	case info.GetEmergency() == model.True && !standing:
		level = model.Emergency
	case info.GetEmergency() == model.False && standing && !role.Allows(model.CancelPrivateEmergency):
		return ruling{refusal: refusal{status: 403, info: &model.Info{Emergency: model.True}}}
	case info.GetEmergency() == model.False && standing:
	default:
		return ruling{}
	}
	s.Condition = succeed(s.Condition, level, p.User, s.Condition.Version+1)
	c.journal.Put(s.Session)
	c.seat(p.other(), false)
	c.review(p.other())
	return ruling{changed: true, raised: level == model.Emergency}
}

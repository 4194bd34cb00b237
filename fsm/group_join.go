package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Starting and joining chat and prearranged group calls (TS 24.379 10.1).

// rejoin handles an INVITE to a session identity (TS 24.379 10.1.1.4.5.1).
func (c *Calls) rejoin(leg uint64, req *model.Message) {
	switch s := c.sessions[req.Session]; {
	case s == nil || c.configFor(req.User, s.Group) == nil:
		c.refuseButRaise(leg, callEnded, req.User, c.groupNamedBy(req.User, req), req)
	case contradicts(req.Body.GetInfo()):
		c.refuseButRaise(leg, invalidCombination, req.User, s.Group, req)
	default:
		c.callGroup(leg, req, s.Group)
	}
}

// callGroup starts or joins a group's call (TS 24.379 10.1.1.4.2, 10.1.2.4.1.1).
func (c *Calls) callGroup(leg uint64, req *model.Message, id string) {
	config := c.configFor(req.User, id)
	if r, refused := c.refuseGroupCall(config, req); refused {
		c.refuseButRaise(leg, r, req.User, id, req)
		return
	}
	g := c.group(id)
	audio, media, err := g.takeOffer(config, req)
	if err != nil && g.locksOutEmergency(config, req) {
		g.session.end(nil) // The emergency invites its members to the new call.
		audio, media, err = g.takeOffer(config, req)
	}
	if err != nil {
		c.refuseButRaise(leg, notAcceptable(err), req.User, id, req)
		return
	}
	decided := g.decide(c.priorityRequestOf(req, req.User, firstInvite))
	if decided.status != 0 {
		c.refuse(leg, decided.refusal)
		return
	}

	starts := g.session == nil
	decided.joins = !starts && config.Prearranged && req.Session == 0
	if starts {
		g.startSession(config, req, audio)
	}
	if starts && decided.raised && !decided.changed {
		g.inviteThoseOnlyTold()
	}
	s, waiting := g.session, g.session.caller
	if waiting != nil {
		s.connectCaller() // One who joins has answered, in effect.
	}
	p := s.admit(leg, req, media)
	g.memberJoined(p, config)
	p.replaceOlderLegs()

	// An emergency is answered at once: its caller must not wait for a member to pick up.
	if starts && config.Prearranged && !decided.raised {
		p.FollowUp = decided.followUp
		c.emit(call.Progress{Leg: leg, Status: 100})
		return
	}
	floor := notRequested
	if starts || decided.raised {
		floor = p.takeImplicitRequest(decided.preempts(s) || starts && !p.ListenOnly)
	}
	p.accept(decided, floor)
	p.join()
}

// takeOffer returns the audio of the group's call, which the INVITE may be about to start, and the offer as that call can use it.
func (g *group) takeOffer(config *model.Group, req *model.Message) (*model.Audio, *model.Media, error) {
	if s := g.session; s != nil {
		media, err := s.mediaRules().Join(s.Audio, req.Body.Media, nil, req.Flow)
		return s.Audio, media, err
	}
	return g.takeFirstOffer(config, req)
}

func (g *group) takeFirstOffer(config *model.Group, req *model.Message) (*model.Audio, *model.Media, error) {
	rules := g.calls.mediaRules(g.Id)
	offer, err := rules.Start(req.Body.Media, req.Flow)
	if err != nil {
		return nil, nil, err
	}
	codec := config.Codec
	if codec == "" { // A temporary group takes that of its first caller.
		codec = offer.Audio.Formats[0].Name
	}
	audio, err := rules.GroupTemplate(codec, offer.Audio)
	if err != nil {
		return nil, nil, err
	}
	media, err := rules.Narrow(audio, offer)
	return audio, media, err
}

// locksOutEmergency is for an INVITE whose offer does not suit the running call. Voice that is encrypted from end to end cannot be
// converted, so the first caller has decided for all. That gives way to an emergency which could have started a call itself.
func (g *group) locksOutEmergency(config *model.Group, req *model.Message) bool {
	raises := req.Body.Info.GetEmergency() == model.True && g.calls.raisesCondition(config, req)
	if g.session == nil || !raises || g.Condition.Level == model.Emergency {
		return false
	}
	audio, _, err := g.takeFirstOffer(config, req)
	return err == nil && (audio.EndToEnd() || g.session.Audio.EndToEnd())
}

// refuseGroupCall returns why an INVITE is refused, whatever its offer.
func (c *Calls) refuseGroupCall(config *model.Group, req *model.Message) (refusal, bool) {
	if r, refused := refuseGroup(config, req.User); refused && (r != notAMember || telephoneOf(req) == nil) {
		return r, true
	}
	if r, refused := c.refuseForRegroup(config, req); refused {
		return r, true
	}
	info, s := req.Body.Info, c.group(config.Id).session
	inEmergency := info.GetEmergency() == model.True && c.mayRaise(config, req.User, model.Emergency)
	affiliates := req.Plain || c.raisesCondition(config, req) // A priority call affiliates its caller (TS 24.379 9.1).
	hasOwnType := config.Regroup == nil                       // A radio may take a regroup to be of the type of its own group.
	switch {
	case hasOwnType && config.Prearranged && info.GetSessionType() == model.Chat:
		return isPrearranged, true
	case hasOwnType && !config.Prearranged && info.GetSessionType() == model.Prearranged:
		return isChat, true
	case config.Prearranged && !affiliates && !config.Affiliates(req.User, c.env.Affiliation(req.User)):
		return notAffiliated, true
	case c.exceedsGroupCalls(config, req):
		return tooManyGroupCalls, true
	case !affiliates && c.exceedsAffiliations(config, req.User):
		return tooManyAffiliations, true
	case s != nil && s.joined >= int(config.MaxParticipants) && !inEmergency && !s.replaces(req):
		return tooManyParticipants, true
	case s == nil && info.GetBroadcast() == model.True && !c.env.Role(req.User).Allows(model.BroadcastCall):
		return notAuthorised, true
	}
	return refusal{}, false
}

// exceedsAffiliations reports whether joining a group would affiliate a user to more than N2 of them (TS 24.379 9.2.2.2.12).
func (c *Calls) exceedsAffiliations(config *model.Group, user string) bool {
	limit, chosen := int(c.env.System().MaxAffiliations), c.env.Affiliation(user)
	if limit == 0 || config.Affiliates(user, chosen) || c.isPartner(user) { // A partner's user has the limit of its own system.
		return false
	}
	count := 0
	for _, id := range chosen.GetGroups() {
		if c.config(id).HasMember(user) || c.isPartner(id) { // Else it has been taken out of that group since.
			count++
		}
	}
	return count >= limit
}

// raisesCondition reports whether a request asks for an emergency or imminent peril that its sender may raise in the group.
func (c *Calls) raisesCondition(config *model.Group, req *model.Message) bool {
	info := req.Body.GetInfo()
	return info != nil && levelOf(info) != model.Normal && config.HasMember(req.User) && c.mayRaise(config, req.User, levelOf(info))
}

func (g *group) startSession(config *model.Group, req *model.Message, audio *model.Audio) {
	c := g.calls
	record := &model.Session{
		Type: groupType(config), Group: g.Id, Caller: req.User, CallingAlias: c.callingAlias(req),
		Broadcast: req.Body.Info.GetBroadcast() == model.True,
		Audio:     audio, Queueing: config.Queueing, MaxTalkTime: config.MaxTalkTime,
		Commencement: model.Commencement_AUTOMATIC,
	}
	if config.Prearranged {
		record.HangTime = config.HangTime
	}
	s := c.startSession(record, c.env.Slot(g.Id))
	s.audit(model.AuditEvent_CALL_STARTED, req.User)
	g.gatherFormerParticipants()
	g.reconcileMembersLater()
}

func groupType(config *model.Group) string {
	if model.IsAdHocGroup(config.Id) {
		return model.AdHoc
	}
	if config.Prearranged {
		return model.Prearranged
	}
	return model.Chat
}

// connectCaller answers the waiting caller of a prearranged call.
func (s *session) connectCaller() {
	p := s.caller
	floor := p.takeImplicitRequest(!p.ListenOnly && s.condition().Level == model.Normal)
	p.accept(decision{followUp: p.FollowUp}, floor)
	p.join()
}

// refuseCallerIfAlone refuses a waiting caller once there is nobody left who could answer.
func (g *group) refuseCallerIfAlone() {
	if s := g.session; s != nil && s.caller != nil && len(s.participants) == 1 && len(g.pending) == 0 {
		s.abort(unavailable.because("no other member of the group could be reached"))
	}
}

// sameDevice finds the old leg of a radio that lost its call and comes back, so that it is not sent the voice twice.
func sameDevice(p *participant, instance string) bool {
	return instance != "" && p.Instance == instance
}

func (s *session) replaces(req *model.Message) bool {
	for _, p := range s.calls.legsIn(s, req.User) {
		if sameDevice(p, req.Instance) {
			return true
		}
	}
	return false
}

func (p *participant) replaceOlderLegs() {
	for _, older := range p.calls.legsIn(p.session, p.User) {
		if older != p && (older.State == model.Participant_INVITED || sameDevice(older, p.Instance)) {
			p.calls.emit(call.Release{Leg: older.Id})
			older.remove()
		}
	}
}

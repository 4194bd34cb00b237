package fsm

import (
	"cmp"
	"strings"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Chat and prearranged group calls (TS 24.379 10.1).

// group is a group's state in this shard, which outlives its calls.
type group struct {
	*model.GroupState
	session *session
	members map[string]*member
	updates []*member // Those whose distress has ever changed, in the order of their versions.
	alerts  int
	pending map[string]bool // The users who wait in the backlog of reviews.
}

func (c *Calls) group(id string) *group {
	g := c.groups[id]
	if g == nil {
		g = &group{
			GroupState: &model.GroupState{Id: id, Condition: &model.Condition{}},
			members:    map[string]*member{}, pending: map[string]bool{},
		}
		c.groups[id] = g
	}
	return g
}

// refuseGroup holds the checks that every request to a group starts with (TS 24.379 6.3.5.2).
func refuseGroup(config *model.Group, user string) (refusal, bool) {
	switch {
	case config == nil:
		return noSuchGroup, true
	case config.Disabled:
		return groupDisabled, true
	case !config.HasMember(user):
		return notAMember, true
	}
	return refusal{}, false
}

// rejoin handles an INVITE to a session identity (TS 24.379 10.1.1.4.5.1).
func (c *Calls) rejoin(leg uint64, req *model.Message) {
	switch s := c.sessions[req.Session]; {
	case s == nil || s.group == nil:
		c.refuse(leg, notFound)
	case contradicts(req.Body.GetInfo()):
		c.refuse(leg, invalidCombination)
	default:
		c.groupCall(leg, req, s.Group)
	}
}

// groupCall starts or joins a group's call (TS 24.379 10.1.1.4.2, 10.1.2.4.1.1).
func (c *Calls) groupCall(leg uint64, req *model.Message, id string) {
	config := c.env.Group(id)
	media, r := c.checkGroupCall(config, req)
	if media == nil {
		c.refuse(leg, r)
		return
	}
	g := c.group(id)
	decided := c.decide(g, c.priorityRequestOf(req, req.User, firstInvite))
	if decided.status != 0 {
		c.refuse(leg, decided.refusal)
		return
	}

	starts := g.session == nil
	if starts {
		c.startGroupSession(g, config, req, media)
	}
	s, waiting := g.session, g.session.caller
	if waiting != nil {
		c.connectCaller(s) // One who joins has answered, in effect.
	}
	p := c.admit(s, leg, req, media)
	c.memberJoined(p, config)
	c.replaceOlderLegs(p)

	// An emergency is answered at once: its caller must not wait for a member to pick up.
	if starts && config.Prearranged && !decided.raised {
		p.FollowUp = decided.followUp
		c.emit(call.Progress{Leg: leg, Status: 100})
		return
	}
	floor := notRequested
	if starts || decided.raised {
		floor = c.takeImplicitRequest(p, decided.preempts(s) || starts && !p.ListenOnly)
	}
	c.accept(p, decided, floor)
	c.join(p)
}

// checkGroupCall returns the offer as the call can use it, or else why the INVITE is refused.
func (c *Calls) checkGroupCall(config *model.Group, req *model.Message) (*model.Media, refusal) {
	if r, refused := refuseGroup(config, req.User); refused {
		return nil, r
	}
	info, s := req.Body.Info, c.group(config.Id).session
	var media *model.Media
	if s != nil {
		media = s.fit(req.Body.Media)
	} else {
		media = filterCodecs(req.Body.Media, 1, func(f *model.Format) bool { return strings.EqualFold(f.Name, config.Codec) })
	}
	inEmergency := info.GetEmergency() == model.True && c.mayRaise(config, req.User, model.Emergency)
	switch {
	case config.Prearranged && info.GetSessionType() == model.Chat:
		return nil, isPrearranged
	case !config.Prearranged && info.GetSessionType() == model.Prearranged:
		return nil, isChat
	case config.Prearranged && !req.Plain && !config.Affiliates(req.User, c.env.Affiliation(req.User)):
		return nil, notAffiliated
	case s != nil && s.joined >= int(config.MaxParticipants) && !inEmergency && !c.replaces(s, req):
		return nil, tooManyParticipants
	case s == nil && info.GetBroadcast() == model.True && !c.env.Role(req.User).Allows(model.BroadcastCall):
		return nil, notAuthorised
	}
	return media, noCodec
}

func (c *Calls) startGroupSession(g *group, config *model.Group, req *model.Message, media *model.Media) {
	record := &model.Session{
		Type: groupType(config), Group: g.Id, Caller: req.User, CallingAlias: c.callingAlias(req), Broadcast: req.Body.Info.GetBroadcast() == model.True,
		Audio: template(media.Audio), Queueing: config.Queueing, MaxTalkTime: config.MaxTalkTime,
		Commencement: model.Commencement_AUTOMATIC,
	}
	record.Audio.Formats = record.Audio.Formats[:1]
	if config.Prearranged {
		record.HangTime = config.HangTime
	}
	c.auditCall(model.AuditEvent_CALL_STARTED, c.startSession(record, c.env.Slot(g.Id)), req.User)
	c.reconcileMembersLater(g)
}

func groupType(config *model.Group) string {
	if config.Prearranged {
		return model.Prearranged
	}
	return model.Chat
}

// connectCaller answers the waiting caller of a prearranged call.
func (c *Calls) connectCaller(s *session) {
	p := s.caller
	c.accept(p, decision{followUp: p.FollowUp}, c.takeImplicitRequest(p, !p.ListenOnly && s.group.Condition.Level == model.Normal))
	c.join(p)
}

// refuseCallerIfAlone refuses a waiting caller once there is nobody left who could answer.
func (c *Calls) refuseCallerIfAlone(g *group) {
	if s := g.session; s != nil && s.caller != nil && len(s.participants) == 1 && len(g.pending) == 0 {
		c.abort(s, unavailable)
	}
}

// sameDevice finds the old leg of a radio that lost its call and comes back, so that it is not sent the voice twice.
func sameDevice(p *participant, instance string) bool {
	return instance != "" && p.Instance == instance
}

func (c *Calls) replaces(s *session, req *model.Message) bool {
	for _, p := range c.legsIn(s, req.User) {
		if sameDevice(p, req.Instance) {
			return true
		}
	}
	return false
}

func (c *Calls) replaceOlderLegs(newer *participant) {
	for _, p := range c.legsIn(newer.session, newer.User) {
		if p != newer && (p.State == model.Participant_INVITED || sameDevice(p, newer.Instance)) {
			c.emit(call.Release{Leg: p.Id})
			c.remove(p)
		}
	}
}

// memberAnswered joins an invited member to the call.
func (c *Calls) memberAnswered(p *participant, res *model.Message) {
	s := p.session
	full := s.joined >= int(c.env.Group(s.Group).GetMaxParticipants()) && s.condition().Level == model.Normal
	p.Media, p.Instance = s.fit(res.Body.GetMedia()), cmp.Or(res.Instance, p.Instance)
	if p.Media == nil || full {
		c.emit(call.Release{Leg: p.Id})
		c.memberFailed(p, res)
		return
	}
	if s.caller != nil {
		c.connectCaller(s)
	}
	c.join(p)
}

// memberFailed drops a member who did not join. One who declined has still been told what the INVITE said.
func (c *Calls) memberFailed(p *participant, res *model.Message) {
	g := p.session.group
	if reachedMember(res, 0) {
		c.ackCondition(g, p.User, p.Acked.Version)
	}
	c.leave(p, nil)
}

// groupMessage handles a MESSAGE that raises or cancels an alert, or cancels an emergency (TS 24.379 12.1.3).
func (c *Calls) groupMessage(leg uint64, req *model.Message) {
	info := req.Body.Info
	if contradicts(info) {
		c.refuse(leg, invalidCombination)
		return
	}
	if r, refused := refuseGroup(c.env.Group(req.Group), req.User); refused {
		c.refuse(leg, r)
		return
	}
	g := c.group(req.Group)
	decided := c.decide(g, c.priorityRequestOf(req, req.User, byMessage))
	if decided.status != 0 {
		c.refuse(leg, decided.refusal)
		return
	}
	c.emit(call.Accept{Leg: leg})
	if info.Alert != model.Absent {
		c.queueReceipt(g, req.User, info, decided)
	}
	if info.Alert == model.True && !c.affiliated(g, req.User) {
		c.emit(call.Affiliate{User: req.User, Group: g.Id}) // TS 24.379 12.1.2.1
	}
}

func (c *Calls) listensOnly(s *session, user string) bool {
	return c.env.Group(s.Group).ListensOnly(user) || s.Broadcast && user != s.Caller
}

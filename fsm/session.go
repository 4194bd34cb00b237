package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// What every kind of call does with its participants.

type session struct {
	*model.Session
	group        *group // nil for a private call.
	participants map[uint64]*participant
	joined       int
	caller       *participant // While it awaits our final response.
	ssrcs        map[uint32]bool
	subscribers  map[uint64]*subscription
	joinedUsers  []string // The joined users, sorted; nil until it is needed.
}

type participant struct {
	*model.Participant
	session *session
}

func (p *participant) joined() bool { return p.State == model.Participant_JOINED }

func (s *session) condition() *model.Condition {
	if s.group != nil {
		return s.group.Condition
	}
	return s.Condition
}

func (s *session) rules() call.Rules {
	return call.Rules{
		Duplex: s.Duplex, Relayed: s.Relayed && !s.Duplex, Broadcast: s.Broadcast, Queueing: s.Queueing,
		Level: s.condition().Level, TalkTime: s.MaxTalkTime, HangTime: s.HangTime,
	}
}

func (c *Calls) loadSession(record *model.Session) *session {
	s := &session{Session: record, participants: map[uint64]*participant{}, ssrcs: map[uint32]bool{}}
	c.sessions[s.Id] = s
	if s.Group != "" {
		s.group = c.group(s.Group)
		s.group.session = s
	}
	return s
}

func (c *Calls) startSession(record *model.Session, slot uint32) *session {
	record.Id = c.env.NewID(slot)
	c.journal.Put(record)
	return c.loadSession(record)
}

func (c *Calls) loadParticipant(record *model.Participant) *participant {
	s := c.sessions[record.Session]
	p := &participant{record, s}
	c.participants[p.Id], s.participants[p.Id] = p, p
	c.legsOf[p.User] = append(c.legsOf[p.User], p)
	c.deadlines.Set(p, p.RingDeadline)
	s.ssrcs[p.Ssrc] = true
	switch p.State {
	case model.Participant_JOINED:
		s.joined++
	case model.Participant_CALLING:
		s.caller = p
	}
	return p
}

func (c *Calls) add(s *session, record *model.Participant) *participant {
	record.Session, record.FloorPriority = s.Id, c.env.Role(record.User).GetFloorPriority()
	if s.group != nil {
		record.ListenOnly = c.listensOnly(s, record.User)
		record.Affiliation = c.env.Affiliation(record.User).GetVersion()
	}
	c.journal.Put(record)
	return c.loadParticipant(record)
}

// admit makes the sender of an INVITE a participant. It is the session's caller until it is accepted.
func (c *Calls) admit(s *session, leg uint64, req *model.Message, media *model.Media) *participant {
	return c.add(s, &model.Participant{
		Id: leg, User: req.User, Instance: req.Instance, State: model.Participant_CALLING,
		RingDeadline: c.now + c.env.System().RingTimeout,
		Media:        media, Plain: req.Plain, Correctable: req.Correctable,
		Trunk: req.Flow.Trunk(), Moved: req.Flow.Trunk(), // A relay ignores us until it has our answer.
		Acked: &model.SyncState{Version: s.condition().Version, Priority: s.priorityOf(req)},
	})
}

// priorityOf returns the level of a request's Resource-Priority. A partner's values are its own affair, and are never corrected.
func (s *session) priorityOf(req *model.Message) model.Level {
	if req.Flow.GetPartner() != "" {
		return s.condition().Level
	}
	return req.GetPriority()
}

// join seats a participant whose first INVITE, or ours, is accepted.
func (c *Calls) join(p *participant) {
	s := p.session
	if s.caller == p {
		s.caller = nil
	}
	p.State, p.RingDeadline = model.Participant_JOINED, 0
	s.joined++
	c.deadlines.Set(p, 0)
	c.journal.Put(p.Participant)
	c.participantsChanged(s)
	c.auditCall(model.AuditEvent_CALL_JOINED, s, p.User)
	c.addMediaLeg(p, false)
}

// accept answers a participant's INVITE or re-INVITE with 200 (TS 24.379 6.3.3.2.3.2).
func (c *Calls) accept(p *participant, r decision, floor implicitOutcome) {
	c.emit(call.Accept{Leg: p.Id, Content: c.acceptance(p, r, floor)})
}

func (c *Calls) acceptance(p *participant, r decision, floor implicitOutcome) *model.Content {
	s := p.session
	body := &model.Body{Media: c.ourMedia(p)}
	answerImplicit(body.Media, p, floor)
	content := &model.Content{Session: s.Id, Body: body, Warnings: warnings(r.warning)}
	if r.followUp != nil {
		p.FollowUp, p.FollowingUp = r.followUp, false
		content.Warnings = append(content.Warnings, warnings(infoPending)...)
	}
	level := s.condition().Level
	if level != model.Normal && !p.Plain {
		body.Info = c.conditionInfo(p)
		if !p.joined() { // A client reads the 200 that lets it in, but perhaps not that to a refresh.
			if p.Acked.Version != s.condition().Version {
				c.markUnsure(p)
			}
			p.Acked.Version = s.condition().Version
		}
	}
	if p.Acked.Priority != level && p.Correctable && !p.Plain {
		content.Priority, p.InFlight, p.FollowingUp = level.Enum(), &model.SyncState{Version: p.Acked.Version, Priority: level}, false
	}
	c.journal.Put(p.Participant)
	return content
}

// modifyCall handles a re-INVITE or UPDATE. A refused one leaves the participant as it was.
func (c *Calls) modifyCall(p *participant, req *model.Message) {
	if req.Position != nil && !p.Trunk {
		c.emit(call.Locate{User: p.User, At: req.Position})
	}
	s, media := p.session, p.Media
	if offer := req.Body.GetMedia(); offer != nil {
		media = s.fit(offer)
		if media == nil {
			c.refuse(p.Id, noCodec)
			return
		}
	}
	if contradicts(req.Body.GetInfo()) {
		c.refuse(p.Id, invalidCombination)
		return
	}
	var r decision
	if s.group != nil {
		r = c.decide(s.group, c.priorityRequestOf(req, p.User, inCall))
	} else {
		r = c.decidePrivate(p, req.Body.GetInfo())
	}
	if r.status != 0 {
		c.refuse(p.Id, r.refusal)
		return
	}

	if s.group == nil {
		c.rekey(p.other(), p.Media, media)
	}
	// A relay that has moved has missed what the floor said meanwhile.
	p.Moved = p.Moved || p.Trunk && !sameAddress(p.Media, media)
	p.Media, p.Correctable = media, req.Correctable
	if r.changed {
		p.Acked.Version = s.condition().Version
	}
	// A mere refresh often has no Resource-Priority, and means no change by that.
	if req.Priority != nil || r.changed {
		p.Acked.Priority = s.priorityOf(req)
	}
	floor := notRequested
	if r.raised && req.Body.GetMedia() != nil {
		floor = c.takeImplicitRequest(p, r.preempts(s))
	}
	c.accept(p, r, floor)
	c.addMediaLeg(p, false)
}

// answerReceived takes a participant's answer to a later offer of ours.
func (c *Calls) answerReceived(leg uint64, answer *model.Media) {
	p := c.participants[leg]
	if p == nil {
		return
	}
	if media := p.session.fit(answer); media != nil && !media.EqualVT(p.Media) {
		if p.session.group == nil {
			c.rekey(p.other(), p.Media, media)
		}
		p.Media, p.Moved = media, p.Moved || p.Trunk
		c.journal.Put(p.Participant)
		c.addMediaLeg(p, false)
	}
}

func (c *Calls) addMediaLeg(p *participant, announce bool) {
	s := p.session
	level := model.Normal
	if s.group != nil {
		level = s.group.members[p.User].level()
	} else if s.Condition.By == p.User {
		level = s.Condition.Level
	}
	media := p.Media
	if media == nil {
		media = &model.Media{Audio: s.Audio}
	}
	c.emit(call.AddMediaLeg{
		Leg: p.Id, Session: s.Id, User: p.User, Group: s.Group, Rules: s.rules(), Media: media, SSRC: cmp.Or(p.Ssrc, media.Audio.Ssrc), Awaited: p.Media == nil,
		Level: level, Priority: uint8(p.FloorPriority), ListenOnly: p.ListenOnly && level != model.Emergency,
		ImplicitRequest: p.ImplicitRequest, Announce: announce,
	})
}

// expire gives up on a leg that nobody answered. For one that has joined, the time of being unsure what it knows is over.
func (p *participant) expire(c *Calls) {
	if p.joined() {
		c.requestReconcile(p)
		return
	}
	if p.State == model.Participant_CALLING {
		c.abort(p.session, timedOut)
		return
	}
	c.emit(call.Release{Leg: p.Id})
	c.failed(p.Id, timedOut.response())
}

// abort ends a session whose caller still waits.
func (c *Calls) abort(s *session, r refusal) {
	c.refuse(s.caller.Id, r)
	c.remove(s.caller)
	c.endSession(s, nil)
}

// leave takes out a participant whose leg has ended, and ends the session if it cannot go on (TS 24.379 6.3.8.1).
func (c *Calls) leave(p *participant, why *model.Info) {
	s := p.session
	var passedOn *model.Info
	if s.group == nil {
		passedOn = releaseReason(why)
	}
	if p.Originator && why.GetReleaseReason() == keyingFailed && p.other() != nil {
		c.leavePrivateEmergency(p.User, p.other().User) // The call never was.
	}
	c.remove(p)
	if s.group != nil {
		c.memberLeft(s.group, p.User)
	}
	switch {
	case p.State == model.Participant_INVITED && s.group != nil:
	case s.Type != model.Chat && s.joined < 2, s.joined == 0, s.Broadcast && p.User == s.Caller:
		c.endSession(s, passedOn)
	}
}

func (c *Calls) endSession(s *session, why *model.Info) {
	for _, watcher := range sorted(s.subscribers) {
		c.terminate(watcher, "noresource")
	}
	for _, p := range sorted(s.participants) {
		c.emit(call.Release{Leg: p.Id, Info: why})
		c.remove(p)
		if s.group != nil {
			c.memberLeft(s.group, p.User)
		}
	}
	c.auditCall(model.AuditEvent_CALL_ENDED, s, "", s.Caller)
	delete(c.sessions, s.Id)
	c.journal.Delete(s.Session)
	if s.group != nil {
		s.group.session = nil
	}
}

func (c *Calls) remove(p *participant) {
	s := p.session
	if s.group != nil {
		c.forgetUnconfirmed(p)
	}
	delete(c.participants, p.Id)
	delete(s.participants, p.Id)
	delete(s.ssrcs, p.Ssrc)
	unlist(c.legsOf, p.User, p)
	c.deadlines.Set(p, 0)
	c.journal.Delete(p.Participant)
	if s.caller == p {
		s.caller = nil
	}
	if p.joined() {
		s.joined--
		c.auditCall(model.AuditEvent_CALL_LEFT, s, p.User)
		c.participantsChanged(s)
	}
	c.emit(call.RemoveMediaLeg{Leg: p.Id})
}

// legsIn returns a user's legs in a session, which may be nil.
func (c *Calls) legsIn(s *session, user string) (legs []*participant) {
	for _, p := range c.legsOf[user] {
		if p.session == s {
			legs = append(legs, p)
		}
	}
	return legs
}

// users returns who has joined, sorted. The list is shared: never change it.
func (s *session) users() []string {
	if s == nil {
		return nil
	}
	if s.joinedUsers == nil {
		for _, p := range s.participants {
			if p.joined() {
				s.joinedUsers = append(s.joinedUsers, p.User)
			}
		}
		slices.Sort(s.joinedUsers)
		s.joinedUsers = slices.Compact(s.joinedUsers)
	}
	return s.joinedUsers
}

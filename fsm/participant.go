package fsm

import (
	"holdfast/fsm/internal/collections"
	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// participant is one leg of a call that this shard controls.
type participant struct {
	*model.Participant
	calls   *Calls
	session *session
	// acceptedAt is when we last sent a 200 to an INVITE. It is not stored, so a new leader takes that to have arrived.
	acceptedAt int64
	awaitsACK  bool // Its dialog has not been free since.
}

func (c *Calls) loadParticipant(record *model.Participant) *participant {
	s := c.sessions[record.Session]
	p := &participant{Participant: record, calls: c, session: s}
	c.legs[p.Id] = p
	c.participantsOf[p.User] = append(c.participantsOf[p.User], p)
	c.participantCount++
	c.deadlines.Set(p, p.RingDeadline)
	if p.Telephone != nil {
		c.deadlines.Set(silentGateway{p}, p.Telephone.SilentAt)
	}
	s.participants[p.Id] = p
	s.ssrcs[p.Ssrc] = true
	switch p.State {
	case model.Participant_JOINED:
		s.joined++
	case model.Participant_CALLING:
		s.caller = p
	}
	return p
}

func (p *participant) joined() bool { return p.State == model.Participant_JOINED }

// removed holds for a participant in a list that was made before its call ended.
func (p *participant) removed() bool { return p.session.participants[p.Id] == nil }

func (p *participant) store() { p.calls.journal.Put(p.Participant) }

func (p *participant) step(event call.Event) {
	kind := p.session.kind
	switch e := event.(type) {
	case call.Modified:
		p.modify(e.Request)
	case call.Progressed:
		kind.invitationSettled(p, true)
		kind.progressed(p, p.gatewayProgressed(e.Response))
	case call.Answered:
		kind.invitationSettled(p, true)
		p.learnFromAnswer(e.Response)
		kind.answered(p, e.Response)
	case call.Failed:
		p.invitationFailed(e.Response)
	case call.FlowFailed: // The answer to our INVITE cannot arrive, so we send a new one.
		kind.invitationSettled(p, false)
		p.inviteAgain()
	case call.AnswerReceived:
		p.answerReceived(e.Media)
	case call.Confirmed:
		p.confirmed(e.Response)
	case call.Informed:
		p.calls.passKeyPress(p.Id, e.Body)
	case call.Ended:
		if e.AnswerUnacknowledged {
			p.expectLateAnswer()
		}
		if e.Lost {
			kind.lost(p)
		} else {
			p.hungUp()
			kind.leave(p, e.Info)
		}
	}
}

// join puts a participant on the floor and the relay, once its first INVITE, or ours, is accepted.
func (p *participant) join() {
	s := p.session
	if s.caller == p {
		s.caller = nil
	}
	p.State, p.RingDeadline = model.Participant_JOINED, 0
	s.joined++
	p.calls.deadlines.Set(p, 0)
	p.store()
	p.recordGroupCall()
	s.startCallTime()
	s.participantsChanged()
	s.audit(model.AuditEvent_CALL_JOINED, p.User)
	p.addMediaLeg(false)
}

// accept answers a participant's INVITE or re-INVITE with 200 (TS 24.379 6.3.3.2.3.2).
func (p *participant) accept(d decision, floor implicitOutcome) {
	p.calls.emit(call.Accept{Leg: p.Id, Content: p.acceptance(d, floor)})
}

func (p *participant) acceptance(d decision, floor implicitOutcome) *model.Content {
	s := p.session
	p.acceptedAt, p.awaitsACK = p.calls.now, true
	body := &model.Body{}
	if p.hasSDP() && !d.offerless {
		body.Media = p.ourAnswer()
	} else {
		body.Media = p.fullOffer()
	}
	answerImplicit(body.Media, p, floor)
	content := &model.Content{Session: s.Id, Body: body, Warnings: warnings(d.warning)}
	if d.followUp != nil {
		p.FollowUp, p.FollowingUp = d.followUp, false
		content.Warnings = append(content.Warnings, warnings(infoPending)...)
	}
	if d.joins { // TS 24.379 10.1.1.4.2
		content.Warnings = append(content.Warnings, warnings(sessionExists)...)
	}
	level := s.condition().Level
	// The caller of an ad hoc call learns its group from this (TS 24.379 17.4.2.2).
	if (level != model.Normal || s.Type == model.AdHoc && !p.joined()) && !p.Plain {
		body.Info, _ = p.callInfo()
		if !p.joined() { // A client reads the 200 that lets it in, but perhaps not that to a refresh.
			p.progress().Stated(s.condition().Version, p.calls.now)
		}
	}
	if p.Acked.Priority != level && p.Correctable && !p.Plain {
		content.Priority = level.Enum()
		p.InFlight = &model.SyncState{Version: p.Acked.Version, Priority: level}
		p.FollowingUp = false
	}
	p.store()
	return content
}

// modify handles a re-INVITE or UPDATE. A refused one leaves the participant as it was.
func (p *participant) modify(req *model.Message) {
	c, s := p.calls, p.session
	if req.Method == "REFER" {
		c.refuseButRaise(p.Id, noPreestablished, p.User, c.groupNamedBy(p.User, req), req)
		return
	}
	if req.Position != nil && !p.Trunk {
		c.emit(call.Locate{User: p.User, At: req.Position})
	}
	media := p.Media
	if offer := req.Body.GetMedia(); offer != nil {
		var err error
		media, err = s.mediaRules().Join(s.Audio, offer, p.Media, req.Flow)
		if err != nil {
			p.refuseButRaise(notAcceptable(err), req)
			return
		}
	}
	if contradicts(req.Body.GetInfo()) {
		p.refuseButRaise(invalidCombination, req)
		return
	}
	changeParticipants, r := p.planChange(req)
	if r.status != 0 {
		p.refuseButRaise(r, req)
		return
	}
	d := s.kind.decide(p, req)
	if d.status != 0 {
		c.refuse(p.Id, d.refusal)
		return
	}
	defer changeParticipants()

	s.kind.mediaChanging(p, media)
	// A relay that has moved has missed what the floor said meanwhile.
	p.Moved = p.Moved || p.Trunk && !negotiate.SameAddress(p.Media, media)
	floorMoved := negotiate.FloorMoved(p.Media, media)
	p.Media, p.Correctable = media, req.Correctable
	// The participant knows what it has just asked for, unless a re-INVITE of ours that gave way to this one can still arrive.
	if d.changed && p.InFlight == nil {
		p.progress().Set(s.condition().Version)
	}
	// A mere refresh often has no Resource-Priority, and means no change by that.
	if req.Priority != nil || d.changed {
		p.Acked.Priority = s.priorityOf(req)
	}
	floor := notRequested
	if d.raised && req.Body.GetMedia() != nil {
		floor = p.takeImplicitRequest(d.preempts(s))
	}
	d.offerless = req.Body.GetMedia() == nil
	p.accept(d, floor)
	p.addMediaLeg(floorMoved)
}

// expire gives up on a leg that nobody answered. For one that has joined, it is time to probe its participating function.
func (p *participant) expire() {
	switch p.State {
	case model.Participant_JOINED:
		p.requestReconcile()
	case model.Participant_CALLING:
		p.session.abort(timedOut)
	default:
		p.calls.emit(call.Release{Leg: p.Id})
		p.invitationFailed(timedOut.response())
	}
}

func (p *participant) remove() {
	c, s := p.calls, p.session
	delete(c.legs, p.Id)
	s.kind.removing(p)
	collections.Unlist(c.participantsOf, p.User, p)
	c.participantCount--
	c.deadlines.Set(p, 0)
	c.journal.Delete(p.Participant)
	delete(s.participants, p.Id)
	delete(s.ssrcs, p.Ssrc)
	if s.caller == p {
		s.caller = nil
	}
	if p.joined() {
		s.joined--
		p.auditLeaving()
		s.participantsChanged()
	}
	p.recordGroupCall()
	c.emit(call.RemoveMediaLeg{Leg: p.Id})
}

package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// A private or first-to-answer call while it rings, until it has its one callee (TS 24.379
// 11.1.1.4.2). A user's several devices and a call's several users are the same race.

// The values of release-reason (TS 24.379 annex F.1).
const (
	notSelected         = "not selected for call"
	administratorAction = "administrator-action"
	keyingFailed        = "authentication of the MIKEY-SAKE I_MESSAGE failed"
)

// other returns the far end of a private call, or nil for a caller who still rings several.
func (p *participant) other() *participant {
	for _, leg := range p.session.participants {
		if leg != p && (leg.Originator || len(p.session.participants) == 2) {
			return leg
		}
	}
	return nil
}

// calleeProgressed tells the caller of each new stage of the ringing once, however many ring.
func (c *Calls) calleeProgressed(callee *participant, res *model.Message) {
	s := callee.session
	status, content := res.Status, forwarded(res)
	if s.Type == model.FirstToAnswer {
		status, content = 183, &model.Content{}
	}
	content.Session = s.Id
	switch {
	case s.caller == nil, res.Status == 100:
	case res.Status == 183 && res.Unconfirmed && s.Relayed: // The caller's system keeps the voice.
		content.Unconfirmed = true
		c.emit(call.Progress{Leg: s.caller.Id, Status: 183, Content: content})
	case res.Status == 183 && res.Unconfirmed && s.Type == model.Private:
		c.answerEarly(callee, res)
	case status != s.Progress:
		s.Progress = status
		c.journal.Put(s.Session)
		c.emit(call.Progress{Leg: s.caller.Id, Status: status, Content: content})
	}
}

// answerEarly lets the caller talk while the callee is still being reached (RFC 4964).
// The relay keeps the voice for it.
func (c *Calls) answerEarly(callee *participant, res *model.Message) {
	s := callee.session
	s.Unconfirmed, s.Offered = true, s.Audio
	chosen := chooseCodec(s.Audio, res.Body.GetMedia())
	if chosen == nil {
		chosen = chooseCodec(s.Audio, s.caller.Media)
	}
	c.selectCallee(callee, chosen)
	c.connect(s.caller, c.takeImplicitRequest(s.caller, true))
	c.addMediaLeg(callee, false)
}

// calleeAnswered connects the first to answer.
func (c *Calls) calleeAnswered(callee *participant, res *model.Message) {
	s, caller := callee.session, callee.other()
	answer := chooseCodec(cmp.Or(s.Offered, s.Audio), res.Body.GetMedia())
	if answer == nil {
		c.emit(call.Release{Leg: callee.Id})
		c.calleeFailed(callee, noCodec.response())
		return
	}
	callee.Media, callee.Instance = answer, res.Instance
	if s.Unconfirmed {
		c.confirmAnswer(callee, res.Body.Media)
		return
	}
	c.selectCallee(callee, answer)

	// Whoever talks first is seated first, so that the other hears Floor Taken and no Floor Idle.
	if c.env.System().CalleeTalksFirst && !s.Duplex && !s.Relayed && caller.Media.Floor.ImplicitRequest {
		c.addImplicitRequest(callee)
		c.join(callee)
		c.connect(caller, notRequested)
		return
	}
	c.connect(caller, c.takeImplicitRequest(caller, true))
	c.join(callee)
}

// confirmAnswer joins the callee to a call that has begun. If it cannot take the codec
// that the caller was given, the caller changes to the callee's, and what was kept is lost.
func (c *Calls) confirmAnswer(callee *participant, answer *model.Media) {
	s, caller := callee.session, callee.other()
	if same := s.fit(answer); same != nil {
		callee.Media = same
	} else {
		s.Audio, caller.Media = template(callee.Media.Audio), caller.Media.CloneVT()
		caller.Media.Audio.Formats = chooseCodec(s.Audio, &model.Media{Audio: s.Offered}).Audio.Formats
		c.markOutdated(caller)
		c.addMediaLeg(caller, false)
		c.emit(call.DiscardEarlyMedia{Leg: callee.Id})
	}
	s.Unconfirmed, s.Offered = false, nil
	c.journal.Put(s.Session)
	c.join(callee)
	c.rekey(caller, nil, answer)
}

// selectCallee makes one leg the callee, lets the others go, and settles the call's media.
func (c *Calls) selectCallee(callee *participant, chosen *model.Media) {
	s, caller := callee.session, callee.other()
	for _, p := range sorted(s.participants) {
		if p != callee && p != caller {
			c.emit(call.Release{Leg: p.Id, Info: &model.Info{ReleaseReason: notSelected}})
			c.remove(p)
		}
	}
	caller.Media = filterCodecs(caller.Media, 1, func(f *model.Format) bool { return sameCodec(f, chosen.Audio.Formats[0]) })
	s.Audio, s.Duplex, s.Failure = template(chosen.Audio), s.Duplex || chosen.Floor == nil, nil
	if s.Relayed { // To the caller's system, we speak for the callee.
		s.Queueing, caller.FloorPriority = chosen.Floor.GetQueueing(), callee.FloorPriority
	}
	if parameter(caller.Media.Audio.Formats[0], "mode-set") != "" {
		s.Audio = template(caller.Media.Audio)
	}
	c.journal.Put(s.Session)
	if s.Condition.Level == model.Emergency {
		c.enterPrivateEmergency(caller.User, callee.User)
	}
}

// connect answers the caller, and names who answered.
func (c *Calls) connect(caller *participant, floor implicitOutcome) {
	s := caller.session
	content := c.acceptance(caller, decision{followUp: caller.FollowUp}, floor)
	if !caller.Plain {
		if content.Body.Info == nil && (s.Type == model.FirstToAnswer || s.CalledAlias != "") {
			content.Body.Info = &model.Info{}
		}
		if content.Body.Info != nil {
			content.Body.Info.CalledParty = caller.other().User
		}
	}
	content.Unconfirmed = s.Unconfirmed
	c.emit(call.Accept{Leg: caller.Id, Content: content})
	c.join(caller)
}

// calleeFailed gives the caller one failure when nobody is left, in the callee's own words.
func (c *Calls) calleeFailed(callee *participant, res *model.Message) {
	s, caller := callee.session, callee.other()
	c.remove(callee)
	if s.Failure == nil || failureRank(res.Status) > failureRank(s.Failure.Status) {
		s.Failure = &model.Message{Status: res.Status, Reason: res.Reason, Verbatim: res.Verbatim, Warnings: res.Warnings}
		c.journal.Put(s.Session)
	}
	// A user who declines on one device has declined on all (RFC 3261 16.7).
	if len(s.participants) > 1 && (s.Type == model.FirstToAnswer || res.Status < 600) {
		return
	}
	if s.caller != nil {
		c.passRefusal(caller.Id, s.Failure)
		c.remove(caller)
	}
	c.endSession(s, nil)
}

// failureRank prefers a decline to any other refusal, and a refusal to silence.
func failureRank(status uint32) int {
	switch {
	case status >= 600:
		return 2
	case reachedClient(status):
		return 1
	}
	return 0
}

// rekey has a leg re-invited if the far end's key material has changed.
func (c *Calls) rekey(p *participant, old, now *model.Media) {
	if p != nil && (!slices.Equal(old.GetKeying(), now.Keying) || !slices.Equal(old.GetAudio().GetKeying(), now.Audio.Keying)) {
		c.markOutdated(p)
	}
}

func (c *Calls) markOutdated(p *participant) {
	p.Outdated = true
	c.journal.Put(p.Participant)
	c.requestReconcile(p)
}

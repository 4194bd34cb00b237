package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// A private or first-to-answer call while it rings, until it has its one callee (TS 24.379
// 11.1.1.4.2). A user's several devices and a call's several users are the same race.
// The receiver of each method here is a callee, except in other, connect and markOutdated.

// The values of release-reason (TS 24.379 annex F.1).
const (
	notSelected         = "not selected for call"
	administratorAction = "administrator-action"
	keyingFailed        = "authentication of the MIKEY-SAKE I_MESSAGE failed"
)

// other returns the other party of a private call, or nil for a caller who still rings several.
func (p *participant) other() *participant {
	for _, leg := range p.session.participants {
		if leg != p && (leg.Originator || len(p.session.participants) == 2) {
			return leg
		}
	}
	return nil
}

// calleeProgressed tells the caller of each new stage of the ringing once, however many ring.
func (p *participant) calleeProgressed(res *model.Message) {
	c := p.calls
	s := p.session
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
		p.answerEarly(res)
	case status != s.Progress:
		s.Progress = status
		s.store()
		c.emit(call.Progress{Leg: s.caller.Id, Status: status, Content: content})
	}
}

// answerEarly lets the caller talk while the callee is still being reached (RFC 4964).
// The relay keeps the voice for it.
func (p *participant) answerEarly(res *model.Message) {
	s := p.session
	chosen := negotiate.First(s.caller.Media)
	if early, err := s.mediaRules().TakeAnswer(s.Audio, p.ourOffer().Audio, res.Body.GetMedia(), false); err == nil {
		chosen = early.Media
	}
	s.Unconfirmed, s.Offered = true, s.Audio
	p.selectCallee(chosen)
	s.caller.connect(s.caller.takeImplicitRequest(true))
	p.addMediaLeg(false)
}

// calleeAnswered connects the first to answer.
func (p *participant) calleeAnswered(res *model.Message) {
	s, caller := p.session, p.other()
	answer := res.Body.GetMedia()
	keepsCodec := s.Unconfirmed && p.takeAnswer(s.Audio, answer, true) == nil
	if !keepsCodec {
		if err := p.takeAnswer(cmp.Or(s.Offered, s.Audio), answer, false); err != nil {
			p.calls.emit(call.Release{Leg: p.Id})
			p.calleeFailed(notAcceptable(err).response())
			return
		}
	}
	p.Instance = res.Instance
	if s.Unconfirmed {
		p.confirmAnswer(keepsCodec)
		return
	}
	p.selectCallee(p.Media)

	// Whoever talks first joins the floor first, so that the other hears Floor Taken and no Floor Idle.
	if p.calls.env.System().CalleeTalksFirst && !s.Duplex && !s.Relayed && caller.Media.Floor.ImplicitRequest {
		p.addImplicitRequest()
		p.join()
		caller.connect(notRequested)
		return
	}
	caller.connect(caller.takeImplicitRequest(true))
	p.join()
}

// confirmAnswer joins the callee to a call that has begun. If the codec that the caller was given
// cannot be converted for the callee, the caller changes to another, and what was kept is lost.
func (p *participant) confirmAnswer(keepsCodec bool) {
	c := p.calls
	s, caller := p.session, p.other()
	if !keepsCodec {
		s.Audio, caller.Media = negotiate.Template(negotiate.First(p.Media).Audio), caller.Media.CloneVT()
		offered, _ := s.mediaRules().Narrow(s.Audio, &model.Media{Audio: s.Offered}) // The callee's answer was taken for suiting one of these.
		caller.Media.Audio.Formats = offered.Audio.Formats
		caller.markOutdated()
		caller.addMediaLeg(false)
		c.emit(call.DiscardEarlyMedia{Leg: p.Id})
	}
	s.Unconfirmed, s.Offered = false, nil
	s.store()
	p.join()
	rekey(caller, nil, p.Media)
}

// selectCallee makes one leg the callee, lets the others go, and settles the call's media.
func (p *participant) selectCallee(chosen *model.Media) {
	c := p.calls
	s, caller := p.session, p.other()
	for _, rival := range collections.Sorted(s.participants) {
		if rival != p && rival != caller {
			c.emit(call.Release{Leg: rival.Id, Info: &model.Info{ReleaseReason: notSelected}})
			rival.remove()
		}
	}
	s.Audio, s.Duplex, s.Failure = negotiate.Template(negotiate.First(chosen).Audio), s.Duplex || chosen.Floor == nil, nil
	caller.Media, _ = s.mediaRules().Narrow(s.Audio, caller.Media) // The callee's answer was taken for suiting one of its formats.
	if s.Relayed {                                                 // To the caller's system, we speak for the callee.
		s.Queueing, caller.FloorPriority = chosen.Floor.GetQueueing(), p.FloorPriority
	}
	s.Audio.Formats = negotiate.WithModes(s.Audio.Formats, caller.Media.Audio.Formats[0])
	s.store()
	if s.Condition.Level == model.Emergency {
		c.enterPrivateEmergency(caller.User, p.User)
	}
}

// connect answers the caller, and names who answered.
func (p *participant) connect(floor implicitOutcome) {
	s := p.session
	content := p.acceptance(decision{followUp: p.FollowUp}, floor)
	if !p.Plain {
		if content.Body.Info == nil && (s.Type == model.FirstToAnswer || s.CalledAlias != "") {
			content.Body.Info = &model.Info{}
		}
		if content.Body.Info != nil {
			content.Body.Info.CalledParty = p.other().User
		}
	}
	content.Unconfirmed = s.Unconfirmed
	p.calls.emit(call.Accept{Leg: p.Id, Content: content})
	p.join()
}

// calleeFailed gives the caller one failure when nobody is left, in the callee's own words.
func (p *participant) calleeFailed(res *model.Message) {
	s, caller := p.session, p.other()
	p.remove()
	if s.Failure == nil || failureRank(res.Status) > failureRank(s.Failure.Status) {
		s.Failure = &model.Message{Status: res.Status, Reason: res.Reason, Verbatim: res.Verbatim, Warnings: res.Warnings}
		s.store()
	}
	// A user who declines on one device has declined on all (RFC 3261 16.7).
	if len(s.participants) > 1 && (s.Type == model.FirstToAnswer || res.Status < 600) {
		return
	}
	if s.caller != nil {
		p.calls.passRefusal(caller.Id, s.Failure)
		caller.remove()
	}
	s.end(nil)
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

// rekey has a leg re-invited if the other party's key material has changed.
func rekey(p *participant, old, now *model.Media) {
	oldSession, oldStream := negotiate.PassedKeying(old)
	session, stream := negotiate.PassedKeying(now)
	if p != nil && (!slices.Equal(oldSession, session) || !slices.Equal(oldStream, stream)) {
		p.markOutdated()
	}
}

func (p *participant) markOutdated() {
	p.Outdated = true
	p.store()
	p.requestReconcile()
}

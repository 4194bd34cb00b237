package fsm

import (
	"cmp"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Our side of a participant's SDP, and its implicit floor request (TS 24.380 14).

const (
	// highestOffered is as high as other implementations read mc_priority.
	highestOffered = 99
)

// hasSDP reports whether we have an offer or an answer of the participant's.
func (p *participant) hasSDP() bool { return p.Media != nil && !p.Media.Unanswered }

// ourAnswer returns the SDP that answers the participant's.
func (p *participant) ourAnswer() *model.Media {
	s := p.session
	ours := negotiate.Mirror(p.Media, s.Audio.Formats[0])
	ours.Floor = s.answerFloor(p, p.Media.Floor)
	negotiate.PassKeying(ours, s.kind.keying(p))
	return ours
}

// ourOffer returns an offer that changes nothing for a participant whose SDP we have, and for any other one all that the call can do.
func (p *participant) ourOffer() *model.Media {
	s := p.session
	if p.hasSDP() {
		return negotiate.AsOffer(p.ourAnswer())
	}
	audio := s.Audio
	if s.Offered != nil && !p.Originator { // The call has begun, but its callee is still answering this.
		audio = s.Offered
	}
	ours := &model.Media{Audio: s.mediaRules().Widen(s.Audio, audio)}
	if !s.Duplex && (p.Media == nil || p.Media.Floor != nil) {
		ours.Floor = &model.FloorChannel{Queueing: s.Queueing, Priority: new(min(p.FloorPriority, highestOffered))}
	}
	negotiate.OfferKeys(ours.Audio, p.OfferedCrypto)
	negotiate.PassKeying(ours, s.kind.keying(p))
	return ours
}

// fullOffer is for a peer that asks for an offer. It may want another codec, so it gets all that the call can do (RFC 6337 5.2.5).
func (p *participant) fullOffer() *model.Media {
	ours := p.ourOffer()
	if p.hasSDP() {
		ours.Audio = p.session.mediaRules().Widen(p.session.Audio, ours.Audio)
	}
	return ours
}

// chooseKeys decides whether our first offer has SRTP. Unless the provisioning decides, a callee is first offered what its caller has.
func (p *participant) chooseKeys() {
	s := p.session
	rules := s.mediaRules()
	callerEncrypts := s.kind.keying(p).GetAudio().GetOurCrypto() != ""
	if rules.MayEncrypt(s.Audio) && (rules.Required() || callerEncrypts != p.OtherProfile) {
		p.OfferedCrypto = rules.NewKeys()
	}
}

// mayWantOtherProfile reports whether a callee may have refused our offer only for having SRTP, or for having none.
// A phone that insists on SRTP would not take its keys over anything but TLS.
func (p *participant) mayWantOtherProfile(res *model.Message) bool {
	rules := p.session.mediaRules()
	if res.Status != 488 && res.Status != 606 || p.OtherProfile || rules.Required() || !rules.MayEncrypt(p.session.Audio) {
		return false
	}
	return p.OfferedCrypto != nil || res.Flow.GetTls() && !p.Trunk
}

// takeAnswer stores the participant's answer to our first offer. settled is as in package negotiate.
func (p *participant) takeAnswer(call *model.Audio, answer *model.Media, settled bool) error {
	taken, err := p.session.mediaRules().TakeAnswer(call, p.ourOffer().Audio, answer, settled)
	if err == nil {
		p.Media, p.OfferedCrypto, p.Outdated = taken.Media, nil, p.Outdated || taken.Ambiguous
	}
	return err
}

// answerFloor answers only what was offered (TS 24.380 14.3).
func (s *session) answerFloor(p *participant, offered *model.FloorChannel) *model.FloorChannel {
	if offered == nil || s.Duplex {
		return nil
	}
	return negotiate.AnswerChannel(offered, s.Id, s.Queueing, p.FloorPriority)
}

// answerReceived takes a participant's answer to an offer in a 200 or a re-INVITE of ours.
func (p *participant) answerReceived(answer *model.Media) {
	s := p.session
	if !p.hasSDP() {
		p.lateAnswerReceived(answer)
		return
	}
	taken, err := s.mediaRules().TakeAnswer(s.Audio, p.fullOffer().Audio, answer, true)
	if err != nil || taken.EqualVT(p.Media) {
		return
	}
	s.kind.mediaChanging(p, taken.Media)
	floorMoved := negotiate.FloorMoved(p.Media, taken.Media)
	p.Media = taken.Media
	p.Moved = p.Moved || p.Trunk
	p.store()
	p.addMediaLeg(floorMoved)
}

// lateAnswerReceived takes the first SDP of a caller whose INVITE had none. An ACK cannot be refused, so a bad answer ends the leg.
func (p *participant) lateAnswerReceived(answer *model.Media) {
	s := p.session
	if p.Media == nil { // It is a callee, whose answer comes with its 200.
		return
	}
	if err := p.takeAnswer(s.Audio, answer, true); err != nil {
		p.calls.emit(call.RecordRejected{User: p.User, Group: s.Group, Cause: "488 " + err.Error(), Ordinary: true})
		p.calls.emit(call.Release{Leg: p.Id})
		s.kind.leave(p, nil)
		return
	}
	p.store()
	p.addMediaLeg(true)
}

// addMediaLeg gives the floor and the relay the participant as it is now. With announce, the floor repeats its state to it.
func (p *participant) addMediaLeg(announce bool) {
	s := p.session
	level := s.kind.levelOf(p.User)
	media := p.Media
	if media == nil {
		media = &model.Media{Audio: s.Audio}
	}
	p.calls.emit(call.AddMediaLeg{
		Leg: p.Id, Session: s.Id, User: p.User, Group: s.Group, Rules: s.rules(),
		Media: media, SSRC: cmp.Or(p.Ssrc, media.Audio.Ssrc), Awaited: p.Media == nil,
		Level: level, Priority: uint8(p.FloorPriority), ListenOnly: p.ListenOnly && level != model.Emergency,
		ImplicitRequest: p.ImplicitRequest, Announce: announce, Anonymous: p.Anonymous && level == model.Normal,
	})
}

// implicitOutcome is what became of an offer's mc_implicit_request.
type implicitOutcome int

const (
	notRequested implicitOutcome = iota
	requested
	granted
)

// takeImplicitRequest accepts the implicit floor request of a participant's offer, if it has one.
// certain says that nobody can hold the floor against it.
func (p *participant) takeImplicitRequest(certain bool) implicitOutcome {
	if !p.Media.Floor.GetImplicitRequest() || p.session.Duplex || p.session.Relayed {
		return notRequested
	}
	p.addImplicitRequest()
	if certain {
		return granted
	}
	return requested
}

func (p *participant) addImplicitRequest() {
	s := p.session
	s.ImplicitRequests++
	p.ImplicitRequest = s.ImplicitRequests
	delete(s.ssrcs, p.Ssrc)
	p.Ssrc = cmp.Or(p.Media.Audio.Ssrc, p.Ssrc, uint32(p.Id))
	for p.Ssrc == 0 || s.ssrcs[p.Ssrc] {
		p.Ssrc++
	}
	s.ssrcs[p.Ssrc] = true
	s.store()
	p.store()
}

func answerImplicit(answer *model.Media, p *participant, floor implicitOutcome) {
	if floor != notRequested && answer.Floor != nil {
		answer.Floor.ImplicitRequest, answer.Floor.Ssrc = true, p.Ssrc
		answer.Floor.Granted = floor == granted && p.Media.Floor.Granted
	}
}

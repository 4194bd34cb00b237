package fsm

import (
	"cmp"
	"slices"
	"strings"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Our side of a participant's SDP, and its implicit floor request (TS 24.380 14).

const (
	// highestOffered is as high as other implementations read mc_priority.
	highestOffered = 99
)

// acceptableOffer returns an offer with only the codecs that the system accepts, or nil if there is none.
func (c *Calls) acceptableOffer(offer *model.Media) *model.Media {
	codecs := c.env.System().Codecs
	return negotiate.FilterCodecs(offer, len(offer.GetAudio().GetFormats()), func(f *model.Format) bool {
		return slices.ContainsFunc(codecs, func(name string) bool { return strings.EqualFold(name, f.Name) })
	})
}

// ourMedia returns our side of a leg's SDP. It mirrors the leg's own, once that is known.
func (p *participant) ourMedia() *model.Media {
	s := p.session
	ours := &model.Media{Audio: negotiate.Template(s.Audio)}
	if !s.Duplex {
		ours.Floor = &model.FloorChannel{Queueing: s.Queueing, Priority: new(min(p.FloorPriority, highestOffered))}
	}
	if theirs := p.Media; theirs != nil {
		ours = negotiate.Mirror(theirs, s.Audio.Formats[0])
		ours.Floor = s.answerFloor(p, theirs.Floor)
	}
	keyed := s.kind.keying(p)
	ours.Keying, ours.Audio.Keying = keyed.GetKeying(), keyed.GetAudio().GetKeying()
	return ours
}

// answerFloor answers only what was offered (TS 24.380 14.3).
func (s *session) answerFloor(p *participant, offered *model.FloorChannel) *model.FloorChannel {
	if offered == nil || s.Duplex {
		return nil
	}
	return negotiate.AnswerChannel(offered, s.Id, s.Queueing, p.FloorPriority)
}

// answerReceived takes a participant's answer to a later offer of ours.
func (p *participant) answerReceived(answer *model.Media) {
	media := negotiate.MatchCodec(p.session.Audio, answer)
	if media == nil || media.EqualVT(p.Media) {
		return
	}
	p.session.kind.mediaChanging(p, media)
	p.Media = media
	p.Moved = p.Moved || p.Trunk
	p.store()
	p.addMediaLeg(false)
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

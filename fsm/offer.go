package fsm

import (
	"cmp"
	"slices"
	"strings"

	"holdfast/internal/model"
)

// Offer and answer (RFC 3264, TS 24.380 14). Nothing is transcoded, so all legs of a call share one codec.
// A participant's Media is never changed in place: effects on their way may hold it.

const (
	telephoneEvent = "telephone-event"
	// highestOffered is as high as other implementations read mc_priority.
	highestOffered = 99
)

// acceptableOffer returns an offer with only the codecs that the system accepts, or nil if there is none.
func (c *Calls) acceptableOffer(offer *model.Media) *model.Media {
	codecs := c.env.System().Codecs
	return filterCodecs(offer, len(offer.GetAudio().GetFormats()), func(f *model.Format) bool {
		return slices.ContainsFunc(codecs, func(name string) bool { return strings.EqualFold(name, f.Name) })
	})
}

// fit returns an offer or answer with only the session's codec, or nil if it cannot match.
func (s *session) fit(media *model.Media) *model.Media {
	if secure(media.GetAudio()) != secure(s.Audio) {
		return nil
	}
	ours := s.Audio.Formats[0]
	return filterCodecs(media, 1, func(f *model.Format) bool {
		// Talkers may use every mode of the call, so a leg cannot narrow the set.
		modes := parameter(f, "mode-set")
		return sameCodec(f, ours) && (modes == "" || modes == parameter(ours, "mode-set"))
	})
}

// filterCodecs copies media with at most limit of the wanted formats, and then the DTMF that goes with them.
func filterCodecs(media *model.Media, limit int, wanted func(*model.Format) bool) *model.Media {
	var formats []*model.Format
	for _, f := range media.GetAudio().GetFormats() {
		if len(formats) < limit && !isDTMF(f) && wanted(f) {
			formats = append(formats, f)
		}
	}
	if formats == nil {
		return nil
	}
	for _, f := range media.Audio.Formats {
		sameClock := func(codec *model.Format) bool { return !isDTMF(codec) && codec.ClockRate == f.ClockRate }
		if isDTMF(f) && slices.ContainsFunc(formats, sameClock) {
			formats = append(formats, f)
		}
	}
	narrowed := media.CloneVT()
	narrowed.Audio.Formats = formats
	if narrowed.Floor.GetNoFloorControl() {
		narrowed.Floor = nil
	}
	return narrowed
}

func sameAddress(a, b *model.Media) bool {
	return a.Audio.Address == b.Audio.Address && a.Audio.Port == b.Audio.Port
}

func isDTMF(f *model.Format) bool { return strings.EqualFold(f.Name, telephoneEvent) }

func secure(audio *model.Audio) bool { return strings.Contains(audio.GetProfile(), "SAVP") }

// sameCodec includes AMR's bit layout: mixed, the two give noise (RFC 4867 8.3.1).
func sameCodec(a, b *model.Format) bool {
	if !strings.EqualFold(a.Name, b.Name) || a.ClockRate != b.ClockRate || max(a.Channels, 1) != max(b.Channels, 1) {
		return false
	}
	for _, name := range [...]string{"octet-align", "crc", "robust-sorting", "interleaving"} {
		if cmp.Or(parameter(a, name), "0") != cmp.Or(parameter(b, name), "0") {
			return false
		}
	}
	return true
}

func parameter(f *model.Format, name string) string {
	for p := range strings.SplitSeq(f.Fmtp, ";") {
		if key, value, _ := strings.Cut(p, "="); strings.EqualFold(strings.TrimSpace(key), name) {
			return strings.ReplaceAll(value, " ", "")
		}
	}
	return ""
}

// template keeps of a leg's audio what the whole call shares.
func template(audio *model.Audio) *model.Audio {
	return &model.Audio{Profile: audio.Profile, Formats: audio.Formats, Ptime: audio.Ptime}
}

var answeringDirection = map[model.Direction]model.Direction{
	model.Direction_SENDONLY: model.Direction_RECVONLY,
	model.Direction_RECVONLY: model.Direction_SENDONLY,
	model.Direction_INACTIVE: model.Direction_INACTIVE,
}

// ourMedia returns our side of a leg's SDP. It mirrors the leg's own, once that is known.
func (c *Calls) ourMedia(p *participant) *model.Media {
	s := p.session
	ours := &model.Media{Audio: template(s.Audio)}
	if !s.Duplex {
		ours.Floor = &model.FloorChannel{Queueing: s.Queueing, Priority: new(min(p.FloorPriority, highestOffered))}
	}
	if theirs := p.Media; theirs != nil {
		ours = mirror(theirs, s.Audio.Formats[0])
		ours.Floor = s.answerFloor(p, theirs.Floor)
	}
	if s.group == nil { // Key material passes end to end.
		controlling := p.other().Media
		ours.Keying, ours.Audio.Keying = controlling.GetKeying(), controlling.GetAudio().GetKeying()
	}
	return ours
}

// mirror returns the audio that answers a peer's, with the modes of the call's codec.
func mirror(theirs *model.Media, codec *model.Format) *model.Media {
	ours := &model.Media{Layout: theirs.Layout, Audio: template(theirs.Audio)}
	ours.Audio.Formats = withModes(theirs.Audio.Formats, parameter(codec, "mode-set"))
	ours.Audio.Direction, ours.Audio.RtcpMux = answeringDirection[theirs.Audio.Direction], theirs.Audio.RtcpMux
	return ours
}

func withModes(formats []*model.Format, modes string) []*model.Format {
	if modes == "" || parameter(formats[0], "mode-set") != "" {
		return formats
	}
	codec := formats[0].CloneVT()
	codec.Fmtp = strings.TrimPrefix(codec.Fmtp+";mode-set="+modes, ";")
	return append([]*model.Format{codec}, formats[1:]...)
}

// answerFloor answers only what was offered (TS 24.380 14.3).
func (s *session) answerFloor(p *participant, offered *model.FloorChannel) *model.FloorChannel {
	if offered == nil || s.Duplex {
		return nil
	}
	return answerChannel(offered, s.Id, s.Queueing, p.FloorPriority)
}

func answerChannel(offered *model.FloorChannel, session uint64, queueing bool, priority uint32) *model.FloorChannel {
	answer := &model.FloorChannel{Queueing: offered.Queueing && queueing}
	if offered.Priority != nil {
		answer.Priority = new(min(*offered.Priority, priority))
	}
	if offered.FloorSsrc != 0 {
		answer.FloorSsrc = serverSSRC(session)
	}
	return answer
}

func serverSSRC(session uint64) uint32 { return uint32(session) }

// implicitOutcome is what became of an offer's mc_implicit_request.
type implicitOutcome int

const (
	notRequested implicitOutcome = iota
	requested
	granted
)

// takeImplicitRequest accepts the implicit floor request of a participant's offer, if it has one.
// certain says that nobody can hold the floor against it.
func (c *Calls) takeImplicitRequest(p *participant, certain bool) implicitOutcome {
	if !p.Media.Floor.GetImplicitRequest() || p.session.Duplex || p.session.Relayed {
		return notRequested
	}
	c.addImplicitRequest(p)
	if certain {
		return granted
	}
	return requested
}

func (c *Calls) addImplicitRequest(p *participant) {
	s := p.session
	s.ImplicitRequests++
	p.ImplicitRequest = s.ImplicitRequests
	delete(s.ssrcs, p.Ssrc)
	for p.Ssrc = cmp.Or(p.Media.Audio.Ssrc, p.Ssrc, uint32(p.Id)); p.Ssrc == 0 || s.ssrcs[p.Ssrc]; {
		p.Ssrc++
	}
	s.ssrcs[p.Ssrc] = true
	c.journal.Put(s.Session)
	c.journal.Put(p.Participant)
}

func answerImplicit(answer *model.Media, p *participant, floor implicitOutcome) {
	if floor != notRequested && answer.Floor != nil {
		answer.Floor.ImplicitRequest, answer.Floor.Ssrc = true, p.Ssrc
		answer.Floor.Granted = floor == granted && p.Media.Floor.Granted
	}
}

// chooseCodec returns an answer with only the first of its codecs that was offered, or nil.
func chooseCodec(offer *model.Audio, answer *model.Media) *model.Media {
	if secure(answer.GetAudio()) != secure(offer) {
		return nil
	}
	return filterCodecs(answer, 1, func(f *model.Format) bool {
		return slices.ContainsFunc(offer.Formats, func(offered *model.Format) bool { return sameCodec(f, offered) })
	})
}

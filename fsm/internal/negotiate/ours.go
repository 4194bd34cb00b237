package negotiate

import (
	"slices"
	"strings"

	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

// Our own offers and answers.

// usualFormats is how we offer a codec that no leg has offered us, the best sound first. Their
// numbers are ones that phones seldom use, since a number may not change its meaning in a dialog (RFC 3264 8.3.2).
var usualFormats = []*model.Format{
	{PayloadType: 116, Name: "AMR-WB", ClockRate: 16000},
	{PayloadType: 117, Name: "AMR-WB", ClockRate: 16000, Fmtp: "octet-align=1"},
	{PayloadType: 118, Name: "opus", ClockRate: 48000, Channels: 2},
	{PayloadType: 9, Name: "G722", ClockRate: 8000},
	{PayloadType: 8, Name: "PCMA", ClockRate: 8000},
	{PayloadType: 0, Name: "PCMU", ClockRate: 8000},
	{PayloadType: 119, Name: "AMR", ClockRate: 8000},
	{PayloadType: 120, Name: "AMR", ClockRate: 8000, Fmtp: "octet-align=1"},
	{PayloadType: 121, Name: "EVS", ClockRate: 16000},
}

// usualPackings describes each of usualFormats, which every call would otherwise do again.
var usualPackings = func() (packings []payload.Format) {
	for _, f := range usualFormats {
		packings = append(packings, f.Describe(0))
	}
	return packings
}()

var usualEvents = []*model.Format{
	{PayloadType: 101, Name: "telephone-event", ClockRate: 8000},
	{PayloadType: 122, Name: "telephone-event", ClockRate: 16000},
	{PayloadType: 123, Name: "telephone-event", ClockRate: 48000},
}

// The dynamic payload types (RFC 3551 3).
const firstDynamic, lastDynamic = 96, 127

// Widen returns the audio of an offer in a call, with the formats that the relay can convert its own to, and with telephone events.
func (r Rules) Widen(call, audio *model.Audio) *model.Audio {
	wide := &model.Audio{Profile: audio.Profile, Ptime: audio.Ptime, Ssrc: audio.Ssrc, RtcpMux: audio.RtcpMux, Keying: audio.Keying}
	wide.Formats = append(make([]*model.Format, 0, len(audio.Formats)+len(usualFormats)+len(usualEvents)), audio.Formats...)
	if call.EndToEnd() {
		return wide
	}
	own := make([]payload.Format, 0, len(usualFormats))
	for _, f := range audio.Formats {
		own = append(own, f.Describe(0))
	}
	for i, usual := range usualFormats {
		packing := usualPackings[i]
		isIt := func(f payload.Format) bool { return f.Codec == packing.Codec && f.OctetAligned == packing.OctetAligned }
		convertsToIt := func(f payload.Format) bool { return r.codecConversion(f.Codec, packing.Codec) != impossible }
		if !slices.ContainsFunc(own, isIt) && slices.ContainsFunc(own, convertsToIt) && r.allows(usual) {
			addFormat(wide, usual)
		}
	}
	for _, event := range usualEvents {
		atItsRate := func(f *model.Format) bool { return f.ClockRate == event.ClockRate }
		isIt := func(f *model.Format) bool { return atItsRate(f) && f.IsEvent() }
		if slices.ContainsFunc(wide.Formats, atItsRate) && !slices.ContainsFunc(wide.Formats, isIt) {
			addFormat(wide, event)
		}
	}
	return wide
}

// addFormat adds a format before the telephone events, under its usual number or else a free one.
func addFormat(audio *model.Audio, f *model.Format) {
	isTaken := func(number uint32) bool {
		return slices.ContainsFunc(audio.Formats, func(other *model.Format) bool { return other.PayloadType == number })
	}
	for number := uint32(lastDynamic); isTaken(f.PayloadType); number-- {
		if number < firstDynamic {
			return
		}
		f = f.CloneVT()
		f.PayloadType = number
	}
	at := len(audio.Formats)
	for !f.IsEvent() && at > 0 && audio.Formats[at-1].IsEvent() {
		at--
	}
	audio.Formats = slices.Insert(audio.Formats, at, f)
}

// StandIn returns what stands in for the offer of an INVITE that has none, until its ACK
// brings an answer (RFC 3261 13.2.1). G.711 is first, since such callers are mostly telephone exchanges.
func (r Rules) StandIn(floorControl bool) *model.Media {
	standIn := &model.Media{Unanswered: true, Audio: &model.Audio{Profile: clearProfile}}
	for _, g711 := range [...]bool{true, false} {
		for _, f := range usualFormats {
			if r.allows(f) && payload.Named(f.Name).IsG711() == g711 {
				standIn.Audio.Formats = append(standIn.Audio.Formats, f)
			}
		}
	}
	if floorControl {
		standIn.Floor = &model.FloorChannel{}
	}
	return standIn
}

// GroupTemplate returns what a group's new call offers, given its codec and an offer that Start has taken. That is the
// caller's own packing if it has the codec, but with every mode, so that the caller's choice of modes binds nobody else.
func (r Rules) GroupTemplate(codec string, offer *model.Audio) (*model.Audio, error) {
	if r.Support == nil && offer.Secure() && hasCrypto(offer) {
		return nil, errKeysTooEarly
	}
	template := Template(offer)
	isCodec := func(f *model.Format) bool { return strings.EqualFold(f.Name, codec) }
	i := slices.IndexFunc(template.Formats, isCodec)
	if i >= 0 && (r.Support == nil || template.EndToEnd()) {
		template.Formats = template.Formats[i : i+1]
		return template, nil
	}
	format := usualFormats[max(slices.IndexFunc(usualFormats, isCodec), 0)]
	if i >= 0 && (template.Formats[i].Describe(0).Codec != payload.Other || payload.Named(codec) == payload.Other) {
		format = withoutModes(template.Formats[i])
	}
	template.Formats, template.Ptime = []*model.Format{format}, min(template.Ptime, usualPacketTime)
	return template, nil
}

// usualPacketTime is that of MCPTT's radios, in milliseconds (TS 26.179 4.1.3).
const usualPacketTime = 20

func withoutModes(f *model.Format) *model.Format {
	if Parameter(f, "mode-set") == "" || !payload.Named(f.Name).IsAMR() {
		return f
	}
	f = f.CloneVT()
	isModes := func(p string) bool { return strings.HasPrefix(strings.ToLower(strings.TrimSpace(p)), "mode-set") }
	f.Fmtp = strings.TrimSpace(strings.Join(slices.DeleteFunc(strings.Split(f.Fmtp, ";"), isModes), ";"))
	return f
}

var answeringDirection = map[model.Direction]model.Direction{
	model.Direction_SENDONLY: model.Direction_RECVONLY,
	model.Direction_RECVONLY: model.Direction_SENDONLY,
	model.Direction_INACTIVE: model.Direction_INACTIVE,
}

// Mirror returns the SDP that answers a leg's stored one, with the modes of the call's codec.
func Mirror(theirs *model.Media, codec *model.Format) *model.Media {
	audio := theirs.Audio
	formats := audio.Formats
	if len(formats) > 1 && !formats[1].IsEvent() {
		formats = withEvent(formats[0], formats)
	}
	ours := &model.Audio{
		Profile: audio.Profile, Formats: WithModes(renumber(formats, (*model.Format).OurNumber), codec),
		Ptime: audio.Ptime, Direction: answeringDirection[audio.Direction], RtcpMux: audio.RtcpMux,
	}
	if audio.OurCrypto != "" {
		ours.Keying = []string{audio.OurCrypto}
	}
	return &model.Media{Layout: theirs.Layout, Audio: ours}
}

// AsOffer changes what Mirror has returned into an offer. We never hold a call ourselves, and to offer
// the direction that answered the peer's hold would leave it no way to end that hold (RFC 6337 5.3).
func AsOffer(mirrored *model.Media) *model.Media {
	mirrored.Audio.Direction = model.Direction_SENDRECV
	return mirrored
}

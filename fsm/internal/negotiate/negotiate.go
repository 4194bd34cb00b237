// Package negotiate is SDP offer and answer (RFC 3264, TS 24.380 14). Nothing is transcoded, so all legs of a
// call share one codec. No function changes the SDP that it is given, since effects on their way may hold it.
package negotiate

import (
	"cmp"
	"encoding/base64"
	"slices"
	"strings"

	"holdfast/internal/model"
)

const telephoneEvent = "telephone-event"

// MatchCodec returns an offer or answer with only a call's codec, or nil if it cannot match.
func MatchCodec(call *model.Audio, media *model.Media) *model.Media {
	if Secure(media.GetAudio()) != Secure(call) {
		return nil
	}
	ours := call.Formats[0]
	return FilterCodecs(media, 1, func(f *model.Format) bool {
		// Talkers may use every mode of the call, so a leg cannot narrow the set.
		modes := Parameter(f, "mode-set")
		return SameCodec(f, ours) && (modes == "" || modes == Parameter(ours, "mode-set"))
	})
}

// FilterCodecs copies media with at most limit of the wanted formats, and then the DTMF that goes with them.
func FilterCodecs(media *model.Media, limit int, wanted func(*model.Format) bool) *model.Media {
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

// SameAddress reports whether two SDPs name one RTP address.
func SameAddress(a, b *model.Media) bool {
	return a.Audio.Address == b.Audio.Address && a.Audio.Port == b.Audio.Port
}

func isDTMF(f *model.Format) bool { return strings.EqualFold(f.Name, telephoneEvent) }

// Secure reports whether a stream is SRTP.
func Secure(audio *model.Audio) bool { return strings.Contains(audio.GetProfile(), "SAVP") }

// SameCodec includes AMR's bit layout: mixed, the two give noise (RFC 4867 8.3.1).
func SameCodec(a, b *model.Format) bool {
	if !strings.EqualFold(a.Name, b.Name) || a.ClockRate != b.ClockRate || max(a.Channels, 1) != max(b.Channels, 1) {
		return false
	}
	for _, name := range [...]string{"octet-align", "crc", "robust-sorting", "interleaving"} {
		if cmp.Or(Parameter(a, name), "0") != cmp.Or(Parameter(b, name), "0") {
			return false
		}
	}
	return true
}

// Parameter returns a parameter of a format's fmtp line, or "".
func Parameter(f *model.Format, name string) string {
	for p := range strings.SplitSeq(f.Fmtp, ";") {
		if key, value, _ := strings.Cut(p, "="); strings.EqualFold(strings.TrimSpace(key), name) {
			return strings.ReplaceAll(value, " ", "")
		}
	}
	return ""
}

// Template keeps of a leg's audio what the whole call shares.
func Template(audio *model.Audio) *model.Audio {
	return &model.Audio{Profile: audio.Profile, Formats: audio.Formats, Ptime: audio.Ptime}
}

var answeringDirection = map[model.Direction]model.Direction{
	model.Direction_SENDONLY: model.Direction_RECVONLY,
	model.Direction_RECVONLY: model.Direction_SENDONLY,
	model.Direction_INACTIVE: model.Direction_INACTIVE,
}

// Mirror returns the audio that answers a peer's, with the modes of the call's codec.
func Mirror(theirs *model.Media, codec *model.Format) *model.Media {
	ours := &model.Media{Layout: theirs.Layout, Audio: Template(theirs.Audio)}
	ours.Audio.Formats = WithModes(theirs.Audio.Formats, Parameter(codec, "mode-set"))
	ours.Audio.Direction, ours.Audio.RtcpMux = answeringDirection[theirs.Audio.Direction], theirs.Audio.RtcpMux
	return ours
}

// WithModes gives the first format a mode-set, unless it has one (RFC 4867 8.3.1).
func WithModes(formats []*model.Format, modes string) []*model.Format {
	if modes == "" || Parameter(formats[0], "mode-set") != "" {
		return formats
	}
	codec := formats[0].CloneVT()
	codec.Fmtp = strings.TrimPrefix(codec.Fmtp+";mode-set="+modes, ";")
	return append([]*model.Format{codec}, formats[1:]...)
}

// AnswerChannel answers a floor channel with no more than was offered (TS 24.380 14.3).
func AnswerChannel(offered *model.FloorChannel, session uint64, queueing bool, priority uint32) *model.FloorChannel {
	answer := &model.FloorChannel{Queueing: offered.Queueing && queueing}
	if offered.Priority != nil {
		answer.Priority = new(min(*offered.Priority, priority))
	}
	if offered.FloorSsrc != 0 {
		answer.FloorSsrc = ServerSSRC(session)
	}
	return answer
}

// ServerSSRC returns the SSRC of our floor messages in a call.
func ServerSSRC(session uint64) uint32 { return uint32(session) }

// ChooseCodec returns an answer with only the first of its codecs that was offered, or nil.
func ChooseCodec(offer *model.Audio, answer *model.Media) *model.Media {
	if Secure(answer.GetAudio()) != Secure(offer) {
		return nil
	}
	return FilterCodecs(answer, 1, func(f *model.Format) bool {
		return slices.ContainsFunc(offer.Formats, func(offered *model.Format) bool { return SameCodec(f, offered) })
	})
}

// HasFloorControl reports whether an SDP has a floor channel that is used for floor control.
func HasFloorControl(media *model.Media) bool {
	return media.Floor != nil && !media.Floor.NoFloorControl
}

// MIKEY returns the key material of an offer (RFC 4567 3.1), or nil.
func MIKEY(offer *model.Media) []byte {
	for _, attribute := range slices.Concat(offer.Keying, offer.Audio.Keying) {
		if data, found := strings.CutPrefix(strings.TrimPrefix(attribute, "key-mgmt:"), "mikey "); found {
			message, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(data))
			return message
		}
	}
	return nil
}

// LineOf returns the number of a stream's m= line.
func LineOf(media *model.Media, stream string, usual uint8) uint8 {
	return cmp.Or(uint8(slices.Index(media.Layout, stream)+1), usual)
}

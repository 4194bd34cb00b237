package sdp

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/model"
)

const payloadTypeBits = 7

var (
	errPayloadType    = errors.New("a payload type is not a number from 0 to 127")
	errRTPMap         = errors.New("a=rtpmap is not a payload type, then name/rate")
	errTooManyFormats = fmt.Errorf("more than %d payload types", maxFormats)
)

var profiles = []string{"RTP/AVP", "RTP/SAVP", "RTP/AVPF", "RTP/SAVPF"}

// staticFormats need no rtpmap (RFC 3551 6).
var staticFormats = map[uint32]struct {
	name string
	rate uint32
}{
	0: {"PCMU", 8000}, 3: {"GSM", 8000}, 4: {"G723", 8000}, 5: {"DVI4", 8000}, 6: {"DVI4", 16000},
	7: {"LPC", 8000}, 8: {"PCMA", 8000}, 9: {"G722", 8000}, 11: {"L16", 44100}, 12: {"QCELP", 8000},
	13: {"CN", 8000}, 14: {"MPA", 90000}, 15: {"G728", 8000}, 16: {"DVI4", 11025}, 17: {"DVI4", 22050},
	18: {"G729", 8000},
}

// newAudio returns nil for a protocol other than RTP over UDP.
func newAudio(port uint32, protocol, payloadTypes string) (*model.Audio, error) {
	profile := strings.ToUpper(protocol)
	if !slices.Contains(profiles, profile) {
		return nil, nil
	}
	audio := &model.Audio{Port: port, Profile: profile, Formats: make([]*model.Format, 0, 4)}
	for word := range strings.FieldsSeq(payloadTypes) {
		payloadType, ok := number(word, payloadTypeBits)
		switch {
		case !ok:
			return nil, errPayloadType
		case findFormat(audio, payloadType) != nil:
			continue
		case len(audio.Formats) == maxFormats:
			return nil, errTooManyFormats
		}
		static := staticFormats[payloadType]
		audio.Formats = append(audio.Formats, &model.Format{PayloadType: payloadType, Name: static.name, ClockRate: static.rate})
	}
	return audio, nil
}

func findFormat(audio *model.Audio, payloadType uint32) *model.Format {
	for _, f := range audio.Formats {
		if f.PayloadType == payloadType {
			return f
		}
	}
	return nil
}

// keepNamedFormats drops the payload types that no rtpmap explained, and reports whether any are left.
func keepNamedFormats(audio *model.Audio) bool {
	audio.Formats = slices.DeleteFunc(audio.Formats, func(f *model.Format) bool { return f.Name == "" })
	return len(audio.Formats) > 0
}

func readAudioAttribute(audio *model.Audio, name, value string) error {
	word, rest := cutWord(value)
	switch {
	case is(name, "rtpmap"), is(name, "fmtp"):
		payloadType, ok := number(word, payloadTypeBits)
		format := findFormat(audio, payloadType)
		switch {
		case !ok || format == nil:
		case !isText(rest):
			return errNotText
		case is(name, "fmtp"):
			format.Fmtp = rest
		default:
			return readRTPMap(format, rest)
		}
	case is(name, "ssrc") && audio.Ssrc == 0:
		audio.Ssrc, _ = number(word, 32)
	case is(name, "rtcp"):
		audio.RtcpPort, _ = number(word, 16)
	case is(name, "rtcp-mux"):
		audio.RtcpMux = true
	case is(name, "ptime"):
		whole, _, _ := strings.Cut(word, ".")
		audio.Ptime, _ = number(whole, 16)
	}
	return nil
}

func readRTPMap(format *model.Format, encoding string) error {
	name, rest, _ := strings.Cut(encoding, "/")
	rate, channels, hasChannels := strings.Cut(rest, "/")
	format.Name = name
	format.ClockRate, _ = number(rate, 32)
	if name == "" || format.ClockRate == 0 {
		return errRTPMap
	}
	if hasChannels {
		format.Channels, _ = number(channels, 8)
	}
	return nil
}

func (w writer) audio(a *model.Audio, sessionAddress string) writer {
	w = w.text("m=audio ").number(a.Port).text(" ").text(cmp.Or(a.Profile, profiles[0]))
	for _, f := range a.Formats {
		w = w.text(" ").number(f.PayloadType)
	}
	w = w.end().line("i=speech") // TS 24.379 6.2.1
	w = w.connectionUnless(sessionAddress, a.Address)
	for _, f := range a.Formats {
		w = w.format(f)
	}
	if a.Ptime != 0 {
		w = w.text("a=ptime:").number(a.Ptime).end()
	}
	if a.RtcpPort != 0 {
		w = w.text("a=rtcp:").number(a.RtcpPort).end()
	}
	if a.RtcpMux {
		w = w.line("a=rtcp-mux")
	}
	if a.Ssrc != 0 {
		w = w.text("a=ssrc:").number(a.Ssrc).text(" cname:").number(a.Ssrc).end() // RFC 5576 4.1 wants a cname.
	}
	for _, attribute := range a.Keying {
		w = w.text("a=").line(attribute)
	}
	return w.text("a=").line(directions[a.Direction])
}

func (w writer) format(f *model.Format) writer {
	w = w.text("a=rtpmap:").number(f.PayloadType).text(" ").text(f.Name).text("/").number(f.ClockRate)
	if f.Channels != 0 {
		w = w.text("/").number(f.Channels)
	}
	w = w.end()
	if f.Fmtp != "" {
		w = w.text("a=fmtp:").number(f.PayloadType).text(" ").line(f.Fmtp)
	}
	return w
}

package negotiate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

// ErrNoCodec is the cause of a refusal, or begins it, when none of a peer's formats will do.
var ErrNoCodec = errors.New("no audio stream has a codec that this call can use")

// conversion is what the relay must do between two formats. Less is cheaper.
type conversion int

const (
	relayed conversion = iota
	repacked
	transcoded
	impossible
)

// conversion is for two formats of a call that is not encrypted from end to end.
func (r Rules) conversion(a, b *model.Format) conversion {
	if SameCodec(a, b) {
		return relayed
	}
	if !r.allows(a) {
		return impossible
	}
	return r.codecConversion(a.Describe(0).Codec, b.Describe(0).Codec)
}

// codecConversion is for the codecs of two formats that differ.
func (r Rules) codecConversion(from, to payload.Codec) conversion {
	switch {
	case r.Support == nil:
	case from == to && from.IsAMR():
		return repacked
	case r.whyNotTranscoded(from, to) == "":
		return transcoded
	}
	return impossible
}

// Converts reports whether the relay can pass voice between two formats.
func (r Rules) Converts(a, b *model.Format) bool { return r.conversion(a, b) != impossible }

func (r Rules) whyNotTranscoded(a, b payload.Codec) string {
	if a.IsG711() && b.IsG711() {
		return ""
	}
	return cmp.Or(r.Support.WhyNotTranscoded(a), r.Support.WhyNotTranscoded(b))
}

func (r Rules) allows(f *model.Format) bool {
	return slices.ContainsFunc(r.Codecs, func(name string) bool { return len(name) == len(f.Name) && strings.EqualFold(name, f.Name) })
}

// cheapest returns the first of a peer's formats that is cheapest to convert to one of the call's, and that one.
// settled says that the call's talkers have been given their modes of AMR already.
func (r Rules) cheapest(call *model.Audio, formats []*model.Format, settled bool) (theirs, ours *model.Format) {
	unchangeable := r.Support == nil || call.EndToEnd()
	least := impossible
	for _, f := range formats {
		for _, candidate := range call.Formats {
			if f.IsEvent() || candidate.IsEvent() {
				continue
			}
			cost := r.conversion(f, candidate)
			if unchangeable && (cost != relayed || settled && narrowsModes(f, candidate)) {
				continue
			}
			if cost == relayed {
				return f, candidate
			}
			if cost < least {
				theirs, ours, least = f, candidate, cost
			}
		}
	}
	return theirs, ours
}

func narrowsModes(f, call *model.Format) bool {
	modes := Parameter(f, "mode-set")
	return modes != "" && modes != Parameter(call, "mode-set")
}

// noCodec names what keeps a peer's formats from the call's.
func (r Rules) noCodec(call *model.Audio, formats []*model.Format) error {
	ours := call.Formats[0]
	convertible := slices.IndexFunc(formats, func(f *model.Format) bool {
		return !f.IsEvent() && r.allows(f) && f.Describe(0).Codec != payload.Other
	})
	allowed := slices.IndexFunc(formats, r.allows)
	switch {
	case call.EndToEnd():
		return fmt.Errorf("%w: it is encrypted from end to end, so it needs exactly its own %s", ErrNoCodec, ours.Name)
	case r.Support == nil:
		return fmt.Errorf("%w: it needs exactly its own %s until all nodes are upgraded", ErrNoCodec, ours.Name)
	case allowed < 0:
		return r.noAllowedCodec()
	case convertible < 0 && payload.Named(formats[allowed].Name) == payload.Other:
		return fmt.Errorf("%w: it has %s, and %s cannot be transcoded", ErrNoCodec, ours.Name, formats[allowed].Name)
	case convertible < 0:
		return fmt.Errorf("%w: %s can be converted only at its usual rate, in one channel, and without crc, robust-sorting or interleaving",
			ErrNoCodec, formats[allowed].Name)
	}
	theirs := formats[convertible]
	why := r.whyNotTranscoded(ours.Describe(0).Codec, theirs.Describe(0).Codec)
	return fmt.Errorf("%w: its %s cannot be transcoded to %s: %s", ErrNoCodec, ours.Name, theirs.Name, why)
}

// SameCodec includes AMR's bit layout: mixed, the two give noise (RFC 4867 8.3.1).
func SameCodec(a, b *model.Format) bool {
	if a.ClockRate != b.ClockRate || !strings.EqualFold(a.Name, b.Name) || max(a.Channels, 1) != max(b.Channels, 1) {
		return false
	}
	if a.Fmtp == b.Fmtp {
		return true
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

// WithModes gives the first format the mode-set of another of its codec, unless it has one (RFC 4867 8.3.1).
func WithModes(formats []*model.Format, of *model.Format) []*model.Format {
	modes := Parameter(of, "mode-set")
	if modes == "" || Parameter(formats[0], "mode-set") != "" || !strings.EqualFold(formats[0].Name, of.Name) {
		return formats
	}
	codec := formats[0].CloneVT()
	codec.Fmtp = strings.TrimPrefix(codec.Fmtp+";mode-set="+modes, ";")
	return append([]*model.Format{codec}, formats[1:]...)
}

// eventsFor returns the telephone events among formats, those at a codec's clock rate first. RFC 4733 2.1
// asks for that rate, but some phones have only 8,000 Hz beside a wideband codec, so any will do.
func eventsFor(codec *model.Format, formats []*model.Format) (events []*model.Format) {
	for _, f := range formats {
		switch {
		case !f.IsEvent():
		case f.ClockRate == codec.ClockRate:
			events = slices.Insert(events, 0, f)
		default:
			events = append(events, f)
		}
	}
	return events
}

// withOurNumber returns a peer's format with the number that our SDP gives it.
func withOurNumber(f *model.Format, number uint32) *model.Format {
	if f.OurNumber() == number {
		return f
	}
	f = f.CloneVT()
	f.OurPayloadType = &number
	return f
}

// renumber returns formats that each have only one number.
func renumber(formats []*model.Format, number func(*model.Format) uint32) []*model.Format {
	if !slices.ContainsFunc(formats, func(f *model.Format) bool { return f.OurPayloadType != nil }) {
		return formats
	}
	renumbered := make([]*model.Format, len(formats))
	for i, f := range formats {
		renumbered[i] = f.CloneVT()
		renumbered[i].PayloadType, renumbered[i].OurPayloadType = number(f), nil
	}
	return renumbered
}

// withFormats copies an SDP, with other formats.
func withFormats(media *model.Media, formats []*model.Format) *model.Media {
	copied := media.CloneVT()
	copied.Audio.Formats, copied.OtherAudio = formats, nil
	if copied.Floor.GetNoFloorControl() {
		copied.Floor = nil
	}
	return copied
}

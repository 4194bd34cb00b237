package negotiate

import (
	"errors"
	"slices"

	"holdfast/internal/model"
)

// Taking a peer's answer (RFC 3264 7).

var errNoAnswer = errors.New("the answer has no SDP with an audio stream")

// Answer is a peer's answer as it is stored.
type Answer struct {
	*model.Media
	// Ambiguous says that the answer also lets the peer send a format that the call
	// cannot use beside the first. Only a new offer can rule that out (RFC 3264 10.2).
	Ambiguous bool
}

// TakeAnswer takes the answer to an offer of ours in a call. settled says that the call has had talkers, or may have.
func (r Rules) TakeAnswer(call, offer *model.Audio, answer *model.Media, settled bool) (Answer, error) {
	if answer.GetAudio() == nil {
		return Answer{}, errNoAnswer
	}
	taken := withFormats(answer, nil)
	if err := r.takeAnsweredKeys(taken.Audio, call, offer); err != nil {
		return Answer{}, err
	}
	var formats []*model.Format
	for _, f := range answer.Audio.Formats {
		if offered := findOffered(offer, f); offered != nil {
			formats = append(formats, withOurNumber(f, offered.PayloadType))
		} else if f.IsEvent() {
			formats = append(formats, f)
		}
	}
	sent, _ := r.cheapest(call, formats, settled)
	if sent == nil {
		return Answer{}, r.noCodec(call, answer.Audio.Formats)
	}
	result := Answer{Media: taken}
	taken.Audio.Formats = []*model.Format{sent}
	for _, f := range formats {
		switch {
		case f == sent, f.IsEvent():
		case r.Support != nil && !call.EndToEnd() && r.Converts(f, sent):
			taken.Audio.Formats = append(taken.Audio.Formats, f)
		default:
			result.Ambiguous = true
		}
	}
	taken.Audio.Formats = append(taken.Audio.Formats, eventsFor(sent, formats)...)
	return result, nil
}

// findOffered returns the offered format that an answer's stands for, or nil. Their numbers may differ (RFC 3264 6.1).
func findOffered(offer *model.Audio, f *model.Format) *model.Format {
	i := slices.IndexFunc(offer.Formats, func(o *model.Format) bool { return o.PayloadType == f.PayloadType && SameCodec(o, f) })
	if i < 0 {
		i = slices.IndexFunc(offer.Formats, func(o *model.Format) bool { return SameCodec(o, f) })
	}
	if i < 0 {
		return nil
	}
	return offer.Formats[i]
}

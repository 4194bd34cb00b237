package negotiate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/model"
)

// Taking a peer's offer (RFC 3264 6). Each error is the cause of a 488.

var (
	errNoOffer = errors.New("this INVITE needs an SDP offer")
	errNoAudio = errors.New("the SDP has no audio stream over RTP/AVP or RTP/SAVP; DTLS-SRTP is not supported")
)

// Screen refuses an offer that no call could use.
func (r Rules) Screen(offer *model.Media) error {
	switch {
	case offer == nil:
		return errNoOffer
	case offer.Audio == nil:
		return errNoAudio
	case slices.ContainsFunc(offer.Audio.Formats, r.allows):
		return nil
	}
	for _, other := range offer.OtherAudio {
		if slices.ContainsFunc(other.Audio.Formats, r.allows) {
			return nil
		}
	}
	return r.noAllowedCodec()
}

func (r Rules) noAllowedCodec() error {
	return fmt.Errorf("%w: the system allows %s", ErrNoCodec, strings.Join(r.Codecs, ", "))
}

// Start takes the offer that starts a call, with all its formats that the system allows. flow is the one that it came by.
func (r Rules) Start(offer *model.Media, flow *model.Flow) (*model.Media, error) {
	return chooseStream(offer, nil, func(stream *model.Media) (*model.Media, error) {
		var formats []*model.Format
		for _, f := range stream.Audio.Formats {
			if r.allows(f) {
				formats = append(formats, f)
			}
		}
		if formats == nil {
			return nil, r.noAllowedCodec()
		}
		taken := withFormats(stream, append(formats, eventsFor(formats[0], stream.Audio.Formats)...))
		return taken, r.takeOfferedKeys(taken, nil, flow)
	})
}

// Join takes an offer for a call that has begun, with its one format that suits the call best. current is the leg's SDP so far, or nil.
func (r Rules) Join(call *model.Audio, offer, current *model.Media, flow *model.Flow) (*model.Media, error) {
	if offer.GetUnanswered() {
		offer = &model.Media{Unanswered: true, Audio: call, Floor: offer.Floor}
	}
	return chooseStream(offer, current, func(stream *model.Media) (*model.Media, error) {
		taken := withFormats(stream, stream.Audio.Formats)
		if err := r.takeOfferedKeys(taken, current.GetAudio(), flow); err != nil {
			return nil, err
		}
		return taken, r.keepOneFormat(call, taken.Audio, true)
	})
}

// Narrow returns an offer that Start has taken, with only its one format that suits the call best.
func (r Rules) Narrow(call *model.Audio, offer *model.Media) (*model.Media, error) {
	taken := withFormats(offer, offer.Audio.Formats)
	if err := r.keepOneFormat(call, taken.Audio, false); err != nil {
		return nil, err
	}
	return taken, nil
}

// First returns an offer that Start has taken, with only the format that it prefers.
func First(offer *model.Media) *model.Media {
	return withFormats(offer, withEvent(offer.Audio.Formats[0], offer.Audio.Formats))
}

func (r Rules) keepOneFormat(call, audio *model.Audio, settled bool) error {
	if err := sameProtection(call, audio); err != nil {
		return err
	}
	theirs, ours := r.cheapest(call, audio.Formats, settled)
	if theirs == nil {
		return r.noCodec(call, audio.Formats)
	}
	if call.EndToEnd() { // SRTP authenticates the payload type, so all must send the number that the others expect.
		theirs = withOurNumber(theirs, ours.PayloadType)
	}
	audio.Formats = withEvent(theirs, audio.Formats)
	return nil
}

func withEvent(codec *model.Format, formats []*model.Format) []*model.Format {
	if events := eventsFor(codec, formats); events != nil {
		return []*model.Format{codec, events[0]}
	}
	return []*model.Format{codec}
}

// chooseStream returns what take makes of the first audio stream that it accepts, or else the first stream's error.
// It tries the stream that is in use first, and then those with SRTP: a phone that offers both wants that if it can have it.
func chooseStream(offer, current *model.Media, take func(*model.Media) (*model.Media, error)) (*model.Media, error) {
	switch {
	case offer == nil:
		return nil, errNoOffer
	case offer.Audio == nil:
		return nil, errNoAudio
	}
	streams := []*model.Media{offer}
	for _, other := range offer.OtherAudio {
		streams = append(streams, withStream(offer, other))
	}
	rank := func(m *model.Media) int {
		switch {
		case current != nil && LineOf(m, "audio", 1) == LineOf(current, "audio", 1):
			return 0
		case m.Audio.Secure():
			return 1
		}
		return 2
	}
	slices.SortStableFunc(streams, func(a, b *model.Media) int { return rank(a) - rank(b) })
	var firstErr error
	for _, stream := range streams {
		taken, err := take(stream)
		if err == nil {
			return taken, nil
		}
		firstErr = cmp.Or(firstErr, err)
	}
	return nil, firstErr
}

// withStream returns an offer with another of its audio streams in use, and the first one refused.
func withStream(offer *model.Media, other *model.OtherAudio) *model.Media {
	layout := slices.Clone(offer.Layout)
	layout[slices.Index(layout, "audio")] = fmt.Sprintf("audio 0 %s %d", offer.Audio.Profile, offer.Audio.Formats[0].PayloadType)
	layout[other.Line] = "audio"
	return &model.Media{Audio: other.Audio, Floor: offer.Floor, Layout: layout, Keying: offer.Keying}
}

package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Offer and answer on the two legs of a bridge. Each mirrors the other's codec.

// controllingOffer returns what we offer the controlling function: all that the client can use, what it uses now first.
// asked is the SDP of the client's request, or else of its session.
func (b *bridge) controllingOffer(asked *model.Media) *model.Media {
	ours, inUse := b.Client.Media, b.Client.Media.Audio.Formats[0]
	offer := &model.Media{Audio: negotiate.Template(b.Codecs), Keying: asked.Keying}
	offer.Audio.Formats = append([]*model.Format{inUse}, slices.DeleteFunc(slices.Clone(b.Codecs.Formats), inUse.EqualVT)...)
	offer.Audio.Ssrc, offer.Audio.Keying = ours.Audio.Ssrc, asked.GetAudio().GetKeying()
	if negotiate.HasFloorControl(ours) && negotiate.HasFloorControl(asked) {
		offer.Floor = &model.FloorChannel{Queueing: ours.Floor.Queueing, Priority: ours.Floor.Priority}
		offer.Floor.ImplicitRequest = asked.Floor.ImplicitRequest
	}
	return offer
}

// controllingMedia returns our side of the controlling leg's SDP, once its codec is settled.
func (b *bridge) controllingMedia() *model.Media {
	theirs, client := b.Call.Controlling.Media, b.Client.Media
	ours := negotiate.Mirror(theirs, client.Audio.Formats[0])
	ours.Keying, ours.Audio.Keying, ours.Audio.Ssrc = client.Keying, client.Audio.Keying, client.Audio.Ssrc
	if theirs.Floor != nil && negotiate.HasFloorControl(client) {
		ours.Floor = &model.FloorChannel{Queueing: theirs.Floor.Queueing && client.Floor.Queueing}
		if client.Floor.Priority != nil && theirs.Floor.Priority != nil {
			ours.Floor.Priority = new(min(*client.Floor.Priority, *theirs.Floor.Priority))
		}
	}
	return ours
}

// clientMedia returns our side of the client's SDP.
func (b *bridge) clientMedia() *model.Media {
	theirs := b.Client.Media
	ours := negotiate.Mirror(theirs, cmp.Or(b.Call.GetControlling().GetMedia(), theirs).Audio.Formats[0])
	if offered := theirs.Floor; offered != nil {
		ours.Floor = negotiate.AnswerChannel(offered, b.Id, true, b.calls.env.Role(b.User).GetFloorPriority())
		ours.Floor.NoFloorControl = offered.NoFloorControl
	}
	return ours
}

// adoptCodec gives the client the controlling leg's codec. That takes a re-INVITE only if it differs from the one in use.
func (b *bridge) adoptCodec() {
	controlling, inUse := b.Call.Controlling.Media.Audio, b.Client.Media.Audio.Formats[0]
	formats := negotiate.ChooseCodec(controlling, &model.Media{Audio: b.Codecs}).Audio.Formats
	if negotiate.Secure(controlling) { // SRTP passes with no byte changed, its payload type included.
		formats = controlling.Formats
	}
	formats = negotiate.WithModes(formats, negotiate.Parameter(controlling.Formats[0], "mode-set"))
	if formats[0].EqualVT(inUse) {
		return
	}
	b.Client.Media, b.Outdated = b.Client.Media.CloneVT(), b.Client.Joined
	b.Client.Media.Audio.Formats = formats
	if b.Client.Joined {
		b.addMediaLeg(b.Client, false)
		b.calls.emit(call.Reconcile{Leg: b.Client.Id})
	}
}

// matchLegCodec returns a leg's new SDP with only the codec in use, or nil. It keeps a channel that has no floor control.
func matchLegCodec(leg *model.BridgeLeg, media *model.Media) *model.Media {
	fitted := negotiate.ChooseCodec(leg.Media.Audio, media)
	if fitted != nil {
		fitted.Floor = media.Floor
		fitted.Audio.Formats = negotiate.WithModes(fitted.Audio.Formats, negotiate.Parameter(leg.Media.Audio.Formats[0], "mode-set"))
	}
	return fitted
}

// updateLegMedia takes a leg's later offer or answer. It reports whether the call can go on with that.
func (b *bridge) updateLegMedia(leg *model.BridgeLeg, media *model.Media) bool {
	fitted := matchLegCodec(leg, media)
	if fitted == nil || b.Preestablished && leg == b.Client && fitted.Floor == nil {
		return false
	}
	if !fitted.EqualVT(leg.Media) {
		leg.Media = fitted
		b.addMediaLeg(leg, false)
	}
	return true
}

// changeCodec takes the controlling function's change to another of the client's codecs.
func (b *bridge) changeCodec(offer *model.Media) bool {
	media := negotiate.ChooseCodec(b.Codecs, offer)
	if media != nil {
		b.Call.Controlling.Media = media
		b.adoptCodec()
		b.addMediaLeg(b.Call.Controlling, false)
	}
	return media != nil
}

func onlySDP(media *model.Media) *model.Content {
	return &model.Content{Body: &model.Body{Media: media}}
}

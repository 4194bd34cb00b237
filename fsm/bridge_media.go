package fsm

import (
	"cmp"
	"errors"
	"slices"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Offer and answer on the two legs of a bridge. The client is given the call's codec if it has it, and else the relay converts.

var errNoControlChannel = errors.New("a pre-established session needs an m=application MCPTT stream")

// controllingOffer returns what we offer the controlling function: all that the client can use, what it uses now first.
// asked is the SDP of the client's request, or else of its session.
func (b *bridge) controllingOffer(asked *model.Media) *model.Media {
	ours, inUse := b.Client.Media, negotiate.Template(b.Client.Media.Audio).Formats[0]
	offer := &model.Media{Audio: negotiate.Template(b.Codecs)}
	isInUse := func(f *model.Format) bool { return f.PayloadType == inUse.PayloadType }
	offer.Audio.Formats = append([]*model.Format{inUse}, slices.DeleteFunc(slices.Clone(b.Codecs.Formats), isInUse)...)
	offer.Audio.Ssrc = ours.Audio.Ssrc
	if ours.Audio.OurCrypto == "" { // Keys that end here are never passed on, even if a REFER repeats them.
		negotiate.PassKeying(offer, asked)
	}
	if negotiate.HasFloorControl(ours) && negotiate.HasFloorControl(asked) {
		offer.Floor = &model.FloorChannel{Queueing: ours.Floor.Queueing, Priority: ours.Floor.Priority}
		offer.Floor.ImplicitRequest = asked.Floor.ImplicitRequest
	}
	return offer
}

// completeOffer adds to an offer for the controlling function what depends on whose function that is.
// Ours converts by itself, and gets SRTP if the client has it. A partner's may do neither.
func (b *bridge) completeOffer(offer *model.Media) {
	rules, toPartner := b.mediaRules(), b.calls.isPartner(b.Call.About.CallingGroup)
	if toPartner {
		offer.Audio = rules.Widen(b.Codecs, offer.Audio)
	}
	if b.Client.Media.Audio.OurCrypto != "" && rules.MayEncrypt(b.Codecs) && (rules.Required() || !toPartner) {
		negotiate.OfferKeys(offer.Audio, rules.NewKeys())
	}
}

// controllingMedia returns our side of the controlling leg's SDP, once its codec is settled.
func (b *bridge) controllingMedia() *model.Media {
	theirs, client := b.Call.Controlling.Media, b.Client.Media
	ours := negotiate.Mirror(theirs, client.Audio.Formats[0])
	ours.Audio.Ssrc = client.Audio.Ssrc
	negotiate.PassKeying(ours, client)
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

// adoptCodec gives the client the controlling leg's codec if it has that, or else one that can be converted
// to it. That takes a re-INVITE only if it differs from the one in use. The caller knows that there is one.
func (b *bridge) adoptCodec() {
	rules, inUse := b.mediaRules(), b.Client.Media.Audio.Formats[0]
	controlling := negotiate.Template(negotiate.First(b.Call.Controlling.Media).Audio)
	chosen, _ := rules.Narrow(controlling, &model.Media{Audio: b.Codecs})
	formats := chosen.Audio.Formats
	switch {
	case controlling.EndToEnd(): // It passes with no byte changed, its payload type included.
		formats = controlling.Formats
	case !negotiate.SameCodec(formats[0], controlling.Formats[0]) && rules.Converts(inUse, controlling.Formats[0]):
		return
	}
	formats = negotiate.WithModes(formats, controlling.Formats[0])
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

// takeOffer takes a leg's later offer, or says why the call cannot go on with it.
func (b *bridge) takeOffer(leg *model.BridgeLeg, req *model.Message) error {
	taken, err := b.mediaRules().Join(negotiate.Template(leg.Media.Audio), req.Body.Media, leg.Media, req.Flow)
	if err != nil {
		return err
	}
	return b.replaceMedia(leg, taken, req.Body.Media.Floor)
}

// takeAnswer takes a leg's answer to a later offer of ours. One that the call cannot use changes nothing.
func (b *bridge) takeAnswer(leg *model.BridgeLeg, answer *model.Media) {
	offer := negotiate.Mirror(leg.Media, leg.Media.Audio.Formats[0])
	if taken, err := b.mediaRules().TakeAnswer(negotiate.Template(leg.Media.Audio), offer.Audio, answer, false); err == nil {
		_ = b.replaceMedia(leg, taken.Media, answer.Floor)
	}
}

// replaceMedia keeps a channel that has no floor control, since Connect and Disconnect go there.
func (b *bridge) replaceMedia(leg *model.BridgeLeg, media *model.Media, channel *model.FloorChannel) error {
	if b.Preestablished && leg == b.Client && channel == nil {
		return errNoControlChannel
	}
	media.Floor, media.Audio.Formats = channel, negotiate.WithModes(media.Audio.Formats, leg.Media.Audio.Formats[0])
	if !media.EqualVT(leg.Media) {
		floorMoved := leg == b.Client && negotiate.FloorMoved(leg.Media, media)
		leg.Media = media
		b.addMediaLeg(leg, floorMoved)
	}
	return nil
}

// takeControllingOffer is takeOffer for the controlling function, which may change to another of the client's codecs.
func (b *bridge) takeControllingOffer(req *model.Message) error {
	controlling := b.Call.Controlling
	if b.takeOffer(controlling, req) == nil {
		return nil
	}
	media, err := b.mediaRules().Join(b.Codecs, req.Body.Media, controlling.Media, req.Flow)
	if err == nil {
		controlling.Media = media
		b.adoptCodec()
		b.addMediaLeg(controlling, false)
	}
	return err
}

func onlySDP(media *model.Media) *model.Content {
	return &model.Content{Body: &model.Body{Media: media}}
}

// inReplyTo makes our SDP an offer if the request had none (RFC 3261 14.2).
func inReplyTo(req *model.Message, ours *model.Media) *model.Media {
	if req.Body.GetMedia() == nil {
		return negotiate.AsOffer(ours)
	}
	return ours
}

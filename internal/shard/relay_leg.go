package shard

import (
	"cmp"
	"net/netip"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/media"
)

// From a leg's SDP to what the relay needs to know of it.

func (c *core) relayLeg(added call.AddMediaLeg) media.Leg {
	anchor, audio, codec := c.ports.legs[added.Leg], added.Media.Audio, added.Media.Audio.Formats[0]
	leg := media.Leg{
		ID: added.Leg, Call: added.Session, Lane: int(anchor.Lane),
		PayloadType: uint8(codec.PayloadType), ClockRate: codec.ClockRate,
		Trunk:  c.dialogs.Flow(added.Leg).Trunk(),
		Duplex: added.Rules.Duplex || added.Rules.Relayed,
		Secure: audio.EndToEnd(), Keys: keysOf(audio),
		Emergency:  added.Rules.Level != model.Normal,
		Awaited:    added.Awaited,
		Continuous: !added.Rules.Duplex && !added.Rules.Relayed && added.Media.Floor == nil && !added.Awaited,
		OnHold:     isOnHold(audio),
		BehindNAT:  anchor.Exclusive, SSRC: audio.Ssrc,
	}
	leg.Watched = !leg.Trunk
	leg.Audio, leg.RTCP, leg.Floor = namedAddresses(added)
	for _, named := range [...]*netip.AddrPort{&leg.Audio, &leg.RTCP, &leg.Floor} {
		if c.env.Relays(*named) && !c.dialogs.Flow(added.Leg).GetInner() { // Packets would go round for ever.
			*named = netip.AddrPort{}
		}
	}
	leg.Signalled, _ = netip.ParseAddr(anchor.Host)
	leg.LatchedAudio, _ = netip.ParseAddrPort(anchor.LatchedAudio)
	leg.LatchedFloor, _ = netip.ParseAddrPort(anchor.LatchedFloor)
	leg.Formats = formatsOf(audio)
	if i := slices.IndexFunc(audio.Formats, (*model.Format).IsEvent); i >= 0 {
		leg.DTMF, leg.Formats.EventRate = uint8(audio.Formats[i].PayloadType), audio.Formats[i].ClockRate
	}
	return leg
}

// formatsOf lists our numbers before the peer's own. It should send ours (RFC 3264 6.1), but many phones send theirs.
func formatsOf(audio *model.Audio) *payload.Map {
	formats := &payload.Map{Received: make([]payload.Numbered, 0, len(audio.Formats))}
	for _, f := range audio.Formats {
		formats.Received = append(formats.Received, payload.Numbered{Format: f.Describe(audio.Ptime), PayloadType: uint8(f.OurNumber())})
	}
	for i, f := range audio.Formats {
		if f.OurPayloadType != nil {
			formats.Received = append(formats.Received, payload.Numbered{Format: formats.Received[i].Format, PayloadType: uint8(f.PayloadType)})
		}
	}
	formats.Sent = formats.Received[0].Format
	return formats
}

// keysOf returns nil for a leg whose SRTP does not end here. A key that could not be unsealed stays empty.
func keysOf(audio *model.Audio) *sdes.Keys {
	if audio.OurCrypto == "" {
		return nil
	}
	var keys sdes.Keys
	keys.Ours, _ = sdes.Parse(audio.OurCrypto)
	keys.Theirs, _ = sdes.Parse(audio.Keying[0])
	return &keys
}

func isOnHold(audio *model.Audio) bool {
	return audio.Direction == model.Direction_SENDONLY || audio.Direction == model.Direction_INACTIVE
}

// namedAddresses returns where a leg's SDP asks for RTP, RTCP (RFC 3605, RFC 5761) and floor messages.
func namedAddresses(added call.AddMediaLeg) (rtp, rtcp, floor netip.AddrPort) {
	audio := added.Media.Audio
	rtp, rtcp = addrPort(audio.Address, audio.Port), addrPort(audio.Address, cmp.Or(audio.RtcpPort, audio.Port+1))
	if audio.RtcpMux {
		rtcp = rtp
	}
	if channel := added.Media.Floor; channel != nil && !added.Rules.Duplex {
		floor = addrPort(channel.Address, channel.Port)
	}
	return rtp, rtcp, floor
}

func addrPort(host string, port uint32) netip.AddrPort {
	addr, err := netip.ParseAddr(host)
	if err != nil {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(port))
}

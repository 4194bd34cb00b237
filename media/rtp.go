package media

import (
	"net/netip"
	"time"
)

const (
	rtpVersion    = 2
	rtpHeaderSize = 12 // The fixed part (RFC 3550 5.1).
	markerBit     = 0x80
	comfortNoise  = 13 // RFC 3389

	// voiceEventInterval is well below the floor's T1, which these events restart.
	voiceEventInterval = 200 * time.Millisecond
)

func (p *port) handleRTP(sender *leg, from netip.AddrPort, data []byte) {
	l := p.block.loop
	payload, ok := l.parseRTP(data, sender.Secure)
	if !ok {
		l.tally[droppedMalformed]++
		return
	}
	p.heard(sender, from)

	payloadType := l.header.PayloadType
	isVoice := payloadType == sender.PayloadType || payloadType == comfortNoise
	isDTMF := payloadType == sender.DTMF && sender.DTMF != 0
	switch {
	case len(payload) == 0: // RFC 6263 4
		l.tally[keepAlives]++
	case sender.Duplex && (isVoice || isDTMF):
		l.fanOut(sender, data)
	case isVoice:
		if l.now >= sender.nextVoiceEvent && p.block.raise(Event{Kind: Voice, Leg: sender.ID, SSRC: l.header.SSRC}) {
			sender.nextVoiceEvent = l.now + voiceEventInterval
		}
		if sender == sender.call.talker {
			l.fanOut(sender, data)
		} else {
			l.tally[droppedNotTalker]++
		}
	case isDTMF && sender.Continuous && !sender.Secure:
		p.block.handleTelephoneEvent(sender, payload)
	default:
		l.tally[droppedPayloadType]++
	}
}

// parseRTP fills l.header.
func (l *loop) parseRTP(data []byte, secure bool) (payload []byte, ok bool) {
	if len(data) < rtpHeaderSize || data[0]>>6 != rtpVersion {
		return nil, false
	}
	size, err := l.header.Unmarshal(data)
	if err != nil {
		return nil, false
	}
	payload = data[size:]
	if !l.header.Padding || secure { // SRTP encrypts the padding count (RFC 3711 3.1).
		return payload, true
	}
	padding := int(data[len(data)-1])
	if padding == 0 || padding > len(payload) {
		return nil, false
	}
	return payload[:len(payload)-padding], true
}

// fanOut sends the current packet to the other legs of its call. They all share
// its bytes, apart from a fixed header for those who need their own.
func (l *loop) fanOut(sender *leg, data []byte) {
	for _, listener := range sender.call.legs {
		if listener == sender || listener.Deaf {
			continue
		}
		if sender.Secure || listener.Secure {
			l.send(listener, audioChannel, data)
			continue
		}
		payloadType, ok := mapPayloadType(l.header.PayloadType, sender, listener)
		if !ok {
			l.tally[droppedPayloadType]++
			continue
		}
		header := [rtpHeaderSize]byte(data)
		header[1] = header[1]&markerBit | payloadType
		if listener.Continuous && !sender.Duplex && !listener.stream.splice(&header, sender.call.burst, listener.ClockRate, l.now) {
			l.tally[droppedLate]++
			continue
		}
		if out := l.send(listener, audioChannel, data); out != nil && header != [rtpHeaderSize]byte(data) {
			out.header, out.ownHeader = header, true
		}
	}
}

func mapPayloadType(payloadType uint8, sender, listener *leg) (mapped uint8, ok bool) {
	switch payloadType {
	case sender.PayloadType:
		return listener.PayloadType, true
	case comfortNoise:
		return comfortNoise, true
	}
	return listener.DTMF, listener.DTMF != 0
}

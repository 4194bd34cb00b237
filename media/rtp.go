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

	// A leg may have 500 packets a second relayed, which is ten times what speech takes,
	// and at once all that another system may have kept for a late answer.
	voiceInterval = time.Second / 500
	voiceBurst    = 2000
)

func (p *port) handleRTP(sender *leg, from netip.AddrPort, data []byte) {
	l := p.block.loop
	payload, ok := l.parseRTP(data, sender.Secure)
	if !ok {
		l.counters[droppedMalformed]++
		return
	}
	p.markHeard(sender, from, data)

	payloadType := l.header.PayloadType
	isVoice := payloadType == sender.PayloadType || payloadType == comfortNoise
	isDTMF := payloadType == sender.DTMF && sender.DTMF != 0
	switch {
	case len(payload) == 0: // RFC 6263 4
		l.counters[keepAlives]++
	case sender.Duplex && (isVoice || isDTMF):
		l.fanOut(sender, data)
	case isVoice:
		if l.now >= sender.nextVoiceEvent && p.block.emit(Event{Kind: Voice, Leg: sender.ID, SSRC: l.header.SSRC}) {
			sender.nextVoiceEvent = l.now + voiceEventInterval
		}
		if sender == sender.call.talker {
			l.fanOut(sender, data)
		} else {
			l.counters[droppedNotTalker]++
		}
	case isDTMF && sender.Continuous && !sender.Secure:
		p.block.handleTelephoneEvent(sender, payload)
	default:
		l.counters[droppedPayloadType]++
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

// voice is an RTP packet, and all that its listeners need to know of its sender.
type voice struct {
	data           []byte
	burst          uint32
	content        content
	secure, duplex bool
}

// content is what a payload type stands for. Each leg has its own numbers.
type content uint8

const (
	speechContent content = iota
	noiseContent
	eventContent
)

// fanOut passes the current packet to the other legs of its call.
func (l *loop) fanOut(sender *leg, data []byte) {
	if !sender.voiceLimiter.take(l.now, l.voiceInterval, voiceBurst) {
		l.counters[droppedRateLimited]++
		return
	}
	v := voice{data, sender.call.burst, sender.contentOf(l.header.PayloadType), sender.Secure, sender.Duplex}
	for _, listener := range sender.call.legs {
		switch {
		case listener == sender, listener.OnHold:
		case listener.earlyMedia != nil:
			l.buffer(listener.earlyMedia, &v)
		default:
			l.deliver(listener, &v, l.now)
		}
	}
}

// deliver shares the packet's bytes among all listeners, apart from a fixed header for those who need their own.
func (l *loop) deliver(listener *leg, v *voice, now time.Duration) {
	if v.secure || listener.Secure {
		l.send(listener, audioChannel, v.data)
		return
	}
	payloadType, ok := listener.payloadTypeOf(v.content)
	if !ok {
		l.counters[droppedPayloadType]++
		return
	}
	header := [rtpHeaderSize]byte(v.data)
	header[1] = header[1]&markerBit | payloadType
	if listener.Continuous && !v.duplex && !listener.stream.splice(&header, v.burst, listener.ClockRate, now) {
		l.counters[droppedLate]++
		return
	}
	if out := l.send(listener, audioChannel, v.data); out != nil && header != [rtpHeaderSize]byte(v.data) {
		out.header, out.ownHeader = header, true
	}
}

func (l *leg) contentOf(payloadType uint8) content {
	switch payloadType {
	case l.PayloadType:
		return speechContent
	case comfortNoise:
		return noiseContent
	}
	return eventContent
}

func (l *leg) payloadTypeOf(c content) (payloadType uint8, ok bool) {
	switch c {
	case speechContent:
		return l.PayloadType, true
	case noiseContent:
		return comfortNoise, true
	default:
		return l.DTMF, l.DTMF != 0
	}
}

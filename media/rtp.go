package media

import (
	"net/netip"
	"time"

	"holdfast/internal/codec/payload"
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
	relayed := sender.wasRelayed(data)
	data, ok := l.decryptRTP(sender, data)
	if !ok {
		return
	}
	v := voice{sender: sender, data: data, burst: sender.call.burst, relayed: relayed}
	v.payloadStart, v.payloadEnd, ok = l.parseRTP(data, sender.Secure)
	if !ok {
		l.counters[droppedMalformed]++
		return
	}
	p.markHeard(sender, from, data)
	v.content, v.format = sender.received(l.header.PayloadType)
	l.meter(&v)
	if sender.track != nil {
		sender.track.Write(data, &l.header, v.format, v.content == speechContent && len(v.payload()) > 0, l.now)
	}

	switch {
	case len(v.payload()) == 0: // RFC 6263 4
		l.counters[keepAlives]++
	case v.content == unknownContent:
		l.counters[droppedPayloadType]++
	case sender.Duplex:
		l.fanOut(&v)
	case v.content != eventContent:
		p.block.reportVoice(sender, l.header.SSRC, l.now)
		if sender == sender.call.talker {
			l.fanOut(&v)
		} else if !relayed {
			l.counters[droppedNotTalker]++
		}
	case sender.Continuous && !sender.Secure:
		p.block.handleTelephoneEvent(sender, v.payload())
	default:
		l.counters[droppedPayloadType]++
	}
}

func (b *Block) reportVoice(sender *leg, ssrc uint32, now time.Duration) {
	if now >= sender.nextVoiceEvent && b.emit(Event{Kind: Voice, Leg: sender.ID, SSRC: ssrc}) {
		sender.nextVoiceEvent = now + voiceEventInterval
	}
}

// parseRTP fills l.header, and returns where the payload lies.
func (l *loop) parseRTP(data []byte, secure bool) (start, end int, ok bool) {
	if len(data) < rtpHeaderSize || data[0]>>6 != rtpVersion {
		return 0, 0, false
	}
	start, err := l.header.Unmarshal(data)
	if err != nil {
		return 0, 0, false
	}
	if !l.header.Padding || secure { // SRTP encrypts the padding count (RFC 3711 3.1).
		return start, len(data), true
	}
	end = len(data) - int(data[len(data)-1])
	return start, end, start <= end && end < len(data)
}

// voice is an RTP packet, and all that its listeners need to know of it.
type voice struct {
	sender                   *leg
	data                     []byte
	payloadStart, payloadEnd int
	format                   payload.Format
	burst                    uint32
	content                  content
	relayed                  bool // By the kernel, to the listeners that it serves.
	// modes is those of its speech. It is known only in a call whose legs differ in their modes of AMR.
	modes payload.Modes
}

func (v *voice) payload() []byte { return v.data[v.payloadStart:v.payloadEnd] }

// fanOut passes the current packet to the other legs of its call.
func (l *loop) fanOut(v *voice) {
	sender := v.sender
	if !sender.voiceLimiter.take(l.now, l.voiceInterval, voiceBurst) {
		l.counters[droppedRateLimited]++
		return
	}
	if v.content == speechContent {
		l.noteSpeech(sender)
	}
	l.narrowModes(v)
	for _, listener := range sender.call.legs {
		switch {
		case listener == sender, listener.OnHold:
		case v.relayed && listener.isServed(kernelFormat(v.format, sender.Secure)):
		case listener.earlyMedia != nil:
			l.buffer(listener.earlyMedia, v)
		default:
			l.pass(listener, v, l.now)
		}
	}
	l.convert(v, l.now)
}

// pass sends a listener a packet as it is, or else marks the listener's format as one that convert must make of it.
func (l *loop) pass(listener *leg, v *voice, now time.Duration) {
	switch {
	case v.sender.Secure || listener.Secure:
		l.sendUnchanged(listener, v)
	case v.content == eventContent:
		l.deliverEvent(listener, v, now)
	case v.format == listener.sent && v.sender.converter == nil, !l.wantConversion(listener, v):
		l.deliver(listener, v, now)
	}
}

// sendUnchanged is for SRTP from end to end, which authenticates the header too (RFC 3711 3.1).
func (l *loop) sendUnchanged(listener *leg, v *voice) {
	if listener.srtp != nil || v.sender.srtp != nil { // One end's protection is ours, so the packet must not pass that way.
		l.counters[droppedPayloadType]++
		return
	}
	l.send(listener, audioChannel, v.data)
}

// deliver shares the packet's bytes among all listeners, apart from a fixed header for those who need their own.
func (l *loop) deliver(listener *leg, v *voice, now time.Duration) {
	payloadType := listener.PayloadType
	if v.content == noiseContent {
		payloadType = comfortNoise
	}
	header := [rtpHeaderSize]byte(v.data)
	header[1] = header[1]&markerBit | payloadType
	if listener.hasOwnStream() && !listener.stream.splice(&header, v.burst, listener.ClockRate, !listener.Continuous, now) {
		l.counters[droppedLate]++
		return
	}
	l.sendRTP(listener, header, v.data, now)
}

// hasOwnStream reports whether the leg is sent all voice as one stream of ours, and not under each talker's SSRC.
func (l *leg) hasOwnStream() bool { return l.Continuous || l.renumbered || l.srtp != nil }

// sendRTP sends a packet with another fixed header.
func (l *loop) sendRTP(to *leg, header [rtpHeaderSize]byte, data []byte, now time.Duration) {
	if to.srtp != nil {
		l.sendEncrypted(to, header, data)
	} else if out := l.send(to, audioChannel, data); out != nil && header != [rtpHeaderSize]byte(data) {
		out.header, out.ownHeader = header, true
	}
	if to.srtp != nil || to.renumbered {
		l.reportSending(to, len(data)-rtpHeaderSize, now)
	}
}

// sendInserted sends a packet that no talker has sent, as the next of the leg's own stream.
func (l *loop) sendInserted(to *leg, markerAndType byte, timestamp uint32, content []byte, now time.Duration) {
	header := to.stream.insert(markerAndType, timestamp)
	data := append(l.scratch.take(rtpHeaderSize+len(content)), header[:]...)
	l.sendRTP(to, header, append(data, content...), now)
}

package media

import (
	"encoding/binary"
	"math"
	"strings"
	"time"
)

const (
	telephoneEventSize = 4                  // RFC 4733 2.3
	digits             = "0123456789*#ABCD" // By event code (RFC 4733 3.2).
	// maxDigitDelay is how long a stray packet of an earlier key press may still arrive.
	maxDigitDelay = time.Second

	// A key press that came by SIP is sent on with this length, and at -10 dBm0.
	keyPressTime, keyPressVolume = 160 * time.Millisecond, 10
	endOfEvent                   = 0x80
)

// dtmfState remembers a leg's last key press. Each of its many packets has the
// timestamp of its start (RFC 4733 2.5.1.2).
type dtmfState struct {
	digit           byte
	ssrc, timestamp uint32
	at              time.Duration
}

func (b *Block) handleTelephoneEvent(sender *leg, payload []byte) {
	l := b.loop
	if len(payload) < telephoneEventSize {
		l.counters[droppedMalformed]++
		return
	}
	if int(payload[0]) >= len(digits) {
		l.counters[droppedPayloadType]++
		return
	}
	last := &sender.dtmf
	press := dtmfState{digits[payload[0]], l.header.SSRC, l.header.Timestamp, l.now}
	since := int32(press.timestamp - last.timestamp)
	sameSource := last.digit != 0 && press.ssrc == last.ssrc
	switch {
	case sameSource && since < 0 && press.at-last.at < maxDigitDelay:
	case sameSource && press.digit == last.digit && (since == 0 || since == math.MaxUint16):
		*last = press // A key that is held goes on in a new segment when its duration is full (2.5.1.3).
	case !sender.limiter.allow(l.now):
		l.counters[droppedRateLimited]++
	case b.emit(Event{Kind: Digit, Leg: sender.ID, Digit: press.digit}):
		*last = press
	}
}

// deliverEvent passes a telephone event to the other party of a duplex call, at that party's clock rate.
func (l *loop) deliverEvent(to *leg, v *voice, now time.Duration) {
	if to.DTMF == 0 {
		l.counters[droppedPayloadType]++
		return
	}
	markerAndType := v.data[1]&markerBit | to.DTMF
	if event := v.payload(); len(event) >= telephoneEventSize && v.format.ClockRate != to.eventRate() && v.format.ClockRate != 0 {
		duration := uint64(binary.BigEndian.Uint16(event[2:])) * uint64(to.eventRate()) / uint64(v.format.ClockRate)
		binary.BigEndian.PutUint16(event[2:], uint16(min(duration, math.MaxUint16))) // A duplex call has no other listener.
	}
	// An event shares its numbers with the voice (RFC 4733 2.1), and converted voice has other numbers than its talker's.
	if v.sender.converter != nil {
		to.renumber()
	}
	if !to.hasOwnStream() {
		header := [rtpHeaderSize]byte(v.data)
		header[1] = markerAndType
		l.sendRTP(to, header, v.data, now)
		return
	}
	s := &to.stream
	if _, start, _ := readNumbers(v.data); start != s.sourceEventStart || s.eventStart == 0 {
		s.sourceEventStart, s.eventStart = start, s.timestampAt(now, to.ClockRate)
	}
	if v.sender.converter == nil {
		s.skip(v.data)
	}
	l.sendInserted(to, markerAndType, s.eventStart, v.payload(), now)
}

// sendKeyPress sends a whole telephone event to the other party of a duplex call. Its end is sent three times (RFC 4733 2.5.1.4).
func (b *Block) sendKeyPress(press KeyPress) {
	sender, code, now := b.legs[press.Leg], strings.IndexByte(digits, press.Digit), clock()
	if sender == nil || !sender.Duplex || code < 0 {
		return
	}
	for _, to := range sender.call.legs {
		if to == sender || to.DTMF == 0 || to.Secure || to.OnHold {
			continue
		}
		to.renumber()
		start := to.stream.timestampAt(now, to.ClockRate)
		duration := uint16(keyPressTime * time.Duration(to.eventRate()) / time.Second)
		b.loop.sendInserted(to, markerBit|to.DTMF, start, binary.BigEndian.AppendUint16([]byte{byte(code), keyPressVolume}, duration/2), now)
		for range 3 {
			b.loop.sendInserted(to, to.DTMF, start, binary.BigEndian.AppendUint16([]byte{byte(code), endOfEvent | keyPressVolume}, duration), now)
		}
	}
}

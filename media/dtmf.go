package media

import (
	"math"
	"time"
)

const (
	telephoneEventSize = 4                  // RFC 4733 2.3
	digits             = "0123456789*#ABCD" // By event code (RFC 4733 3.2).
	// maxDigitDelay is how long a stray packet of an earlier key press may still arrive.
	maxDigitDelay = time.Second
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

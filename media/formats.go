package media

import "holdfast/internal/codec/payload"

// What a leg's payload types stand for.

// content is a kind of RTP packet. Each leg has its own numbers for them.
type content uint8

const (
	unknownContent content = iota
	speechContent
	noiseContent
	eventContent
)

func (l *Leg) sentFormat() payload.Format {
	if l.Formats == nil {
		return payload.Format{}
	}
	return l.Formats.Sent
}

func (l *Leg) usualFormat() payload.Numbered {
	if l.Formats == nil || len(l.Formats.Received) == 0 || l.Formats.Received[0].Codec == payload.Event {
		const noPayloadType = 0xff // A real one has seven bits.
		return payload.Numbered{PayloadType: noPayloadType}
	}
	return l.Formats.Received[0]
}

// received returns what the leg means by a payload type. Comfort noise has the format of the speech that it goes with.
func (l *leg) received(payloadType uint8) (content, payload.Format) {
	if payloadType == l.usual.PayloadType {
		return speechContent, l.usual.Format
	}
	if l.Formats != nil {
		for _, f := range l.Formats.Received {
			switch {
			case f.PayloadType != payloadType:
			case f.Codec == payload.Event:
				return eventContent, f.Format
			default:
				return speechContent, f.Format
			}
		}
	}
	switch {
	case payloadType == l.PayloadType:
		return speechContent, l.sent
	case payloadType == comfortNoise:
		return noiseContent, l.sent
	case payloadType == l.DTMF && l.DTMF != 0:
		return eventContent, payload.Format{Codec: payload.Event, ClockRate: l.eventRate()}
	}
	return unknownContent, payload.Format{}
}

// eventRate returns the clock rate of the telephone events that the leg is sent.
func (l *leg) eventRate() uint32 {
	if l.Formats == nil {
		return l.ClockRate
	}
	return l.Formats.EventRate
}

// setFormat changes the format that a leg of a call is sent.
func (l *leg) setFormat(f payload.Format) {
	if f == l.sent {
		return
	}
	l.call.countModes(l.sent, -1)
	l.call.countModes(f, 1)
	l.sent = f
	l.stream.interrupt()
}

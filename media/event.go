package media

import (
	"net/netip"
	"time"

	"holdfast/internal/codec/floormsg"
)

const (
	// maxEvents lets each member of a large group answer a Floor Taken at once.
	maxEvents = 4096
	// maxVoiceEvents keeps the rest of the channel for the events that no later packet repeats.
	maxVoiceEvents = maxEvents / 2
)

// EventKind says which fields of an Event count.
type EventKind uint8

// The kinds of event.
const (
	// FloorMessage sets Message, once for each message of a datagram, and for a Floor Request also Received.
	FloorMessage EventKind = iota
	// Voice sets SSRC: a leg that is not Duplex is sending voice, talker or not. It comes at the
	// leg's first packet, at its first after it became the talker, then at most every 200 ms.
	Voice
	// Digit sets Digit, once for each telephone event (RFC 4733) of a Continuous leg.
	Digit
	// Latched sets Audio and Floor to the leg's latched addresses; zero means as named.
	Latched
	// CaughtUp says that a leg which was Awaited has been sent all that was kept for it.
	CaughtUp
	// Alive says that a Watched leg is sending, on any of its ports. It comes at most every 20 s, and at
	// once when a leg behind NAT can first be sent voice. It sets Audio if the leg has been heard on its RTP port.
	Alive
	// Crowded says that a leg seems to be behind NAT after all, and cannot be latched on a lane with other calls. It comes once for a plan.
	Crowded
)

// Event is something that a leg did. Kind and Leg are always set.
type Event struct {
	Kind EventKind
	Leg  uint64

	Message      floormsg.Message // A floor control or call control message of TS 24.380.
	Received     time.Time        // When it was read.
	SSRC         uint32           // Of the leg's voice.
	Digit        byte             // '0' to '9', '*', '#' or 'A' to 'D'.
	Audio, Floor netip.AddrPort   // Where the leg's packets really come from.
}

// emit reports whether there was room for the event.
func (b *Block) emit(e Event) bool {
	events := b.events
	if l := b.legs[e.Leg]; l != nil && l.guest != nil {
		events = l.guest.events
	}
	if repeats := e.Kind == Voice || e.Kind == Alive; !repeats || len(events) < maxVoiceEvents {
		select {
		case events <- e:
			return true
		default:
		}
	}
	b.loop.counters[droppedEvents]++
	return false
}

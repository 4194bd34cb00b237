package media

import (
	"time"

	"github.com/pion/rtp"

	"holdfast/internal/codec/payload"
)

// Track records what one leg sends. The loop calls it, so it must not block.
type Track interface {
	// Write must copy what it keeps. now is a monotonic time.
	Write(packet []byte, header *rtp.Header, f payload.Format, isSpeech bool, now time.Duration)
	Close()
}

// LegTrack gives a leg's packets to a track, until the leg loses the floor, leaves, or gets another track. A nil Track ends that.
type LegTrack struct {
	Leg   uint64
	Track Track
}

func (b *Block) setTrack(t LegTrack) {
	l := b.legs[t.Leg]
	if l == nil {
		return
	}
	l.closeTrack()
	l.track = t.Track
	b.loop.callChanged(l.call) // The kernel must pass each packet up.
}

func (l *leg) closeTrack() {
	if l.track != nil {
		l.track.Close()
		l.track = nil
	}
}

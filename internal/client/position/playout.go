package position

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pion/rtp"

	"holdfast/internal/client/radio"
)

const (
	// A packet further than maxJump from the last in sequence, or than maxSkew from it in time, begins a new talkspurt.
	maxJump = 100
	maxSkew = 300 * time.Millisecond
)

// playout makes one RTP stream of all who talk on a line, since a browser plays only the source that was negotiated.
// Within a talkspurt it keeps gaps and order, so that the browser's jitter buffer can conceal a loss.
type playout struct {
	track     interface{ WriteRTP(*rtp.Packet) error }
	clockRate uint32

	mu sync.Mutex
	// latest is the furthest packet that has come, and sent is the header that it was given.
	latest radio.Voice
	sent   rtp.Header
}

func newPlayout(track interface{ WriteRTP(*rtp.Packet) error }, clockRate uint32) *playout {
	// A first sequence number near its end could wrap before SRTP's receiver has seen a packet (RFC 3711 3.3.1).
	first := rtp.Header{SequenceNumber: rand.N[uint16](1 << 15), Timestamp: rand.Uint32()}
	return &playout{track: track, clockRate: clockRate, sent: first}
}

func (o *playout) write(v radio.Voice) {
	o.mu.Lock()
	defer o.mu.Unlock()
	elapsed := min(v.At.Sub(o.latest.At), time.Hour)
	packets, ticks := int16(v.Sequence-o.latest.Sequence), int32(v.Timestamp-o.latest.Timestamp)
	skew := time.Duration(ticks)*time.Second/time.Duration(o.clockRate) - elapsed
	begins := v.SSRC != o.latest.SSRC || packets > maxJump || packets < -maxJump || packets > 0 && (skew.Abs() > maxSkew || ticks < 0)
	if begins {
		packets, ticks = 1, int32(max(elapsed, radio.FrameTime)*time.Duration(o.clockRate)/time.Second)
	}
	header := rtp.Header{
		Version: 2, Marker: begins || v.Marker,
		SequenceNumber: o.sent.SequenceNumber + uint16(packets), Timestamp: o.sent.Timestamp + uint32(ticks),
	}
	if packets > 0 {
		o.latest, o.sent = v, header
	}
	_ = o.track.WriteRTP(&rtp.Packet{Header: header, Payload: v.Payload}) // The page notices a connection that has failed.
}

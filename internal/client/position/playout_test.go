package position

import (
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/client/radio"
)

type sentPackets []rtp.Header

func (s *sentPackets) WriteRTP(p *rtp.Packet) error {
	*s = append(*s, p.Header)
	return nil
}

func TestTalkersBecomeOneStreamThatKeepsTheirLossesAndPauses(t *testing.T) {
	const rate, ticksPerFrame = 48000, 960
	rapid.Check(t, func(t *rapid.T) {
		var sent sentPackets
		o, now := newPlayout(&sent, rate), time.Unix(1e9, 0)
		for talker := range rapid.Uint32Range(1, 5).Draw(t, "talkers") {
			first := radio.Voice{SSRC: talker + 1, Sequence: rapid.Uint16().Draw(t, "sequence"), Timestamp: rapid.Uint32().Draw(t, "timestamp")}
			pause := rapid.Uint32Range(1, 5000).Draw(t, "frames of pause")
			now = now.Add(time.Duration(pause) * radio.FrameTime)
			write := func(frame uint32) rtp.Header {
				v := first
				v.At = now.Add(time.Duration(frame) * radio.FrameTime)
				v.Sequence, v.Timestamp = v.Sequence+uint16(frame), v.Timestamp+frame*ticksPerFrame
				o.write(v)
				return sent[len(sent)-1]
			}
			before := o.sent
			start := write(0)
			require.True(t, start.Marker)
			require.Equal(t, before.SequenceNumber+1, start.SequenceNumber, "a new talker is no loss")
			if talker > 0 {
				require.Equal(t, before.Timestamp+pause*ticksPerFrame, start.Timestamp)
			}
			var last uint32
			for _, frame := range rapid.SliceOfDistinct(rapid.Uint32Range(1, 50), rapid.ID).Draw(t, "frames, with losses and in any order") {
				header := write(frame)
				require.Equal(t, start.SequenceNumber+uint16(frame), header.SequenceNumber)
				require.Equal(t, start.Timestamp+frame*ticksPerFrame, header.Timestamp)
				last = max(last, frame)
			}
			now = now.Add(time.Duration(last) * radio.FrameTime)
		}
	})
}

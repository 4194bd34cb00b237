package transcode

import (
	"math"
	"math/cmplx"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/payload"
)

const amplitude = 10000

func sine(pitch float64, rate, first, count int) (samples []int16) {
	for i := first; i < first+count; i++ {
		samples = append(samples, int16(amplitude*math.Sin(2*math.Pi*pitch*float64(i)/float64(rate))))
	}
	return samples
}

// level returns how loud a pitch is, in decibels relative to the sines above.
func level(samples []int16, pitch float64, rate int) float64 {
	var sum complex128
	for i, sample := range samples {
		sum += cmplx.Rect(float64(sample), 2*math.Pi*pitch*float64(i)/float64(rate))
	}
	return 20 * math.Log10(2*cmplx.Abs(sum)/float64(len(samples))/amplitude)
}

// convert passes so many packets of a sine through an engine, apart from those that are lost.
func convert(from, to payload.Codec, pitch float64, packetTime, packets int, lost func(packet int) bool) (heard []int16) {
	engine, size := NewEngine(nil), SampleRate(from)*packetTime/1000
	for i := range packets {
		if lost(i) {
			continue
		}
		result := engine.Do(&Job{
			Stream: 1, Codec: from, At: payload.Ticks(i*packetTime) * payload.Millisecond, AfterLoss: lost(i - 1),
			Frames: linear{}.Encode(sine(pitch, SampleRate(from), i*size, size)), Targets: []Target{{Codec: to}},
		})
		for _, frame := range result.Frames[0] {
			heard = linear{}.Decode(heard, frame)
		}
	}
	return heard
}

func none(int) bool { return false }

func TestResamplingPassesSpeechAndNothingThatWouldFoldIntoIt(t *testing.T) {
	down := func(pitch float64) []int16 {
		return convert(payload.Linear16, payload.Linear8, pitch, 20, 11, none)[160:]
	}
	up := func(pitch float64) []int16 {
		return convert(payload.Linear8, payload.Linear16, pitch, 20, 11, none)[320:]
	}
	for _, pitch := range []float64{300, 1000, 3400} {
		assert.InDelta(t, 0, level(down(pitch), pitch, narrowband), 0.1, pitch)
		assert.InDelta(t, 0, level(up(pitch), pitch, wideband), 0.1, pitch)
		assert.Less(t, level(up(pitch), narrowband-pitch, wideband), -60.0, "the image of %v", pitch)
		assert.Less(t, level(down(narrowband-pitch), pitch, narrowband), -60.0, "the alias at %v", pitch)
	}
}

func TestPacketsOfAnyLengthBecomeWholeFrames(t *testing.T) {
	for _, packetTime := range []int{10, 20, 30, 60} {
		heard := convert(payload.Linear8, payload.Linear8, 440, packetTime, 120/packetTime, none)
		require.Equal(t, sine(440, narrowband, 0, 960), heard, packetTime)
	}
}

func TestALostFrameIsConcealedAndALongLossIsNot(t *testing.T) {
	heard := convert(payload.Linear8, payload.Linear8, 130, 20, 10, func(packet int) bool { return packet == 5 })
	said := sine(130, narrowband, 0, 1600)
	require.Len(t, heard, len(said))
	for i := range said {
		require.InDelta(t, said[i], heard[i], amplitude/3, "sample %d", i)
	}
	heard = convert(payload.Linear8, payload.Linear8, 130, 20, 20, func(packet int) bool { return packet >= 5 && packet < 15 })
	require.Len(t, heard, 1600)
}

func TestAJobWithNoTargetsFreesItsStream(t *testing.T) {
	engine := NewEngine(nil)
	result := engine.Do(&Job{Stream: 1, Codec: payload.PCMU, Frames: make([]byte, 160), Targets: []Target{{Codec: payload.Opus}}})
	require.Empty(t, result.Frames[0], "the engine has no Opus")
	require.Len(t, engine.streams, 1)
	engine.Do(&Job{Stream: 1})
	require.Empty(t, engine.streams)
}

package e2e

import (
	"fmt"
	"math"
	"math/cmplx"
	"slices"

	"holdfast/internal/client/audio"
)

const wavHeader = 44 // Bytes.

// tone is a pitch, in hertz. These have whole cycles in a frame, so a lost frame does not shift their phase.
type tone float64

const lowTone, highTone tone = 450, 1050

func (t tone) phase(sample int) float64 {
	return 2 * math.Pi * float64(t) * float64(sample) / audio.SampleRate
}

func (t tone) samples(count int) []int16 {
	samples := make([]int16, count)
	for i := range samples {
		samples[i] = int16(8000 * math.Sin(t.phase(i)))
	}
	return samples
}

// ends requires that the last half second is loud, and nearly all this tone.
func (t tone) ends(samples []int16) error {
	const window, loud, pure = audio.SampleRate / 2, 1000, 0.9
	if len(samples) < window {
		return fmt.Errorf("only %d samples were heard", len(samples))
	}
	var sum complex128
	var energy float64
	for i, sample := range samples[len(samples)-window:] {
		sum += cmplx.Rect(float64(sample), t.phase(i))
		energy += float64(sample) * float64(sample)
	}
	level, share := math.Sqrt(energy/window), 2*math.Pow(cmplx.Abs(sum), 2)/window/energy
	if level < loud || share < pure {
		return fmt.Errorf("what was heard has level %.0f, and %.2f of it is %v Hz", level, share, t)
	}
	return nil
}

// sendTone sends a tone as PCMU until told to stop.
func (l leg) sendTone(t tone) *speech {
	var levels []int16 // The first half of the codes, in rising order; the second half mirrors it.
	for code := range byte(0x80) {
		levels = append(levels, audio.Expand(code))
	}
	var frame []byte
	for _, sample := range t.samples(audio.FrameSamples) {
		code, _ := slices.BinarySearch(levels, min(sample, -sample))
		if sample > 0 {
			code |= 0x80
		}
		frame = append(frame, byte(code))
	}
	return l.sendFrames(func() []byte { return frame })
}

// hears waits until the tone is what the device last heard, as PCMU.
func (d *device) hears(want tone) {
	d.tc.t.Helper()
	d.tc.eventually(func() error {
		var samples []int16
		for _, v := range d.heard("") {
			for _, code := range v.Payload {
				samples = append(samples, audio.Expand(code))
			}
		}
		return want.ends(samples)
	})
}

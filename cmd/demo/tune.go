package main

import (
	"math"
	"slices"
	"time"

	"holdfast/internal/client/audio"
)

const beat = 300 * time.Millisecond

// Pitches, in semitones from concert A.
const c4, g4, c5, d5, e5, f5, g5 = -9, -2, 3, 5, 7, 8, 10

// odeToJoy is the first eight bars of Beethoven's theme.
var odeToJoy = []struct{ pitch, beats float64 }{
	{e5, 1}, {e5, 1}, {f5, 1}, {g5, 1}, {g5, 1}, {f5, 1}, {e5, 1}, {d5, 1},
	{c5, 1}, {c5, 1}, {d5, 1}, {e5, 1}, {e5, 1.5}, {d5, 0.5}, {d5, 2},
	{e5, 1}, {e5, 1}, {f5, 1}, {g5, 1}, {g5, 1}, {f5, 1}, {e5, 1}, {d5, 1},
	{c5, 1}, {c5, 1}, {d5, 1}, {e5, 1}, {d5, 1.5}, {c5, 0.5}, {c5, 2},
}

// tuneFrames returns the tune as PCMU frames. It is played over a drone that never
// rests, so any silence in a recording is a gap.
func tuneFrames() [][]byte {
	var tune []float64
	for _, note := range odeToJoy {
		length := note.beats * beat.Seconds()
		for i := range int(math.Round(length * audio.SampleRate)) {
			t := float64(i) / audio.SampleRate
			tune = append(tune, tone(note.pitch, t)*math.Exp(-1.5*t)*fade(t, length, 0.02))
		}
	}
	encoded, length := make([]byte, len(tune)), float64(len(tune))/audio.SampleRate
	for i, sample := range tune {
		t := float64(i) / audio.SampleRate
		mixed := 0.4*sample + 0.06*(tone(c4, t)+tone(g4, t))
		encoded[i] = audio.Compress(int16(mixed * fade(t, length, 0.1) * math.MaxInt16))
	}
	return slices.Collect(slices.Chunk(encoded, audio.FrameSamples))
}

// tone is a tone with two soft overtones, t seconds after it began.
func tone(pitch, t float64) float64 {
	phase := 2 * math.Pi * 440 * math.Exp2(pitch/12) * t
	return math.Sin(phase) + 0.3*math.Sin(2*phase) + 0.1*math.Sin(3*phase)
}

// fade ramps both ends of a sound, which would otherwise click.
func fade(t, length, ramp float64) float64 { return min(1, t/ramp, (length-t)/ramp) }

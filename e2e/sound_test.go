package e2e

import (
	"fmt"
	"math"
	"path/filepath"
	"sync"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/transcode"
)

// Tones in any codec.

func helperPath() string { return filepath.Join(filepath.Dir(program), transcode.Program) }

func (tc *testCluster) sound(codec payload.Codec) *transcode.Sound {
	tc.t.Helper()
	sound, err := transcode.NewSound(codec, helperPath())
	tc.must(err)
	tc.t.Cleanup(sound.Close)
	return sound
}

// encode returns so many payloads of 20 ms.
func (t tone) encode(sound *transcode.Sound, f payload.Format, count int) (payloads [][]byte, _ error) {
	rate := transcode.SampleRate(f.Codec)
	frame := make([]int16, rate/50)
	for i := range frame {
		frame[i] = int16(8000 * math.Sin(2*math.Pi*float64(t)*float64(i)/float64(rate)))
	}
	for range count {
		packed, err := sound.Encode(f, frame)
		if err != nil {
			return nil, err
		}
		payloads = append(payloads, packed)
	}
	return payloads, nil
}

// narrow returns samples of a tone at the rate that tone.ends expects.
func narrow(samples []int16, codec payload.Codec) (fewer []int16) {
	for i := 0; i < len(samples); i += transcode.SampleRate(codec) / audio.SampleRate {
		fewer = append(fewer, samples[i])
	}
	return fewer
}

func speaking(name string) radioOption {
	return func(c *radio.Config) { c.Codec = radio.CodecNamed(name) }
}

// sing sends a tone in the leg's codec until the test ends.
func (l leg) sing(t tone) {
	format := l.Format()
	sound := l.tc.sound(format.Codec)
	l.sendFrames(func() []byte {
		payloads, err := t.encode(sound, format, 1)
		if err != nil {
			return nil
		}
		return payloads[0]
	})
}

// hearsAnew waits until the last half second that the leg has heard since now is the tone.
func (l leg) hearsAnew(want tone) {
	l.tc.t.Helper()
	format, next := l.Format(), len(l.heard(""))
	sound := l.tc.sound(format.Codec)
	var samples []int16
	l.tc.eventually(func() (err error) {
		for _, v := range l.heard("")[next:] {
			next++
			samples, err = sound.Decode(samples, format, v.Timestamp, v.Payload)
			l.tc.must(err)
		}
		if err := want.ends(narrow(samples, format.Codec)); err != nil {
			return fmt.Errorf("%s, in %s: %w", l.User(), format.Codec, err)
		}
		return nil
	})
}

func allHear(want tone, listeners ...leg) {
	var all sync.WaitGroup
	for _, l := range listeners {
		all.Go(func() { l.hearsAnew(want) })
	}
	all.Wait()
}

package audio

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// steady returns 10 ms of one frame, repeated.
func steady(tag, channels uint16, rate uint32, frame ...byte) []byte {
	file := slices.Concat(WAV(nil)[:36], []byte("LIST\x01\x00\x00\x00x\x00data\xff\xff\xff\xff"), bytes.Repeat(frame, int(rate/100)))
	le.PutUint16(file[20:], tag)
	le.PutUint16(file[22:], channels)
	le.PutUint32(file[24:], rate)
	le.PutUint16(file[34:], uint16(len(frame))*8/channels)
	return file
}

func TestReadWAVTakesWhatRecordersSave(t *testing.T) {
	for name, file := range map[string][]byte{
		"a CD's":  steady(formatPCM, 2, 44100, 0, 0x20, 0, 0x60),
		"8 bits":  steady(formatPCM, 1, 4000, 0xc0),
		"24 bits": steady(formatPCM, 1, 48000, 0xff, 0, 0x40),
		"floats":  steady(formatFloat, 1, 16000, 0, 2, 0, 0x3f),
	} {
		sound, err := ReadWAV(file, SampleRate)
		require.NoError(t, err, name)
		require.Equal(t, slices.Repeat([]int16{0x4000}, SampleRate/100), sound, name)
	}
	_, err := ReadWAV(steady(0x55, 1, 8000, 0), SampleRate)
	require.ErrorContains(t, err, "save it as 16-bit PCM")
}

func FuzzReadWAV(f *testing.F) {
	f.Add(steady(formatMuLaw, 2, 11025, 1, 2))
	f.Fuzz(func(t *testing.T, file []byte) {
		sound, _ := ReadWAV(file, SampleRate)
		require.LessOrEqual(t, len(sound), len(file)*SampleRate/minRate)
	})
}

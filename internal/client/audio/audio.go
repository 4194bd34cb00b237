// Package audio turns WAV files into PCMU, and back.
package audio

import (
	"encoding/binary"
	"math/bits"
)

// The rate of PCMU, and how many samples a packet of 20 ms holds.
const (
	SampleRate   = 8000
	FrameSamples = 160
)

const (
	// The bias makes each segment of μ-law begin at a power of two (ITU-T G.711).
	muBias, muClip = 132, 32635
	muSign         = 0x80
)

// Compress encodes a sample as PCMU.
func Compress(sample int16) byte {
	magnitude, sign := int(sample), 0
	if magnitude < 0 {
		magnitude, sign = -magnitude, muSign
	}
	magnitude = min(magnitude, muClip) + muBias
	segment := bits.Len(uint(magnitude)) - 8
	return ^byte(sign | segment<<4 | magnitude>>(segment+3)&0xf)
}

// Expand decodes a sample of PCMU.
func Expand(code byte) int16 {
	code = ^code
	magnitude := (int16(code&0xf)<<3+muBias)<<(code>>4&7) - muBias
	if code&muSign != 0 {
		return -magnitude
	}
	return magnitude
}

// WAV returns a file of 16-bit mono samples.
func WAV(samples []int16) []byte {
	const channels, sampleBytes = 1, 2
	size := uint32(len(samples) * sampleBytes)
	var file []byte
	for _, field := range []any{
		[]byte("RIFF"), 36 + size, []byte("WAVE"),
		[]byte("fmt "), uint32(16), []uint16{formatPCM, channels},
		[]uint32{SampleRate, SampleRate * sampleBytes}, []uint16{sampleBytes, 8 * sampleBytes},
		[]byte("data"), size, samples,
	} {
		file, _ = binary.Append(file, binary.LittleEndian, field) // Every field has a fixed size.
	}
	return file
}

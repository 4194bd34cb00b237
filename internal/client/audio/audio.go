// Package audio reads and writes WAV files.
package audio

import (
	"encoding/binary"

	"holdfast/internal/codec/g711"
)

// The rate of PCMU, and how many samples a packet of 20 ms holds.
const (
	SampleRate   = 8000
	FrameSamples = 160
)

// Compress encodes a sample as PCMU.
func Compress(sample int16) byte { return g711.MuLaw.Compress(sample) }

// Expand decodes a sample of PCMU.
func Expand(code byte) int16 { return g711.MuLaw.Expand(code) }

// WAV returns a file of 16-bit mono samples at SampleRate.
func WAV(samples []int16) []byte { return WAVAt(SampleRate, samples) }

// WAVAt is WAV for any rate.
func WAVAt(rate int, samples []int16) []byte {
	const channels, sampleBytes = 1, 2
	size := uint32(len(samples) * sampleBytes)
	var file []byte
	for _, field := range []any{
		[]byte("RIFF"), 36 + size, []byte("WAVE"),
		[]byte("fmt "), uint32(16), []uint16{formatPCM, channels},
		[]uint32{uint32(rate), uint32(rate) * sampleBytes}, []uint16{sampleBytes, 8 * sampleBytes},
		[]byte("data"), size, samples,
	} {
		file, _ = binary.Append(file, binary.LittleEndian, field) // Every field has a fixed size.
	}
	return file
}

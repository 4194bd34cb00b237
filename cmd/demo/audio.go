package main

import (
	"encoding/binary"
	"math/bits"
	"time"

	"holdfast/internal/radio"
)

const (
	sampleRate   = 8000
	frameSamples = int(sampleRate * radio.FrameTime / time.Second)

	// The bias makes each segment of μ-law begin at a power of two (ITU-T G.711).
	muBias, muClip = 132, 32635
	muSign         = 0x80
)

// compress encodes a sample as PCMU.
func compress(sample int16) byte {
	magnitude, sign := int(sample), 0
	if magnitude < 0 {
		magnitude, sign = -magnitude, muSign
	}
	magnitude = min(magnitude, muClip) + muBias
	segment := bits.Len(uint(magnitude)) - 8
	return ^byte(sign | segment<<4 | magnitude>>(segment+3)&0xf)
}

// expand decodes a sample of PCMU.
func expand(code byte) int16 {
	code = ^code
	magnitude := (int16(code&0xf)<<3+muBias)<<(code>>4&7) - muBias
	if code&muSign != 0 {
		return -magnitude
	}
	return magnitude
}

// wav returns a file of 16-bit mono samples.
func wav(samples []int16) []byte {
	const linearPCM, channels, sampleBytes = 1, 1, 2
	size := uint32(len(samples) * sampleBytes)
	var file []byte
	for _, field := range []any{
		[]byte("RIFF"), 36 + size, []byte("WAVE"),
		[]byte("fmt "), uint32(16), []uint16{linearPCM, channels},
		[]uint32{sampleRate, sampleRate * sampleBytes}, []uint16{sampleBytes, 8 * sampleBytes},
		[]byte("data"), size, samples,
	} {
		file, _ = binary.Append(file, binary.LittleEndian, field) // Every field has a fixed size.
	}
	return file
}

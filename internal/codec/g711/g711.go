// Package g711 is the two codecs of ITU-T G.711: μ-law, which RTP calls PCMU, and A-law, or PCMA.
//
// A code has a sign, a segment of three bits, and a step of four bits within that segment.
package g711

import "math/bits"

const (
	sign = 0x80
	// muBias makes each segment of μ-law begin at a power of two.
	muBias, muClip = 132, 32635
	// aInverted is the bits that A-law inverts on the line.
	aInverted = 0x55
)

// Law is one of the two codecs.
type Law struct {
	Compress func(sample int16) byte
	samples  [256]int16
	toOther  [256]byte
}

// The two laws.
var (
	MuLaw = newLaw(compressMu, expandMu, compressA)
	ALaw  = newLaw(compressA, expandA, compressMu)
)

func newLaw(compress func(int16) byte, expand func(byte) int16, compressOther func(int16) byte) *Law {
	law := &Law{Compress: compress}
	for code := range law.samples {
		law.samples[code] = expand(byte(code))
		law.toOther[code] = compressOther(law.samples[code])
	}
	return law
}

// Expand decodes a sample.
func (law *Law) Expand(code byte) int16 { return law.samples[code] }

// AppendOther appends codes of this law to dst, converted to the other law.
func (law *Law) AppendOther(dst, codes []byte) []byte {
	for _, code := range codes {
		dst = append(dst, law.toOther[code])
	}
	return dst
}

func compressMu(sample int16) byte {
	magnitude, negative := int(sample), 0
	if magnitude < 0 {
		magnitude, negative = -magnitude, sign
	}
	magnitude = min(magnitude, muClip) + muBias
	segment := bits.Len(uint(magnitude)) - 8
	return ^byte(negative | segment<<4 | magnitude>>(segment+3)&0xf)
}

func expandMu(code byte) int16 {
	code = ^code
	magnitude := (int16(code&0xf)<<3+muBias)<<(code>>4&7) - muBias
	if code&sign != 0 {
		return -magnitude
	}
	return magnitude
}

func compressA(sample int16) byte {
	magnitude, positive := int(sample), sign
	if magnitude < 0 {
		magnitude, positive = ^magnitude, 0
	}
	segment := max(bits.Len(uint(magnitude))-8, 0)
	step := magnitude >> (max(segment, 1) + 3) & 0xf // The first two segments have steps of one size.
	return byte(positive|segment<<4|step) ^ aInverted
}

func expandA(code byte) int16 {
	code ^= aInverted
	magnitude := int16(code&0xf)<<4 + 8
	if segment := code >> 4 & 7; segment > 0 {
		magnitude = (magnitude + 256) << (segment - 1)
	}
	if code&sign == 0 {
		return -magnitude
	}
	return magnitude
}

package audio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// The format tags of a WAV file.
const (
	formatPCM        = 1
	formatFloat      = 3
	formatMuLaw      = 7
	formatExtensible = 0xfffe

	minRate, maxRate = 4000, 384_000
)

var le = binary.LittleEndian

// ReadWAV returns the sound of a file as one channel at a rate. It reads PCM of 8 to 32 bits, 32-bit floats and μ-law.
func ReadWAV(file []byte, wantedRate int) ([]int16, error) {
	if len(file) < 12 || string(file[:4]) != "RIFF" || string(file[8:12]) != "WAVE" {
		return nil, errors.New("it is not a WAV file")
	}
	chunks := map[string][]byte{}
	for rest := file[12:]; len(rest) >= 8; {
		size := int(min(int64(le.Uint32(rest[4:])), int64(len(rest)-8))) // A file that was written to a pipe overstates it.
		chunks[string(rest[:4])], rest = rest[8:8+size], rest[min(8+size+size%2, len(rest)):]
	}
	format, data := chunks["fmt "], chunks["data"]
	if len(format) < 16 || len(data) == 0 {
		return nil, errors.New("the WAV file has no sound in it")
	}
	tag, channels, rate, bits := le.Uint16(format), int(le.Uint16(format[2:])), int(le.Uint32(format[4:])), int(le.Uint16(format[14:]))
	if tag == formatExtensible && len(format) >= 26 {
		tag = le.Uint16(format[24:])
	}
	sample := decoderOf(tag, bits)
	if sample == nil || channels == 0 || rate < minRate || rate > maxRate {
		return nil, fmt.Errorf("the WAV file has format %d, with %d bits and %d channels at %d Hz: save it as 16-bit PCM", tag, bits, channels,
			rate)
	}
	width := bits / 8
	frames := len(data) / (width * channels)
	sound := make([]int16, frames*wantedRate/rate)
	for i := range sound { // The mean of all that falls in a sample's time is filter enough for speech.
		first := i * rate / wantedRate * channels
		end, sum := max((i+1)*rate/wantedRate*channels, first+channels), 0
		for at := first; at < end; at++ {
			sum += int(sample(data[at*width:]))
		}
		sound[i] = int16(sum / (end - first))
	}
	return sound, nil
}

func decoderOf(tag uint16, bits int) func([]byte) int16 {
	switch {
	case tag == formatPCM && bits == 8:
		return func(b []byte) int16 { return (int16(b[0]) - 128) << 8 }
	case tag == formatPCM && (bits == 16 || bits == 24 || bits == 32):
		return func(b []byte) int16 { return int16(le.Uint16(b[bits/8-2:])) }
	case tag == formatFloat && bits == 32:
		return func(b []byte) int16 {
			return int16(max(-1, min(1, math.Float32frombits(le.Uint32(b)))) * math.MaxInt16)
		}
	case tag == formatMuLaw && bits == 8:
		return func(b []byte) int16 { return Expand(b[0]) }
	}
	return nil
}

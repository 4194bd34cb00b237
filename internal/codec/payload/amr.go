package payload

import (
	"errors"
	"math/bits"
	"slices"
)

// The payloads of AMR and AMR-WB (RFC 4867 4.3, 4.4). Both packings have a mode request, a table of contents, and then the frames.
// The octet-aligned one pads each of those to whole bytes, and the bandwidth-efficient one pads only the end.
//
//	mode request    CMR (4 bits)
//	each entry      F (1): more follow    FT (4): frame type    Q (1): the frame is undamaged

// Modes is a set of AMR's bit rates: bit n stands for mode n.
type Modes uint16

// AllModes returns the speech modes of AMR or AMR-WB.
func AllModes(c Codec) Modes {
	if c == AMR {
		return 1<<8 - 1
	}
	return 1<<9 - 1
}

// Within reports whether every mode of m is in other.
func (m Modes) Within(other Modes) bool { return m&^other == 0 }

// Highest returns the fastest mode of a set that is not empty.
func (m Modes) Highest() uint8 { return uint8(bits.Len16(uint16(m)) - 1) }

// Lowest returns the slowest mode of a set that is not empty.
func (m Modes) Lowest() uint8 { return uint8(bits.TrailingZeros16(uint16(m))) }

const (
	// NoData is a frame that has only its header.
	NoData = 15<<3 | undamaged

	noModeRequest = 15
	undamaged     = 1 << 2
	maxFrames     = 12 // 240 ms, the longest packet of TS 26.114 7.4.2.
	unused        = -1
)

// frameBits is the size of each frame type (TS 26.101 table 1a, TS 26.201 table 1a).
var frameBits = [2][16]int{
	{95, 103, 118, 134, 148, 159, 204, 244, 39, unused, unused, unused, unused, unused, unused, 0},
	{132, 177, 253, 285, 317, 365, 397, 461, 477, 40, unused, unused, unused, unused, 0, 0},
}

var (
	errTruncated     = errors.New("the AMR payload is shorter than its table of contents says")
	errFrameType     = errors.New("the AMR payload has an unknown frame type")
	errTooManyFrames = errors.New("the AMR payload has more than 12 frames")
)

func frameType(header byte) byte { return header >> 3 & 0xf }

func bitsOf(c Codec, header byte) int { return frameBits[c-AMR][frameType(header)] }

// CutFrame splits off the first AMR frame, with its header. It returns nil if frames does not begin with a whole one.
func CutFrame(c Codec, frames []byte) (frame, rest []byte) {
	if len(frames) == 0 || bitsOf(c, frames[0]) == unused {
		return nil, nil
	}
	size := 1 + (bitsOf(c, frames[0])+7)/8
	if size > len(frames) {
		return nil, nil
	}
	return frames[:size], frames[size:]
}

// ModesIn returns the modes of the speech in AMR frames. It is empty for comfort noise.
func ModesIn(c Codec, frames []byte) (modes Modes) {
	for frame, rest := CutFrame(c, frames); frame != nil; frame, rest = CutFrame(c, rest) {
		modes |= 1 << frameType(frame[0])
	}
	return modes & AllModes(c)
}

// LimitModeRequest makes an AMR payload ask its receiver to send no mode above limit (RFC 4867 4.3.1).
func LimitModeRequest(payload []byte, limit uint8) {
	payload[0] = min(payload[0]>>4, limit)<<4 | payload[0]&0xf
}

func unpackAMR(dst []byte, f Format, payload []byte) ([]byte, error) {
	r := bitReader{data: payload, padded: f.OctetAligned}
	r.read(4)
	r.pad()
	headers := make([]byte, 0, maxFrames)
	for more := true; more; {
		entry := r.read(6)
		r.pad()
		switch {
		case len(headers) == maxFrames:
			return nil, errTooManyFrames
		case bitsOf(f.Codec, entry) == unused:
			return nil, errFrameType
		}
		more = entry&0x80 != 0
		headers = append(headers, entry&0x7f)
	}
	for _, header := range headers {
		dst = append(dst, header)
		for left := bitsOf(f.Codec, header); left > 0; left -= 8 {
			dst = append(dst, r.read(min(left, 8)))
		}
		r.pad()
	}
	if r.at > 8*len(payload) {
		return nil, errTruncated
	}
	return dst, nil
}

func packAMR(dst []byte, f Format, frames []byte) []byte {
	w := bitWriter{data: slices.Grow(dst, len(frames)+1), padded: f.OctetAligned}
	w.write(noModeRequest<<4, 4)
	w.pad()
	for frame, rest := CutFrame(f.Codec, frames); frame != nil; frame, rest = CutFrame(f.Codec, rest) {
		entry := frame[0] & 0x7f
		if len(rest) > 0 {
			entry |= 0x80
		}
		w.write(entry, 6)
		w.pad()
	}
	for frame, rest := CutFrame(f.Codec, frames); frame != nil; frame, rest = CutFrame(f.Codec, rest) {
		left := bitsOf(f.Codec, frame[0])
		for _, b := range frame[1:] {
			w.write(b, min(left, 8))
			left -= 8
		}
		w.pad()
	}
	return w.data
}

// bitReader reads zeros past the end, so its user checks at once, when it is done.
type bitReader struct {
	data   []byte
	at     int
	padded bool
}

// read returns the next n bits, at most 8, at the top of a byte.
func (r *bitReader) read(n int) byte {
	var window uint16
	if i := r.at / 8; i+1 < len(r.data) {
		window = uint16(r.data[i])<<8 | uint16(r.data[i+1])
	} else if i < len(r.data) {
		window = uint16(r.data[i]) << 8
	}
	value := byte(window << (r.at % 8) >> 8)
	r.at += n
	return value &^ (0xff >> n)
}

func (r *bitReader) pad() {
	if r.padded {
		r.at = (r.at + 7) &^ 7
	}
}

type bitWriter struct {
	data   []byte
	free   int // Bits of the last byte.
	padded bool
}

// write appends the top n bits of value.
func (w *bitWriter) write(value byte, n int) {
	value &^= 0xff >> n
	if w.free > 0 {
		w.data[len(w.data)-1] |= value >> (8 - w.free)
	}
	if n > w.free {
		w.data = append(w.data, value<<w.free)
		w.free += 8
	}
	w.free -= n
}

func (w *bitWriter) pad() {
	if w.padded {
		w.free = 0
	}
}

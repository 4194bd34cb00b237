package native

import (
	"slices"
	"unsafe"

	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/transcode"
)

// RTP has G.722 only at 64 kbit/s (RFC 3551 4.5.2), where a byte holds two samples.
const (
	g722Bitrate    = 64000
	samplesPerByte = 2
)

func loadG722(l *linker) transcode.Codec {
	var newDecoder, decode, freeDecoder, newEncoder, encode, freeEncoder function
	l.link(library{"libspandsp.so.2", "libspandsp2"}, map[string]*function{
		"g722_decode_init": &newDecoder, "g722_decode": &decode, "g722_decode_free": &freeDecoder,
		"g722_encode_init": &newEncoder, "g722_encode": &encode, "g722_encode_free": &freeEncoder,
	})
	return transcode.Codec{
		NewDecoder: func() transcode.Decoder {
			decoder := g722Coder{state{newDecoder.call(0, g722Bitrate, 0), freeDecoder}, decode}
			return transcode.Concealing(decoder, transcode.SampleRate(payload.G722))
		},
		NewEncoder: func(uint8) transcode.Encoder {
			return g722Coder{state{newEncoder.call(0, g722Bitrate, 0), freeEncoder}, encode}
		},
	}
}

type g722Coder struct {
	state
	convert function
}

func (c g722Coder) Decode(dst []int16, frames []byte) []int16 {
	if len(frames) == 0 {
		return dst
	}
	start, samples := len(dst), samplesPerByte*len(frames)
	dst = slices.Grow(dst, samples)[:start+samples]
	c.convert.call(c.handle, uintptr(unsafe.Pointer(&dst[start])), uintptr(unsafe.Pointer(&frames[0])), uintptr(len(frames)))
	return dst
}

func (c g722Coder) Encode(samples []int16) []byte {
	frame := make([]byte, len(samples)/samplesPerByte)
	c.convert.call(c.handle, uintptr(unsafe.Pointer(&frame[0])), uintptr(unsafe.Pointer(&samples[0])), uintptr(len(samples)))
	return frame
}

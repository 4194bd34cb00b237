package native

import (
	"slices"
	"unsafe"

	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/transcode"
)

// maxAMRFrame is more than the largest frame, which is 61 bytes with its header.
const maxAMRFrame = 64

// The libraries of both codecs have the same functions under different names, and read and write the frames of RFC 4867 5.3.
type amrFunctions struct {
	codec                           payload.Codec
	newDecoder, decode, freeDecoder function
	newEncoder, encode, freeEncoder function
}

func loadAMRWB(l *linker) transcode.Codec {
	f := &amrFunctions{codec: payload.AMRWB}
	l.link(library{"libopencore-amrwb.so.0", "libopencore-amrwb0"},
		map[string]*function{"D_IF_init": &f.newDecoder, "D_IF_decode": &f.decode, "D_IF_exit": &f.freeDecoder})
	l.link(library{"libvo-amrwbenc.so.0", "libvo-amrwbenc0"},
		map[string]*function{"E_IF_init": &f.newEncoder, "E_IF_encode": &f.encode, "E_IF_exit": &f.freeEncoder})
	return f.asCodec()
}

func loadAMR(l *linker) transcode.Codec {
	f := &amrFunctions{codec: payload.AMR}
	l.link(library{"libopencore-amrnb.so.0", "libopencore-amrnb0"}, map[string]*function{
		"Decoder_Interface_init": &f.newDecoder, "Decoder_Interface_Decode": &f.decode, "Decoder_Interface_exit": &f.freeDecoder,
		"Encoder_Interface_init": &f.newEncoder, "Encoder_Interface_Encode": &f.encode, "Encoder_Interface_exit": &f.freeEncoder,
	})
	return f.asCodec()
}

func (f *amrFunctions) asCodec() transcode.Codec {
	const noDTX = 0
	return transcode.Codec{
		NewDecoder: func() transcode.Decoder {
			return &amrDecoder{state: state{f.newDecoder.call(), f.freeDecoder}, functions: f}
		},
		NewEncoder: func(mode uint8) transcode.Encoder {
			return amrEncoder{state{f.newEncoder.call(noDTX), f.freeEncoder}, f, mode}
		},
	}
}

type amrDecoder struct {
	state
	functions *amrFunctions
	// frame is a copy with room to spare, since the library is not told how long a frame is.
	frame [maxAMRFrame]byte
}

func (d *amrDecoder) Decode(dst []int16, frames []byte) []int16 {
	const undamaged = 1 << 2
	codec := d.functions.codec
	for frame, rest := payload.CutFrame(codec, frames); frame != nil; frame, rest = payload.CutFrame(codec, rest) {
		if frame[0]&undamaged == 0 { // The library ignores that bit, and would play the damage.
			dst = d.Conceal(dst)
			continue
		}
		copy(d.frame[:], frame)
		dst = d.decodeFrame(dst)
	}
	return dst
}

// Conceal gives the decoder an empty frame. In the middle of speech, it takes that for a lost one (TS 26.091, TS 26.191).
func (d *amrDecoder) Conceal(dst []int16) []int16 {
	d.frame[0] = payload.NoData
	return d.decodeFrame(dst)
}

func (d *amrDecoder) decodeFrame(dst []int16) []int16 {
	start, samples := len(dst), transcode.SampleRate(d.functions.codec)/50
	dst = slices.Grow(dst, samples)[:start+samples]
	d.functions.decode.call(d.handle, uintptr(unsafe.Pointer(&d.frame[0])), uintptr(unsafe.Pointer(&dst[start])), 0)
	return dst
}

type amrEncoder struct {
	state
	functions *amrFunctions
	mode      uint8
}

func (e amrEncoder) Encode(samples []int16) []byte {
	samples = slices.Clone(samples) // The library filters them in place, and other encoders need them too.
	frame := make([]byte, maxAMRFrame)
	size := e.functions.encode.call(e.handle, uintptr(e.mode), uintptr(unsafe.Pointer(&samples[0])), uintptr(unsafe.Pointer(&frame[0])), 0)
	return frame[:max(int32(size), 0)]
}

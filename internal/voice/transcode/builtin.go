package transcode

import (
	"encoding/binary"

	"holdfast/internal/codec/g711"
	"holdfast/internal/codec/payload"
)

// The codecs that need no library.

// LawOf returns the law of PCMU or PCMA.
func LawOf(c payload.Codec) *g711.Law {
	if c == payload.PCMA {
		return g711.ALaw
	}
	return g711.MuLaw
}

func builtInCodecs() map[payload.Codec]Codec {
	codecs := map[payload.Codec]Codec{}
	for name, codec := range map[payload.Codec]stateless{
		payload.PCMU: companded{g711.MuLaw}, payload.PCMA: companded{g711.ALaw}, payload.Linear8: linear{}, payload.Linear16: linear{},
	} {
		codecs[name] = Codec{
			NewDecoder: func() Decoder { return Concealing(codec, SampleRate(name)) },
			NewEncoder: func(uint8) Encoder { return codec },
		}
	}
	return codecs
}

type stateless interface {
	WaveformDecoder
	Encoder
}

type companded struct{ law *g711.Law }

func (c companded) Decode(dst []int16, frames []byte) []int16 {
	for _, code := range frames {
		dst = append(dst, c.law.Expand(code))
	}
	return dst
}

func (c companded) Encode(samples []int16) []byte {
	frame := make([]byte, len(samples))
	for i, sample := range samples {
		frame[i] = c.law.Compress(sample)
	}
	return frame
}

func (companded) Close() {}

type linear struct{}

func (linear) Decode(dst []int16, frames []byte) []int16 {
	for ; len(frames) >= 2; frames = frames[2:] {
		dst = append(dst, int16(binary.LittleEndian.Uint16(frames)))
	}
	return dst
}

func (linear) Encode(samples []int16) []byte {
	frame, _ := binary.Append(nil, binary.LittleEndian, samples) // Samples have a fixed size.
	return frame
}

func (linear) Close() {}

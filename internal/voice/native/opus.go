package native

import (
	"slices"
	"unsafe"

	"holdfast/internal/voice/transcode"
)

// The constants of opus_defines.h, and our choices among them.
const (
	opusApplicationVoIP = 2048
	opusSetBitrate      = 4002
	opusSetComplexity   = 4010

	opusRate    = 16000
	opusBitrate = 24000 // RFC 7587 3.1.1 finds 16 to 20 kbit/s enough for wideband speech, and this has been coded once before.
	// opusComplexity is on a scale to 10. The top of the scale costs three times the CPU, for little that speech gains.
	opusComplexity = 3

	opusFrame      = opusRate / 50
	maxOpusSamples = 6 * opusFrame // A packet holds at most 120 ms (RFC 6716 3.2.5).
	maxOpusPacket  = 256           // Four times the mean at our bit rate.
)

type opusFunctions struct {
	newDecoder, decode, freeDecoder          function
	newEncoder, control, encode, freeEncoder function
}

func loadOpus(l *linker) transcode.Codec {
	const mono = 1
	f := &opusFunctions{}
	l.link(library{"libopus.so.0", "libopus0"}, map[string]*function{
		"opus_decoder_create": &f.newDecoder, "opus_decode": &f.decode, "opus_decoder_destroy": &f.freeDecoder,
		"opus_encoder_create": &f.newEncoder, "opus_encoder_ctl": &f.control, "opus_encode": &f.encode, "opus_encoder_destroy": &f.freeEncoder,
	})
	return transcode.Codec{
		NewDecoder: func() transcode.Decoder {
			return opusCoder{state{f.newDecoder.call(opusRate, mono, 0), f.freeDecoder}, f}
		},
		NewEncoder: func(uint8) transcode.Encoder {
			handle := f.newEncoder.call(opusRate, mono, opusApplicationVoIP, 0)
			f.control.call(handle, opusSetBitrate, opusBitrate)
			f.control.call(handle, opusSetComplexity, opusComplexity)
			return opusCoder{state{handle, f.freeEncoder}, f}
		},
	}
}

type opusCoder struct {
	state
	functions *opusFunctions
}

func (c opusCoder) Decode(dst []int16, packet []byte) []int16 {
	if len(packet) == 0 {
		return dst
	}
	return c.decode(dst, packet, maxOpusSamples)
}

// Conceal gives the decoder no packet, which is how it is told of a loss.
func (c opusCoder) Conceal(dst []int16) []int16 { return c.decode(dst, nil, opusFrame) }

func (c opusCoder) decode(dst []int16, packet []byte, room int) []int16 {
	start := len(dst)
	dst = slices.Grow(dst, room)[:start+room]
	samples := c.functions.decode.call(
		c.handle, uintptr(unsafe.Pointer(unsafe.SliceData(packet))), uintptr(len(packet)), uintptr(unsafe.Pointer(&dst[start])), uintptr(room), 0)
	return dst[:start+max(int(int32(samples)), 0)]
}

func (c opusCoder) Encode(samples []int16) []byte {
	packet := make([]byte, maxOpusPacket)
	size := c.functions.encode.call(
		c.handle, uintptr(unsafe.Pointer(&samples[0])), uintptr(len(samples)), uintptr(unsafe.Pointer(&packet[0])), maxOpusPacket)
	return packet[:max(int32(size), 0)]
}

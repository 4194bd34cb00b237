package scenario

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"strings"

	"holdfast/bench/internal/harness"
	"holdfast/internal/client/phones"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/voice/transcode"
)

// Private calls whose two parties differ, and both talk.

// transcodedCalls has 60 streams, which a node on two cores allows by default.
const transcodedCalls = 30

// encrypted is calls from a phone with SRTP to one without, so each packet is decrypted or encrypted once.
func (s *loads) encrypted(ctx context.Context, nodes int) (*harness.Outcome, error) {
	plain := phones.Voice{PayloadType: 8, Encoding: "PCMA/8000", ClockRate: 8000, Payloads: [][]byte{make([]byte, 160)}}
	secure := plain
	secure.Crypto = sdes.Crypto{Tag: 1, Suite: sdes.AES128CM80, Key: strings.Repeat("k", sdes.AES128CM80.KeySize())}
	return s.between(&secure, &plain, "RTP/AVP").relay(ctx, nodes)
}

// transcoded is calls from a phone with a codec to one with PCMA.
func (s *loads) transcoded(ctx context.Context, nodes int, codec string) (*harness.Outcome, error) {
	caller, err := voiceIn(s.env, codec)
	if err != nil {
		return nil, err
	}
	callee, err := voiceIn(s.env, "PCMA")
	if err != nil {
		return nil, err
	}
	unlike := s.between(caller, callee, "codec-mask-all codec-transcode-PCMA")
	unlike.calls = min(s.calls, transcodedCalls)
	o, err := unlike.relay(ctx, nodes)
	if err == nil { // A transcoder may keep the end of each stream, for want of the samples that would fill its last frame.
		o.Missed = max(0, o.Missed-2*unlike.calls)
	}
	return o, err
}

func (s *loads) between(caller, callee *phones.Voice, offerFlags string) *loads {
	unlike := *s
	unlike.offerFlags = offerFlags
	unlike.voice = func(phone int) *phones.Voice { return [...]*phones.Voice{caller, callee}[phone%2] }
	return &unlike
}

func helperOf(env *harness.Environment) string {
	return filepath.Join(filepath.Dir(env.Binary), transcode.Program)
}

// voiceIn returns two seconds of a vowel whose pitch wanders. An encoder has less to do for silence, or for a pure tone.
func voiceIn(env *harness.Environment, name string) (*phones.Voice, error) {
	codec := radio.CodecNamed(name)
	format := payload.Describe(codec.Name, codec.ClockRate, codec.Channels, "", 0)
	sound, err := transcode.NewSound(format.Codec, helperOf(env))
	if err != nil {
		return nil, err
	}
	defer sound.Close()
	voice := &phones.Voice{PayloadType: codec.PayloadType, Encoding: fmt.Sprint(codec.Name, "/", codec.ClockRate), ClockRate: codec.ClockRate}
	if codec.Channels != 0 {
		voice.Encoding += fmt.Sprint("/", codec.Channels)
	}
	rate, noise, phase := transcode.SampleRate(format.Codec), rand.New(rand.NewPCG(1, 1)), 0.0
	frame := make([]int16, rate/50)
	for n := range 100 {
		for i := range frame {
			phase += (140 + 30*math.Sin(float64(n)/8)) / float64(rate)
			frame[i] = int16(8000*(math.Mod(phase, 1)-0.5) + 300*noise.NormFloat64())
		}
		packed, err := sound.Encode(format, frame)
		if err != nil {
			return nil, err
		}
		voice.Payloads = append(voice.Payloads, packed)
	}
	return voice, nil
}

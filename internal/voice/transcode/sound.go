package transcode

import (
	"fmt"

	"holdfast/internal/codec/payload"
)

// Sound encodes and decodes one codec for a client, as samples at the codec's SampleRate. It is not safe for concurrent use.
type Sound struct {
	do     func([]Job) ([]Result, error)
	helper *Helper
	linear payload.Codec
	sent   payload.Ticks
}

// The streams of a Sound.
const encoding, decoding = 1, 2

// NewSound starts the helper at a path, unless the codec needs none.
func NewSound(codec payload.Codec, helperPath string) (*Sound, error) {
	s := &Sound{linear: payload.Linear16}
	if SampleRate(codec) == narrowband {
		s.linear = payload.Linear8
	}
	if codec.IsG711() {
		engine := NewEngine(nil)
		s.do = func(jobs []Job) ([]Result, error) { return []Result{engine.Do(&jobs[0])}, nil }
		return s, nil
	}
	helper, err := Start(helperPath)
	if err != nil {
		return nil, fmt.Errorf("%s needs %s beside this program: %w", codec, Program, err)
	}
	if remedy := helper.Missing[codec]; remedy != "" {
		helper.Close()
		return nil, fmt.Errorf("%s needs a library: %s", codec, remedy)
	}
	s.helper, s.do = helper, helper.Do
	return s, nil
}

// Encode returns the payload for the next 20 ms, which samples must hold exactly.
func (s *Sound) Encode(f payload.Format, samples []int16) ([]byte, error) {
	job := Job{Stream: encoding, Codec: s.linear, At: s.sent, Frames: linear{}.Encode(samples), Targets: []Target{TargetOf(f)}}
	s.sent += payload.FrameTime
	results, err := s.do([]Job{job})
	if err != nil {
		return nil, err
	}
	var packed []byte
	for _, frame := range results[0].Frames[0] {
		packed = payload.Pack(packed, f, frame)
	}
	return packed, nil
}

// Decode appends the samples of a packet's payload to dst.
func (s *Sound) Decode(dst []int16, f payload.Format, timestamp uint32, packed []byte) ([]int16, error) {
	frames, err := payload.Unpack(nil, f, packed)
	if err != nil {
		return dst, err
	}
	at := payload.TicksOf(int64(timestamp), f.ClockRate)
	results, err := s.do([]Job{{Stream: decoding, Codec: f.Codec, At: at, Frames: frames, Targets: []Target{{Codec: s.linear}}}})
	if err != nil {
		return dst, err
	}
	for _, frame := range results[0].Frames[0] {
		dst = linear{}.Decode(dst, frame)
	}
	return dst, nil
}

// Close ends the helper, if there is one.
func (s *Sound) Close() {
	if s.helper != nil {
		s.helper.Close()
	}
}

package transcode

import (
	"fmt"

	"holdfast/internal/codec/payload"
)

// maxRestarts is how many frames may crash the helper before Decoders gives up.
const maxRestarts = 5

// Decoders turns stored packets of any codec into samples, with a helper of its own. It is not safe for concurrent use.
type Decoders struct {
	path       string
	builtIn    *Engine
	helper     *Helper // Nil until it is needed.
	restarts   int
	lastStream uint64
}

// NewDecoders takes the path of the helper.
func NewDecoders(helperPath string) *Decoders {
	return &Decoders{path: helperPath, builtIn: NewEngine(nil)}
}

// WhyNot says what a codec needs before it can be decoded, or "" if nothing.
func (d *Decoders) WhyNot(c payload.Codec) string {
	if c.IsG711() {
		return ""
	}
	if err := d.start(); err != nil {
		return fmt.Sprintf("%s needs %s on this node: %v", c, Program, err)
	}
	if remedy := d.helper.Missing[c]; remedy != "" {
		return fmt.Sprintf("%s needs a library on this node: %s", c, remedy)
	}
	return ""
}

func (d *Decoders) start() (err error) {
	if d.helper == nil {
		d.helper, err = Start(d.path)
	}
	return err
}

// do gives a job that crashes the helper no frames.
func (d *Decoders) do(job Job) (Result, error) {
	if job.Codec.IsG711() {
		return d.builtIn.Do(&job), nil
	}
	if err := d.start(); err != nil {
		return Result{}, err
	}
	results, err := d.helper.Do([]Job{job})
	if err == nil {
		return results[0], nil
	}
	d.Close()
	d.restarts++
	if d.restarts > maxRestarts {
		return Result{}, fmt.Errorf("%s keeps failing: %w", Program, err)
	}
	return Result{}, nil
}

// Close ends the helper.
func (d *Decoders) Close() {
	if d.helper != nil {
		d.helper.Close()
		d.helper = nil
	}
}

// Stream is one talker.
type Stream struct {
	decoders *Decoders
	id       uint64
	linear   payload.Codec
	codec    payload.Codec // Of the last packet.
}

// NewStream returns one whose samples have a rate that SampleRate gives for some codec.
func (d *Decoders) NewStream(rate int) *Stream {
	d.lastStream++
	s := &Stream{decoders: d, id: d.lastStream, linear: payload.Linear16}
	if rate == narrowband {
		s.linear = payload.Linear8
	}
	return s
}

// Decode returns the whole frames of 20 ms that a payload completes, and when they begin. A malformed payload completes none.
func (s *Stream) Decode(f payload.Format, at payload.Ticks, packed []byte) (begins payload.Ticks, samples []int16, _ error) {
	frames, malformed := payload.Unpack(nil, f, packed)
	if malformed != nil || f.Codec == payload.Other {
		return at, nil, nil
	}
	s.codec = f.Codec
	result, err := s.decoders.do(Job{Stream: s.id, Codec: f.Codec, At: at, Frames: frames, Targets: []Target{{Codec: s.linear}}})
	for _, target := range result.Frames {
		for _, frame := range target {
			samples = linear{}.Decode(samples, frame)
		}
	}
	return result.At, samples, err
}

// Close frees the stream's decoder.
func (s *Stream) Close() {
	if s.codec != payload.Other {
		_, _ = s.decoders.do(Job{Stream: s.id, Codec: s.codec}) // A helper that has failed has freed it too.
		s.codec = payload.Other
	}
}

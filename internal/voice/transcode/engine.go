// Package transcode converts speech from one codec to others. A talker is decoded once, and encoded once for each target.
//
// An [Engine] does the work, with whichever codecs it is given. Those written in C run in the program holdfast-codecs,
// so that a crash on a hostile frame costs a few packets and not a node. [Serve] is that program's side, and [Helper] its user's.
package transcode

import (
	"slices"

	"holdfast/internal/codec/payload"
)

// maxConcealment is how much lost speech is made up. Beyond that, silence sounds better than a guess.
const maxConcealment = 5 * payload.FrameTime

// Decoder turns one talker's frames into samples, at the codec's SampleRate.
type Decoder interface {
	// Decode appends the samples of frames to dst. It appends none for frames that it cannot read.
	Decode(dst []int16, frames []byte) []int16
	// Conceal appends 20 ms that stand in for a lost frame.
	Conceal(dst []int16) []int16
	Close()
}

// Encoder turns samples into frames.
type Encoder interface {
	// Encode returns the frame for 20 ms of samples, in new memory.
	Encode(samples []int16) []byte
	Close()
}

// Codec makes the decoders and encoders of one codec. The mode is AMR's, and other codecs ignore it.
type Codec struct {
	NewDecoder func() Decoder
	NewEncoder func(mode uint8) Encoder
}

// SampleRate returns the rate of a codec's samples. Opus is used at 16 kHz, since no other codec here has more.
func SampleRate(c payload.Codec) int {
	if c.IsG711() || c == payload.AMR || c == payload.Linear8 {
		return narrowband
	}
	return wideband
}

// Target is what a listener needs encoded, whatever its packing.
type Target struct {
	Codec payload.Codec
	Mode  uint8
}

// TargetOf returns the target for a listener's format. AMR-WB is sent at no more than 12.65 kbit/s if the listener allows that,
// since a radio bearer is commonly sized for that mode.
func TargetOf(f payload.Format) Target {
	const upTo12650 payload.Modes = 1<<3 - 1
	target := Target{Codec: f.Codec}
	switch {
	case f.Codec == payload.AMR:
		target.Mode = f.Modes.Highest()
	case f.Codec == payload.AMRWB && f.Modes&upTo12650 != 0:
		target.Mode = (f.Modes & upTo12650).Highest()
	case f.Codec == payload.AMRWB:
		target.Mode = f.Modes.Lowest()
	}
	return target
}

// Job is one packet of a talker. It says all about its stream, so a helper that has just started can go on with it.
type Job struct {
	Stream uint64
	Codec  payload.Codec
	At     payload.Ticks
	Frames []byte
	// AfterLoss says that a gap before At is lost packets, and not a pause.
	AfterLoss bool
	// A job with no Targets ends its stream.
	Targets []Target
}

// Result has the frames of 20 ms that a job has completed, for each of its targets. The first begins at At.
type Result struct {
	At     payload.Ticks
	Frames [][][]byte
}

// Engine holds the state of streams. It is not safe for concurrent use.
type Engine struct {
	codecs  map[payload.Codec]Codec
	streams map[uint64]*stream
}

// NewEngine returns an engine with G.711, linear PCM, and more codecs.
func NewEngine(more map[payload.Codec]Codec) *Engine {
	e := &Engine{codecs: builtInCodecs(), streams: map[uint64]*stream{}}
	for name, codec := range more {
		e.codecs[name] = codec
	}
	return e
}

type stream struct {
	codec    payload.Codec
	decoder  Decoder
	encoders map[Target]Encoder
	// pending is what has been decoded, and is too short for a frame. It ends at next.
	pending   []int16
	next      payload.Ticks
	resampler resampler
	resampled []int16
}

// Do does one job. A target whose codec the engine lacks gets no frames.
func (e *Engine) Do(job *Job) Result {
	result := Result{Frames: make([][][]byte, len(job.Targets))}
	s := e.streamFor(job)
	if s == nil {
		return result
	}
	s.decode(job)
	rate := SampleRate(s.codec)
	result.At = s.next - payload.TicksOf(int64(len(s.pending)), uint32(rate))
	resamples := slices.ContainsFunc(job.Targets, func(t Target) bool { return SampleRate(t.Codec) != rate })
	samples := s.pending
	for size := rate / framesPerSecond; len(samples) >= size; samples = samples[size:] {
		if resamples {
			s.resampled = s.resampler.convert(s.resampled[:0], samples[:size], rate)
		}
		for i, target := range job.Targets {
			frame := samples[:size]
			if SampleRate(target.Codec) != rate {
				frame = s.resampled
			}
			if encoder := e.encoderFor(s, target); encoder != nil {
				result.Frames[i] = append(result.Frames[i], encoder.Encode(frame))
			}
		}
	}
	s.pending = append(s.pending[:0], samples...)
	return result
}

// streamFor returns the job's stream, or nil if the job ends it or cannot be decoded.
func (e *Engine) streamFor(job *Job) *stream {
	s := e.streams[job.Stream]
	codec, known := e.codecs[job.Codec]
	switch {
	case len(job.Targets) == 0 || !known:
		s.close()
		delete(e.streams, job.Stream)
		return nil
	case s == nil || s.codec != job.Codec:
		s.close()
		s = &stream{codec: job.Codec, decoder: codec.NewDecoder(), encoders: map[Target]Encoder{}, next: job.At}
		e.streams[job.Stream] = s
	}
	return s
}

func (e *Engine) encoderFor(s *stream, target Target) Encoder {
	if codec, known := e.codecs[target.Codec]; known && s.encoders[target] == nil {
		s.encoders[target] = codec.NewEncoder(target.Mode)
	}
	return s.encoders[target]
}

// decode adds a job's samples to those that are pending, after making up for any that were lost.
func (s *stream) decode(job *Job) {
	rate := uint32(SampleRate(s.codec))
	switch gap := job.At - s.next; {
	case gap == 0:
	case job.AfterLoss && gap > 0 && gap <= maxConcealment:
		end := len(s.pending) + int(gap.Timestamp(rate))
		for range (gap + payload.FrameTime - 1) / payload.FrameTime {
			s.pending = s.decoder.Conceal(s.pending)
		}
		s.pending = s.pending[:min(end, len(s.pending))]
	default:
		s.pending = s.pending[:0]
	}
	before := len(s.pending)
	s.pending = s.decoder.Decode(s.pending, job.Frames)
	s.next = job.At + payload.TicksOf(int64(len(s.pending)-before), rate)
}

func (s *stream) close() {
	if s == nil {
		return
	}
	s.decoder.Close()
	for _, encoder := range s.encoders {
		encoder.Close()
	}
}

package media

import (
	"slices"
	"sync/atomic"
	"time"

	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/transcode"
)

// Which talkers are transcoded, and what becomes of the results. A stream is one talker encoded for one target.

const (
	// defaultStreamsPerLoop keeps a helper within one core: the dearest codec, AMR-WB, takes about 1% of one for a stream.
	defaultStreamsPerLoop = 64
	// maxFailures is how often a helper may die over one talker's packets. A hostile talker could otherwise keep it down for all.
	maxFailures = 3
)

// streamBudget bounds the streams of a relay. An emergency may exceed it for a moment, since ordinary streams then give way.
type streamBudget struct {
	limit            int64
	all, emergencies atomic.Int64
}

// transcodedStream is a talker's state in the helper.
type transcodedStream struct {
	id        uint64 // 0 while it has none.
	targets   []transcode.Target
	emergency bool // As the budget has counted it.
	failures  int
}

func (l *loop) countStreams(s *transcodedStream, sign int64) {
	change := sign * int64(len(s.targets))
	l.budget.all.Add(change)
	if s.emergency {
		l.budget.emergencies.Add(change)
	}
	l.metrics.streams.Add(float64(change))
}

// transcode sends a packet to the helper, for those of its targets that the helper and the budget allow.
func (l *loop) transcode(c *converter, job transcode.Job) {
	s, emergency := &c.stream, c.sender.call.emergency
	if s.emergency != emergency {
		l.countStreams(s, -1)
		s.emergency = emergency
		l.countStreams(s, 1)
	}
	if !emergency && (l.budget.all.Load() > l.budget.limit || s.failures >= maxFailures) {
		l.closeStream(c)
	}
	job.Targets = slices.DeleteFunc(job.Targets, func(target transcode.Target) bool { return !l.admit(s, job, target) })
	if len(job.Targets) == 0 {
		return
	}
	if s.id == 0 {
		l.lastStream++
		s.id = l.lastStream
	}
	job.Stream = s.id
	if !l.transcoder.submit(request{job: job, converter: c, emergency: emergency}) {
		l.counters[droppedCodecsBusy]++
	}
}

// admit reports whether the stream has a target, after adding it if it can.
func (l *loop) admit(s *transcodedStream, job transcode.Job, target transcode.Target) bool {
	inUse := l.budget.all.Load()
	if s.emergency {
		inUse = l.budget.emergencies.Load()
	}
	switch {
	case slices.Contains(s.targets, target):
		return true
	case l.transcoder.whyNot(job.Codec) != "", l.transcoder.whyNot(target.Codec) != "", s.failures >= maxFailures && !s.emergency:
		l.counters[droppedNoCodec]++
		return false
	case inUse >= l.budget.limit:
		l.counters[droppedCodecsBusy]++
		return false
	}
	l.countStreams(s, -1)
	s.targets = append(s.targets, target)
	l.countStreams(s, 1)
	return true
}

func (l *loop) closeStream(c *converter) {
	s := &c.stream
	if s.id != 0 {
		l.transcoder.submit(request{job: transcode.Job{Stream: s.id}})
	}
	l.countStreams(s, -1)
	s.id, s.targets = 0, nil
}

// takeResults sends what the helper has finished.
func (l *loop) takeResults(now time.Duration) {
	for _, r := range l.transcoder.finished() {
		c := r.converter
		switch {
		case c == nil:
		case r.outcome == done:
			l.packResult(c, &r, now)
		case r.outcome == failed:
			c.stream.failures++
			fallthrough
		default:
			l.counters[droppedNoCodec]++
		}
	}
}

func (l *loop) packResult(c *converter, finished *request, now time.Duration) {
	for _, r := range c.renditions {
		i := slices.Index(finished.job.Targets, transcode.TargetOf(r.packer.Format))
		if i < 0 || !r.transcoded {
			continue
		}
		at := finished.result.At
		for _, frame := range finished.result.Frames[i] {
			l.pack(c, r, at, frame, now)
			at += payload.FrameTime
		}
	}
}

package main

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

const (
	// logWriteTimeout is how long a line's writer waits for it to be written.
	logWriteTimeout = 20 * time.Millisecond
	maxQueuedLines  = 4096
)

// logQueue keeps a log whose reader has stalled, such as a full pipe, from stopping the calls that write to it.
// While the log keeps up, a line is written before Write returns, so that a crash loses none.
type logQueue struct {
	lines   chan queuedLine
	stalled atomic.Bool
	dropped atomic.Int64
}

type queuedLine struct {
	text    []byte
	written chan struct{}
}

// newLogQueue calls report, in a goroutine of its own, when the log has caught up after losing lines.
func newLogQueue(to io.Writer, report func(dropped int64)) *logQueue {
	q := &logQueue{lines: make(chan queuedLine, maxQueuedLines)}
	go func() {
		for line := range q.lines {
			_, _ = to.Write(line.text) // There is nowhere to tell of a failure.
			close(line.written)
			if len(q.lines) > 0 {
				continue
			}
			q.stalled.Store(false)
			if dropped := q.dropped.Swap(0); dropped > 0 {
				go report(dropped)
			}
		}
	}()
	return q
}

func (q *logQueue) Write(text []byte) (int, error) {
	line, stalled := queuedLine{bytes.Clone(text), make(chan struct{})}, q.stalled.Load()
	select {
	case q.lines <- line:
	default:
		q.dropped.Add(1)
		return len(text), nil
	}
	if !stalled {
		select {
		case <-line.written:
		case <-time.After(logWriteTimeout):
			q.stalled.Store(true)
		}
	}
	return len(text), nil
}

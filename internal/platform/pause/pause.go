// Package pause notices that the process stood still: stopped by a signal,
// swapped out, or on a frozen virtual machine. The other nodes may have replaced
// it meanwhile, so for a moment it must not act on what it believed before.
package pause

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	tickInterval = 50 * time.Millisecond
	// threshold must stay below the least --failure-timeout, so that a pause which let the other nodes take over is always seen.
	threshold = 250 * time.Millisecond
)

// Detector watches one process. A nil Detector never sees a pause.
type Detector struct {
	start                time.Time
	lastTick, pauseEnded atomic.Int64 // Since start: the last tick, and the end of the last pause.
}

// Watch returns a Detector that works until ctx ends.
func Watch(ctx context.Context) *Detector {
	d := &Detector{start: time.Now()}
	go func() {
		ticker := time.NewTicker(tickInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
				d.tick(time.Since(d.start))
			}
		}
	}()
	return d
}

// Within reports whether a pause ended less than span ago. It holds from the
// first instant after the pause, whichever goroutine wakes first.
func (d *Detector) Within(span time.Duration) bool {
	return d != nil && d.within(time.Since(d.start), span)
}

func (d *Detector) tick(now time.Duration) {
	if now-time.Duration(d.lastTick.Load()) > threshold {
		d.pauseEnded.Store(int64(now)) // Before lastTick, or a reader between the two would miss the pause.
	}
	d.lastTick.Store(int64(now))
}

func (d *Detector) within(now, span time.Duration) bool {
	if now-time.Duration(d.lastTick.Load()) > threshold {
		return true
	}
	waking := time.Duration(d.pauseEnded.Load())
	return waking != 0 && now-waking < span
}

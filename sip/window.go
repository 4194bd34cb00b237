package sip

import "time"

const (
	// queueing is how much longer than the quickest a request may wait for its commit before the window narrows.
	queueing  = 30 * time.Millisecond
	minWindow = 2
)

// window is how many ordinary requests may wait for their commits while a node is under strain.
// To refuse only while a queue stands would let a flood in each time that it has drained.
// It moves as TCP's does, so it finds what the machines and their disks can take.
type window struct {
	size              float64
	quickest          time.Duration
	until, narrowedAt time.Time
}

// strain opens the window, or keeps it open.
func (w *window) strain(now time.Time) {
	if !w.strained(now) {
		*w = window{size: fewWaiting, quickest: lateCommit}
	}
	w.until = now.Add(strainTime)
}

func (w *window) strained(now time.Time) bool { return now.Before(w.until) }

func (w *window) full(waiting int, now time.Time) bool {
	return w.strained(now) && waiting >= int(w.size)
}

func (w *window) settled(arrived, now time.Time) {
	if !w.strained(now) {
		return
	}
	took := now.Sub(arrived)
	w.quickest = min(w.quickest, took)
	switch {
	case took <= w.quickest+queueing:
		w.size += 1 / w.size
	case arrived.After(w.narrowedAt): // Those that came earlier say nothing of the last change.
		w.size, w.narrowedAt = max(minWindow, w.size*0.8), now
	}
}

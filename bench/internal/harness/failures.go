package harness

import (
	"sync"

	"holdfast/bench/internal/report"
)

// Failures counts the events of a load that went wrong.
type Failures struct {
	mu    sync.Mutex
	count int
	First error
}

// Add counts an error, and ignores nil.
func (f *Failures) Add(err error) {
	if err == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.count++
	if f.First == nil {
		f.First = err
	}
}

// Count returns how many there have been.
func (f *Failures) Count() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.count
}

// addTo reports how the events fared, and returns how many were completed.
func (f *Failures) addTo(r *report.Report, noun string, events int, spent Usage) (completed int) {
	completed = events - f.count
	r.Count("completed", noun+" completed", completed)
	r.Count("failed", noun+" failed", f.count)
	r.Value("rate", "achieved rate", float64(completed)/spent.Wall.Seconds(), noun+"/s")
	if f.First != nil {
		r.Warn("The first failure was of %v.", f.First)
	}
	return completed
}

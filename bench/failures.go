package main

import "sync"

// failures counts the events of a load that went wrong.
type failures struct {
	mu    sync.Mutex
	count int
	first error
}

func (f *failures) note(err error) {
	if err == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.count++; f.first == nil {
		f.first = err
	}
}

// account reports how the events fared, and returns how many were completed.
func (f *failures) account(r *report, noun string, events int, spent spending) (completed int) {
	completed = events - f.count
	r.count("completed", noun+" completed", completed)
	r.count("failed", noun+" failed", f.count)
	r.value("rate", "achieved rate", float64(completed)/spent.wall.Seconds(), noun+"/s")
	if f.first != nil {
		r.warn("The first failure was of %v.", f.first)
	}
	return completed
}

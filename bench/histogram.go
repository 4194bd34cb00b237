package main

import (
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// histogram holds durations of up to an hour, to three digits. It is safe for concurrent use.
type histogram struct {
	mu  sync.Mutex
	hdr *hdrhistogram.Histogram
}

// lock makes the zero value usable.
func (h *histogram) lock() *hdrhistogram.Histogram {
	h.mu.Lock()
	if h.hdr == nil {
		h.hdr = hdrhistogram.New(1, time.Hour.Microseconds(), 3)
	}
	return h.hdr
}

func (h *histogram) record(d time.Duration) {
	defer h.mu.Unlock()
	_ = h.lock().RecordValue(min(max(d, 0), time.Hour).Microseconds()) // It fails only out of range.
}

func (h *histogram) count() int {
	defer h.mu.Unlock()
	return int(h.lock().TotalCount())
}

func (h *histogram) percentile(p float64) time.Duration {
	defer h.mu.Unlock()
	return time.Duration(h.lock().ValueAtPercentile(p)) * time.Microsecond
}

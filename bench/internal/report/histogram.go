package report

import (
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Histogram holds durations of up to an hour, to three digits. It is safe for concurrent use.
type Histogram struct {
	mu  sync.Mutex
	hdr *hdrhistogram.Histogram
}

// lock makes the zero value usable.
func (h *Histogram) lock() *hdrhistogram.Histogram {
	h.mu.Lock()
	if h.hdr == nil {
		h.hdr = hdrhistogram.New(1, time.Hour.Microseconds(), 3)
	}
	return h.hdr
}

// Record adds one duration.
func (h *Histogram) Record(d time.Duration) {
	defer h.mu.Unlock()
	_ = h.lock().RecordValue(min(max(d, 0), time.Hour).Microseconds()) // It fails only out of range.
}

// Count returns how many durations were recorded.
func (h *Histogram) Count() int {
	defer h.mu.Unlock()
	return int(h.lock().TotalCount())
}

// Percentile takes p from 0 to 100.
func (h *Histogram) Percentile(p float64) time.Duration {
	defer h.mu.Unlock()
	return time.Duration(h.lock().ValueAtPercentile(p)) * time.Microsecond
}

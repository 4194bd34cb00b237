package harness

import (
	"context"
	"sync"
	"time"

	"holdfast/bench/internal/report"
	"holdfast/internal/platform/wake"
)

// TolerableLag is how far behind its schedule the generator may be, at the 99th percentile.
const TolerableLag = 10 * time.Millisecond

// Schedule is open-loop load: each event is due at a fixed time, whatever became of the
// ones before. Latency counts from that time, so a stall is charged to all that it delayed.
type Schedule struct {
	Events int
	Over   time.Duration
	lag    report.Histogram
}

// AtRate has so many events a second, and one at least.
func AtRate(rate float64, over time.Duration) *Schedule {
	return &Schedule{Events: max(1, int(rate*over.Seconds())), Over: over}
}

// Run calls fire for each event, which must not wait for the server.
func (s *Schedule) Run(ctx context.Context, fire func(event int, due time.Time)) error {
	start := time.Now()
	for event := range s.Events {
		due := start.Add(time.Duration(float64(s.Over) * float64(event) / float64(s.Events)))
		if err := wake.Sleep(ctx, time.Until(due)); err != nil {
			return err
		}
		s.lag.Record(time.Since(due))
		fire(event, due)
		showProgress(ctx, "loading", event, s.Events)
	}
	return wake.Sleep(ctx, time.Until(start.Add(s.Over)))
}

// AddTo reports how well the generator kept to the schedule.
func (s *Schedule) AddTo(r *report.Report) {
	r.Spread("generator_lag", "generator behind schedule", &s.lag)
	if lag := s.lag.Percentile(99); lag > TolerableLag {
		r.Warn("The generator was a limit: it ran %v late at the 99th percentile, and latencies include that.", lag.Round(time.Millisecond))
	}
}

// Offer starts each event of a load when it is due, and reports what they cost. latencies adds the scenario's own figures.
func (c *Cluster) Offer(ctx context.Context, to *report.Report, noun string, load *Schedule, failed *Failures,
	do func(event int, due time.Time) error, latencies func()) error {
	spent, err := c.Meter(func() error {
		var events sync.WaitGroup
		defer events.Wait()
		return load.Run(ctx, func(event int, due time.Time) {
			events.Go(func() { failed.Add(do(event, due)) })
		})
	})
	if err != nil {
		return err
	}
	if completed := failed.addTo(to, noun+"s", load.Events, spent); completed > 0 {
		to.Value("cpu_per_"+noun, "server CPU a "+noun, report.Milliseconds(spent.Server())/float64(completed), "ms")
	}
	latencies()
	spent.AddTo(to)
	load.AddTo(to)
	return nil
}

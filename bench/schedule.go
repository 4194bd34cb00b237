package main

import (
	"context"
	"sync"
	"time"

	"holdfast/internal/platform/wake"
)

// tolerableLag is how far behind its schedule the generator may be, at the 99th percentile.
const tolerableLag = 10 * time.Millisecond

// schedule is open-loop load: each event is due at a fixed time, whatever became of the
// ones before. Latency counts from that time, so a stall is charged to all that it delayed.
type schedule struct {
	events int
	over   time.Duration
	lag    histogram
}

// atRate has so many events a second, and one at least.
func atRate(rate float64, over time.Duration) *schedule {
	return &schedule{events: max(1, int(rate*over.Seconds())), over: over}
}

// run calls fire for each event, which must not wait for the server.
func (s *schedule) run(ctx context.Context, fire func(event int, due time.Time)) error {
	start := time.Now()
	for event := range s.events {
		due := start.Add(time.Duration(float64(s.over) * float64(event) / float64(s.events)))
		if err := wake.Sleep(ctx, time.Until(due)); err != nil {
			return err
		}
		s.lag.record(time.Since(due))
		fire(event, due)
		tell(ctx, "loading", event, s.events)
	}
	return wake.Sleep(ctx, time.Until(start.Add(s.over)))
}

// account reports how well the generator kept to the schedule.
func (s *schedule) account(r *report) {
	r.spread("generator_lag", "generator behind schedule", &s.lag)
	if lag := s.lag.percentile(99); lag > tolerableLag {
		r.warn("The generator was a limit: it ran %v late at the 99th percentile, and latencies include that.", lag.Round(time.Millisecond))
	}
}

// offer starts each event of a load when it is due, and reports what they cost. latencies adds the scenario's own figures.
func (r *rig) offer(ctx context.Context, to *report, noun string, load *schedule, failed *failures, do func(event int, due time.Time) error, latencies func()) error {
	spent, err := r.meter(func() error {
		var events sync.WaitGroup
		defer events.Wait()
		return load.run(ctx, func(event int, due time.Time) {
			events.Go(func() { failed.note(do(event, due)) })
		})
	})
	if err != nil {
		return err
	}
	if completed := failed.account(to, noun+"s", load.events, spent); completed > 0 {
		to.value("cpu_per_"+noun, "server CPU a "+noun, milliseconds(spent.server())/float64(completed), "ms")
	}
	latencies()
	spent.account(to)
	load.account(to)
	return nil
}

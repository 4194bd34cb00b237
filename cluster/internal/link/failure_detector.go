package link

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"
)

const (
	// tick paces heartbeats: a connection carries one every second tick.
	tick = 50 * time.Millisecond
	// DefaultFailureTimeout stands in for a Config.FailureTimeout of zero.
	DefaultFailureTimeout = 400 * time.Millisecond
	// A peer gets extraRoundTrips more than the failure timeout. That covers TCP's repair of a loss, and also the
	// handshakes of a detour. The sum stays within maxFailureTimeout, because the link must decide before Raft's 3 s.
	extraRoundTrips   = 8
	maxFailureTimeout = 2500 * time.Millisecond
)

// verdict is what the silence of a peer has come to.
type verdict int

const (
	responsive verdict = iota
	suspect            // It is time to look for another path.
	failed
)

// failureDetector judges one peer by its silence. It counts ticks, and not time, because a starved
// process misses ticks just as it misses bytes. The peer's mutex guards it.
type failureDetector struct {
	quiet    time.Duration // Since the session last brought anything.
	excused  time.Duration // The part of that which came before a handshake by another path.
	arrivals uint64        // The kernel's count at the last tick, if that was quiet.
	unproven bool          // The session has brought nothing yet.
}

// tick takes in whether anything was read since the last tick. If not, it asks the kernel, since
// what has arrived behind a lost segment cannot be read yet, and proves life all the same.
func (d *failureDetector) tick(read bool, kernelArrivals func() uint64) {
	if read {
		*d = failureDetector{}
		return
	}
	// The kernel is not asked while bytes are read, so the first quiet tick has nothing to compare with.
	arrivals := kernelArrivals()
	if d.quiet > 0 && arrivals > d.arrivals {
		*d = failureDetector{}
	}
	d.quiet += tick
	d.arrivals = arrivals
}

// restart begins on a new session. That ends a silence, unless the last one never
// brought anything either: a peer that has hung may still accept connections.
func (d *failureDetector) restart(wasAlive bool) {
	if !wasAlive || !d.unproven {
		*d = failureDetector{unproven: true}
	}
	d.arrivals = math.MaxUint64 // The count was of another socket.
}

// excuse takes a handshake for a sign of life. It counts once in each silence, or else
// a peer that shakes hands and never speaks would not fail.
func (d *failureDetector) excuse() { d.excused = cmp.Or(d.excused, d.quiet) }

func (d *failureDetector) verdict(timeout, roundTrip time.Duration) verdict {
	limit := failureTimeout(timeout, roundTrip)
	switch {
	case d.quiet-d.excused >= limit:
		return failed
	case d.quiet >= min(timeout/2+2*roundTrip, limit/2).Round(tick):
		return suspect
	}
	return responsive
}

func failureTimeout(least, roundTrip time.Duration) time.Duration {
	return min(least+extraRoundTrips*roundTrip, maxFailureTimeout).Round(tick)
}

// silenceError says for how long a peer was silent.
type silenceError time.Duration

func (e silenceError) Error() string { return fmt.Sprint("silent for ", time.Duration(e)) }

// roundTrips is the latest measurements to one peer. It is safe for concurrent use.
type roundTrips struct {
	mu      sync.Mutex
	samples []time.Duration
}

const roundTripSamples = 8

func (r *roundTrips) add(sample time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.samples) == roundTripSamples {
		r.samples = slices.Delete(r.samples, 0, 1)
	}
	r.samples = append(r.samples, sample)
}

// least returns zero until there is a sample. A mean would rise whenever either process
// waited for a CPU, and a busy neighbour would then seem distant, and be given longer to fail.
func (r *roundTrips) least() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.samples) == 0 {
		return 0
	}
	return slices.Min(r.samples)
}

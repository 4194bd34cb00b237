package limit

import (
	"slices"
	"time"
)

const (
	baselineSamples = 64
	// baselineStep is how many samples pass between two calculations, and before the first.
	baselineStep = 8
)

// Baseline learns how long requests to one leader usually wait for their commits when there is no queue. That is a
// millisecond within one site, and may be over a hundred between two. Only a wait beyond it is a sign of overload.
//
// It uses percentiles of the latest samples, and so learns a longer wait as readily as a shorter one. A stall
// cannot move it far, since only FewWaiting requests can begin to wait in one with no queue ahead.
type Baseline struct {
	samples       [baselineSamples]time.Duration
	count         int
	median, usual time.Duration
}

// Observe takes in a request that was committed, and how many were waiting when it came.
func (b *Baseline) Observe(took time.Duration, ahead int) {
	// A request that was much quicker than usual in spite of a queue shows that the baseline has fallen.
	if ahead >= FewWaiting && took >= b.median/2 {
		return
	}
	b.samples[b.count%baselineSamples] = took
	b.count++
	if b.count%baselineStep != 0 {
		return
	}
	copied := b.samples
	sorted := copied[:min(b.count, baselineSamples)]
	slices.Sort(sorted)
	// The spread is read below the median, where stalls and lost packets do not widen it.
	b.median = sorted[len(sorted)/2]
	b.usual = b.median + (b.median - sorted[len(sorted)/10])
}

// Excess returns how much longer than usual a wait is. A nil Baseline knows of no usual wait.
func (b *Baseline) Excess(wait time.Duration) time.Duration {
	if b == nil {
		return wait
	}
	return max(0, wait-b.usual)
}

package limit

import (
	"cmp"
	"time"
)

// localCommit is no part of a Baseline. A commit within one site may take as long, and LateCommit allows for that.
const localCommit = 5 * time.Millisecond

// A period of a Baseline lasts until it has had both so much time, and so many requests with no queue ahead.
const (
	baselinePeriod  = 2 * time.Second
	baselineSamples = FewWaiting
)

// Baseline learns how long requests to one leader wait for their commits when there is no queue. That is a
// millisecond within one site, and may be over a hundred between two. Only a wait beyond it is a sign of overload.
//
// It keeps the quickest wait of this period and of the last, so it learns a longer wait within two periods.
// A mean would also learn the waits of a machine that a flood has starved, and then let more of the flood in.
type Baseline struct {
	current, previous time.Duration // Zero if there has been no request.
	began             time.Time
	samples           int
}

// Observe takes in a request that was committed, and how many were waiting when it came.
func (b *Baseline) Observe(took time.Duration, ahead int, now time.Time) {
	if b.samples >= baselineSamples && now.Sub(b.began) >= baselinePeriod {
		*b = Baseline{previous: b.current}
	}
	if b.current == 0 {
		b.current, b.began = took, now
	}
	b.current = min(b.current, took)
	if ahead < FewWaiting { // No period ends behind a standing queue, which would otherwise become the baseline.
		b.samples++
	}
}

// usual counts the quickest wait twice, because a request may have to wait for the commit before its own. It is zero for nil.
func (b *Baseline) usual() time.Duration {
	if b == nil {
		return 0
	}
	quickest := min(b.current, cmp.Or(b.previous, b.current))
	return 2 * max(0, quickest-localCommit)
}

// Excess returns how much longer than usual a wait is. A nil Baseline knows of no usual wait.
func (b *Baseline) Excess(wait time.Duration) time.Duration { return max(0, wait-b.usual()) }

// LossRecovery returns how long lost packets may hold up the requests to a distant leader. TCP waits 200 ms and a round trip before
// it sends one again, and twice that if the copy is lost too (RFC 6298 5.5). Links within one site lose too few for that to count.
func (b *Baseline) LossRecovery() time.Duration {
	const usualWaits, longest = 10, 700 * time.Millisecond
	return min(usualWaits*b.usual(), longest)
}

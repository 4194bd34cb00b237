package limit

import "time"

const (
	// LateCommit is how much longer than its [Baseline] an ordinary request may wait for its commit before it counts as late.
	LateCommit = 40 * time.Millisecond
	// FewWaiting is how many ordinary requests may wait for their commits without being a queue.
	FewWaiting = 16

	// maxExtraWait is how much longer than its Baseline a request may wait for its commit before the limit falls.
	maxExtraWait   = 30 * time.Millisecond
	minConcurrency = 2
	// Requests to a distant leader wait on the wire, and in no queue, and some are late only because a packet was lost.
	// So the limit keeps a place for each waitPerPlace of the usual wait, up to FewWaiting.
	waitPerPlace = 4 * time.Millisecond
)

// Concurrency limits how many ordinary requests may wait for their commits while a node is overloaded.
// To refuse only while a queue is there would let a flood in each time that the queue has drained.
// The limit rises and falls as TCP's congestion window does, so it finds what the machines and their disks can take.
type Concurrency struct {
	size             float64
	until, loweredAt time.Time
}

// MarkOverloaded puts the limit in force, or keeps it in force.
func (c *Concurrency) MarkOverloaded(now time.Time) {
	if !c.Overloaded(now) {
		*c = Concurrency{size: FewWaiting}
	}
	c.until = now.Add(overloadHoldTime)
}

// Overloaded reports whether the limit is in force.
func (c *Concurrency) Overloaded(now time.Time) bool { return now.Before(c.until) }

// Full reports whether so many waiting requests leave no room for another.
func (c *Concurrency) Full(waiting int, now time.Time) bool {
	return c.Overloaded(now) && waiting >= int(c.size)
}

// Settled adjusts the limit by how much longer than usual a request has waited for its commit.
func (c *Concurrency) Settled(arrived time.Time, baseline *Baseline, now time.Time) {
	if !c.Overloaded(now) {
		return
	}
	switch {
	case baseline.Excess(now.Sub(arrived)) <= maxExtraWait:
		c.size += 1 / c.size
	case arrived.After(c.loweredAt): // A request that came before the last fall cannot show whether that was enough.
		least := min(max(minConcurrency, baseline.usual()/waitPerPlace), FewWaiting)
		c.size, c.loweredAt = max(min(c.size, float64(least)), c.size*0.8), now
	}
}

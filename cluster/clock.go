package cluster

import (
	"sync/atomic"
	"time"

	"holdfast/cluster/internal/store"
)

// clock is a group's time, in microseconds. It runs on the monotonic clock, and
// each replica raises its own to every reading that it hears. A reading is late
// when it arrives, so they all keep the pace of the fastest, and a new leader
// knows the time however old the last entry is.
type clock struct {
	origin   time.Time
	atOrigin atomic.Int64 // Zero until the clock is set.
}

// Reading returns the time, or zero if no running clock has been heard yet.
func (c *clock) Reading() uint64 {
	atOrigin := c.atOrigin.Load()
	if atOrigin == 0 {
		return 0
	}
	return uint64(atOrigin + time.Since(c.origin).Microseconds())
}

// Observe raises the clock to a reading.
func (c *clock) Observe(reading uint64) {
	if reading == 0 {
		return
	}
	// Replicas pass readings back and forth, so one that was rounded up would push them all ahead without end. Hence the 2.
	raised := int64(reading) - time.Since(c.origin).Microseconds() - 2
	for old := c.atOrigin.Load(); old == 0 || old < raised; old = c.atOrigin.Load() {
		if c.atOrigin.CompareAndSwap(old, raised) {
			return
		}
	}
}

// resume readies the clock for a new leader. If it is not running by now, then
// every voter has restarted, and only the wall clock knows how long that took.
func (c *clock) resume(last store.Timestamp, wall time.Time) {
	ms := last.Shard
	if c.Reading() == 0 {
		ms += max(0, wall.UnixMilli()-last.Wall)
	}
	c.Observe(uint64(ms)*1000 + 2)
}

func (c *clock) now(wall time.Time) store.Timestamp {
	return store.Timestamp{Shard: int64(c.Reading() / 1000), Wall: wall.UnixMilli()}
}

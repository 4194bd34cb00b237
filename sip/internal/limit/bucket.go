// Package limit has the edge's rate limits and its measures of overload. It only counts and measures: its callers
// decide what to refuse. Each table here has a fixed bound, so that no flood can fill memory.
package limit

import (
	"sync/atomic"
	"time"
)

var processStart = time.Now()

// SinceStart returns a time as monotonic nanoseconds, which fit an atomic.
func SinceStart(t time.Time) int64 { return int64(t.Sub(processStart)) }

// Rate is a number a second, and how many may come at once.
type Rate struct{ PerSecond, Burst int64 }

// Bucket is a token bucket, kept as the time at which it will be full. It is safe for concurrent use.
type Bucket struct{ fullAt atomic.Int64 }

// Take takes cost tokens, and reports whether the bucket had them.
func (b *Bucket) Take(r Rate, cost int64, now time.Time) bool {
	at, each := SinceStart(now), int64(time.Second)/r.PerSecond
	for {
		old := b.fullAt.Load()
		next := max(old, at) + cost*each
		if next > at+r.Burst*each {
			return false
		}
		if b.fullAt.CompareAndSwap(old, next) {
			return true
		}
	}
}

// buckets has a fixed size, so that forged sources cannot fill memory. Keys therefore share buckets.
// Each key has two and needs only one, so it suffers from another's flood only if both are shared.
type buckets [2][1 << 14]Bucket

func (b *buckets) take(hash uint64, r Rate, cost int64, now time.Time) bool {
	const size = uint64(len(b[0]))
	first, second := b[0][hash%size].Take(r, cost, now), b[1][hash>>32%size].Take(r, cost, now)
	return first || second
}

package media

import "time"

// A leg may raise 50 floor messages and digits a second, and 50 at once. A radio
// needs a handful for each key press; one that sends more must not fill the channel.
const (
	requestInterval = time.Second / 50
	requestBurst    = 50
)

// limiter is a token bucket, kept as the time at which it will be full.
type limiter struct{ fullAt time.Duration }

func (l *limiter) allow(now time.Duration) bool { return l.take(now, requestInterval, requestBurst) }

func (l *limiter) take(now, interval, burst time.Duration) bool {
	fullAt := max(l.fullAt, now) + interval
	if fullAt > now+burst*interval {
		return false
	}
	l.fullAt = fullAt
	return true
}

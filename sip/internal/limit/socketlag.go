package limit

import (
	"sync"
	"time"
)

const (
	// LateRead is how long a datagram may wait in the socket before it counts as late.
	LateRead = 15 * time.Millisecond
	// minQueueingTime is how long datagrams must be late on end to show a queue. A shorter spell may be only a pause of the process.
	minQueueingTime = 100 * time.Millisecond
	// overloadHoldTime is how long an overload is assumed to go on after its last sign.
	overloadHoldTime = time.Second
)

// SocketLag tells a queue that has built up in the UDP socket from a passing delay. It is safe for concurrent use.
type SocketLag struct {
	mu                                  sync.Mutex
	lag                                 time.Duration
	sampled, lateSince, overloadedUntil time.Time
}

// Observe notes how long a datagram has waited in the socket. During an overload, one late datagram is enough to prolong it.
func (l *SocketLag) Observe(lag time.Duration, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if lag < LateRead || l.lag < LateRead || now.Sub(l.sampled) > minQueueingTime {
		l.lateSince = now
	}
	l.lag, l.sampled = lag, now
	if lag >= LateRead && (now.Sub(l.lateSince) >= minQueueingTime || now.Before(l.overloadedUntil)) {
		l.overloadedUntil = now.Add(overloadHoldTime)
	}
}

// Queueing returns how long datagrams wait while there is a queue, and else 0.
func (l *SocketLag) Queueing(now time.Time) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.After(l.overloadedUntil) || now.Sub(l.sampled) > minQueueingTime {
		return 0
	}
	return l.lag
}

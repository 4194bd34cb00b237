package media

import "time"

const (
	// roundLength is the longest that a packet waits for company.
	roundLength = time.Millisecond
	// busyRound is the number of packets from which one sleep costs less than their wake-ups.
	busyRound = 4
)

// round lets packets gather. A wake-up costs as much as a packet, so a busy loop
// reads each socket once a round, and sleeps through the rest of it.
type round struct {
	number  uint64
	end     time.Duration
	packets int
	busy    bool
}

// admit returns how long to wait before reading a socket that was last read in the given round.
func (r *round) admit(last *uint64, now time.Duration) (wait time.Duration) {
	if r.busy && *last == r.number {
		wait = max(0, r.end-now)
	}
	if now += wait; now >= r.end {
		busy := r.packets >= busyRound && now < r.end+roundLength
		*r = round{number: r.number + 1, end: now + roundLength, busy: busy}
	}
	*last = r.number
	return wait
}

// count notes a read. A full batch leaves more behind, so this round has no time to sleep.
func (r *round) count(packets int) {
	r.packets += packets
	if packets == readBatch {
		r.busy = false
	}
}

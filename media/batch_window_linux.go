package media

import "time"

const (
	// windowLength is the longest that a packet waits for others to be read with.
	windowLength = time.Millisecond
	// busyWindow is the number of packets from which one sleep costs less than their wake-ups.
	busyWindow = 4
)

// batchWindow lets packets gather. A wake-up costs as much as a packet, so a busy loop
// reads each socket once in each window, and sleeps through the rest of it.
type batchWindow struct {
	number  uint64
	end     time.Duration
	packets int
	busy    bool
}

// admit returns how long to wait before reading a socket that was last read in the given window.
func (w *batchWindow) admit(last *uint64, now time.Duration) (wait time.Duration) {
	if w.busy && *last == w.number {
		wait = max(0, w.end-now)
	}
	now += wait
	if now >= w.end {
		busy := w.packets >= busyWindow && now < w.end+windowLength
		*w = batchWindow{number: w.number + 1, end: now + windowLength, busy: busy}
	}
	*last = w.number
	return wait
}

// count notes a read. A full batch leaves more behind, so this window has no time to sleep.
func (w *batchWindow) count(packets int) {
	w.packets += packets
	if packets == readBatch {
		w.busy = false
	}
}

// Package pace keeps long work from holding up a node's calls.
//
// Go preempts a busy goroutine only after 10 ms, and while no thread is idle it looks at the network only as often.
// To yield does not help, since a thread that has work neither polls nor takes another's goroutines. To sleep does.
package pace

import "time"

const (
	// stint is the longest that work goes on, and rest is how long it then stops. A shorter sleep would be rounded up.
	stint = 2 * time.Millisecond
	rest  = time.Millisecond
	// stepsPerLook spares most steps the look at the clock.
	stepsPerLook = 32
)

// Pacer is for one goroutine. Its zero value is ready.
type Pacer struct {
	steps int
	began time.Time // The present stint.
}

// Step follows each step of some microseconds. It sleeps if the work has gone on for long enough.
func (p *Pacer) Step() {
	p.steps++
	if p.steps%stepsPerLook == 0 {
		p.LongStep()
	}
}

// LongStep is Step for one of up to a millisecond.
func (p *Pacer) LongStep() {
	if p.isDue(time.Now()) {
		time.Sleep(rest)
		p.began = time.Now()
	}
}

func (p *Pacer) isDue(now time.Time) bool {
	if p.began.IsZero() {
		p.began = now
	}
	return now.Sub(p.began) >= stint
}

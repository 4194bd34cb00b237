package shard

import (
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
	"holdfast/media"
)

// Only a watched goroutine ever runs a core. If it panics or hangs, its core is abandoned and never used again:
// the next term starts from the committed records, which hold everything that was promised to anybody.

const (
	// The watchdog counts ticks and reads no clock, so a pause of the whole process counts as one tick at most.
	watchdogTick = 250 * time.Millisecond
	// hangTicks is about a second. With the election and the re-INVITEs that follow, calls move within two.
	hangTicks = 4
	// recordsPerTick lengthens the limit for a takeover, which is one step however large the shard is.
	recordsPerTick = 5000
)

var errAbandoned = errors.New("the core has been abandoned")

// watchdog watches the goroutine that runs one core.
type watchdog struct {
	limit int // In ticks.

	turns      atomic.Uint64
	extraTicks atomic.Int64                           // For the present turn only.
	stepping   atomic.Pointer[model.ForwardedMessage] // The message that the core is working on, if any.
	abandoned  atomic.Bool
}

// progress tells the watchdog that a turn has ended.
func (w *watchdog) progress() {
	w.stopIfAbandoned()
	w.turns.Add(1)
}

// stopIfAbandoned ends a goroutine that wakes from a hang, or that spins, before it can act for a core that has been replaced.
func (w *watchdog) stopIfAbandoned() {
	if w.abandoned.Load() {
		panic(errAbandoned)
	}
}

// watch runs work in a goroutine of its own, until it returns, panics or hangs. work must call
// progress after each turn, and must take a turn when poke is called, even if it has nothing to do.
func (w *watchdog) watch(poke func(), work func() *failure) *failure {
	result, exited := make(chan *failure, 1), make(chan struct{})
	go func() {
		defer close(exited)
		defer func() {
			if cause := recover(); cause != nil {
				result <- &failure{kind: panicked, cause: fmt.Errorf("%v", cause), stack: debug.Stack()}
			}
		}()
		result <- work()
	}()
	f := w.await(poke, result)
	if f != nil {
		w.abandoned.Store(true)
		f.message, f.exited = w.stepping.Load(), exited
	}
	return f
}

func (w *watchdog) await(poke func(), result <-chan *failure) *failure {
	ticker := time.NewTicker(watchdogTick)
	defer ticker.Stop()
	seen, stuck := w.turns.Load(), 0
	for stuck < w.limit+int(w.extraTicks.Load()) {
		select {
		case f := <-result:
			return f
		case <-ticker.C:
		}
		stuck++
		if turns := w.turns.Load(); turns != seen {
			seen, stuck = turns, 0
		}
		poke()
	}
	return &failure{kind: hung, cause: fmt.Errorf("no progress for %v", time.Duration(stuck)*watchdogTick), stack: watchedStacks()}
}

// fencedRelay and fencedNodes are the two ways by which a core reaches the outside. They are shut once it is abandoned.
type (
	fencedRelay struct {
		Relay
		watchdog *watchdog
	}
	fencedNodes struct {
		Nodes
		watchdog *watchdog
	}
)

func (r fencedRelay) Apply(plan media.Plan) {
	r.watchdog.stopIfAbandoned()
	r.Relay.Apply(plan)
}

func (n fencedNodes) Deliver(edge string, d *model.Delivery) {
	n.watchdog.stopIfAbandoned()
	n.Nodes.Deliver(edge, d)
}

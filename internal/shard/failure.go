package shard

import (
	"bytes"
	"fmt"
	"runtime/pprof"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
)

// What follows when a core has failed: the message that caused it is refused, and the node may be unfit to lead the shard for a while.

const (
	// coolDown is how long a node stays unfit after it could not take the shard over, and how long failures are remembered.
	coolDown = time.Minute
	// maxRestarts is how many panics in one coolDown a node answers by starting a new term itself. That moves no leg.
	// After more, the fault may be this node's own, as during an upgrade, so another replica should try.
	maxRestarts = 2
	// maxDoublings bounds how far the watchdog's limit grows.
	maxDoublings = 3
	// maxStackBytes bounds the stacks in a log line.
	maxStackBytes = 16 << 10
)

// failureKind is the label of holdfast_shard_failures_total.
type failureKind string

const (
	panicked   failureKind = "panic"
	hung       failureKind = "hang"
	unreadable failureKind = "unreadable"
)

type failure struct {
	kind       failureKind
	cause      error
	stack      []byte
	inTakeover bool
	message    *model.ForwardedMessage // What the core was working on, or nil.
	exited     <-chan struct{}         // Closed when the core's goroutine has ended.
}

// fitness is this node's recent failures in one shard.
type fitness struct {
	mu            sync.Mutex
	panics, hangs []time.Time
	stillHung     int
	coolingDown   error
	coolDownTimer *time.Timer
}

// Err says why this node is unfit to lead the shard, or is nil. Anybody may read it, so it quotes no record or message.
func (s *Shard) Err() error {
	s.fitness.mu.Lock()
	defer s.fitness.mu.Unlock()
	if s.fitness.stillHung > 0 {
		return fmt.Errorf("a loop of shard %d hangs on this node; the log shows where, and a restart ends it", s.ID)
	}
	return s.fitness.coolingDown
}

// newWatchdog doubles the limit for each recent hang. A step that is merely slow would
// otherwise end every term in the same place, and the shard would never get past it.
func (s *Shard) newWatchdog() *watchdog {
	s.fitness.mu.Lock()
	defer s.fitness.mu.Unlock()
	s.fitness.hangs = recent(s.fitness.hangs)
	return &watchdog{limit: hangTicks << min(len(s.fitness.hangs), maxDoublings)}
}

func recent(times []time.Time) []time.Time {
	return slices.DeleteFunc(times, func(at time.Time) bool { return time.Since(at) > coolDown })
}

func (s *Shard) onFailure(f *failure) {
	attributes := []any{"shard", s.ID, "failure", f.kind, "cause", f.cause}
	if f.message != nil {
		// The edge would forward the message to each new leader, which would fail on it in turn.
		msg := f.message.Message
		s.Cluster.Deliver(msg.Flow.Edge, &model.Delivery{Failed: []uint64{f.message.RequestId}})
		attributes = append(attributes, "method", msg.Method, "status", msg.Status, "from", msg.Flow.Remote)
	}
	if f.stack != nil {
		attributes = append(attributes, "stack", string(f.stack[:min(len(f.stack), maxStackBytes)]))
	}
	s.Metrics.failures.WithLabelValues(string(f.kind)).Inc()
	s.changeFitness(func() { s.recordFailure(f) })
	// The log may be the very thing that the loop hangs on, and the term must end all the same.
	go s.Logger.Error("the shard failed, and its term ends", attributes...)
}

func (s *Shard) recordFailure(f *failure) {
	switch {
	case f.kind == hung:
		s.fitness.hangs = append(s.fitness.hangs, time.Now())
		s.fitness.stillHung++
		go func() {
			<-f.exited
			s.changeFitness(func() { s.fitness.stillHung-- })
			s.Logger.Warn("the loop that hung has ended", "shard", s.ID)
		}()
	case f.kind == unreadable:
		s.startCoolDown(fmt.Errorf("this node cannot read the records of shard %d; the log names the record", s.ID))
	case f.inTakeover:
		s.startCoolDown(fmt.Errorf("this node failed while it took shard %d over; the log says why", s.ID))
	case f.message == nil: // A message is refused, so it does not come again, and it says nothing about this node.
		s.fitness.panics = append(recent(s.fitness.panics), time.Now())
		if len(s.fitness.panics) > maxRestarts {
			s.startCoolDown(fmt.Errorf("shard %d keeps failing on this node; the log says why", s.ID))
		}
	}
}

func (s *Shard) startCoolDown(cause error) {
	s.fitness.coolingDown = cause
	if s.fitness.coolDownTimer == nil {
		s.fitness.coolDownTimer = time.AfterFunc(coolDown, s.endCoolDown)
	}
	s.fitness.coolDownTimer.Reset(coolDown)
}

func (s *Shard) endCoolDown() { s.changeFitness(func() { s.fitness.coolingDown = nil }) }

func (s *Shard) changeFitness(change func()) {
	s.fitness.mu.Lock()
	change()
	s.fitness.mu.Unlock()
	s.FitnessChanged()
}

// watchedStacks returns the stacks of the goroutines that run cores. One of them is the one that hangs.
func watchedStacks() []byte {
	var all bytes.Buffer
	_ = pprof.Lookup("goroutine").WriteTo(&all, 1) // A buffer takes every write.
	stacks := slices.DeleteFunc(bytes.Split(all.Bytes(), []byte("\n\n")), func(stack []byte) bool {
		return !bytes.Contains(stack, []byte("(*watchdog).watch.func"))
	})
	return bytes.Join(stacks, []byte("\n\n"))
}

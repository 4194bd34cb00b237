package shard

import (
	"context"
	"maps"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/media"
)

const (
	directoryTimeout = 2 * time.Second
	directoryRetry   = 200 * time.Millisecond
	usersAtOnce      = 8 * workQuantum
	// afterPause is how long the floor keeps still after the process has: long enough to hear of a successor.
	afterPause = 500 * time.Millisecond
	// pausePoll is how often a loop looks whether it may run the floor again, in milliseconds.
	pausePoll = 20
)

// loop is the goroutine that owns a core while the node leads.
type loop struct {
	*Shard
	core *core
	term *cluster.Term

	stepping *model.ForwardedMessage
	inFlight *batch
	batcher  batcher

	unchecked    []*model.ForwardedMessage // They wait for the directory to be brought up to date.
	checking     bool
	urgentQueued bool
	synced       <-chan struct{} // It is nil once the directory has been up to date in this term.
	checked      chan []*model.ForwardedMessage

	changed []string // Users whose change is still to be acted on.
	unmoved []uint64 // Legs that may still send to an earlier leader.
}

func newLoop(s *Shard, c *core, term *cluster.Term) *loop {
	return &loop{Shard: s, core: c, term: term, checked: make(chan []*model.ForwardedMessage, 1), unmoved: slices.Collect(maps.Keys(c.ports.legs))}
}

// run returns when the term has ended. What was not committed by then is dropped, and was promised to nobody.
func (l *loop) run(ctx context.Context) {
	defer l.recoverPanic()
	commits, results := make(chan *batch, 1), make(chan error, 1)
	defer close(commits)
	go func() {
		for b := range commits {
			results <- l.term.Commit(b.changes)
		}
	}()
	synced := make(chan struct{})
	l.synced = synced
	go func() {
		retryUntilDone(ctx, l.Cluster.SyncDirectory)
		if ctx.Err() == nil {
			close(synced)
		}
	}()
	gauges := l.Metrics.gaugesOf(l.ID)
	defer gauges.set(0, 0)
	timer := time.NewTimer(0)
	defer timer.Stop()

	for c := l.core; ; {
		events, next, inactive := l.runFloors(c, l.term)
		c.endInactive(inactive)
		offers, now := l.inbox, l.term.Now()
		rushed := l.urgentQueued || len(offers) >= workQuantum
		l.urgentQueued = false
		if (rushed || !l.batcher.waits(now)) && len(offers) > 0 && !c.full() && !c.hasUrgent() {
			l.readInbox(<-offers)
		}
		if !c.full() {
			c.work(now)
		}
		next = min(next, l.commitIfDue(commits, now))
		// A message or a timer that could not be committed yet anyway need not wake the loop.
		held := l.batcher.waits(now) && !rushed
		if due := c.next(); !c.full() && (due <= now || !held) {
			next = min(next, due)
		}
		if held {
			next = min(next, l.batcher.nextBatchAt)
		}
		if held || c.full() || c.hasUrgent() && len(offers) < maxQueuedMessages/2 {
			offers = nil
		}
		l.checkDirectory(ctx)
		sessions, legs := c.calls.Counts()
		gauges.set(sessions, legs)
		l.term.SetBusy(sessions > 0)
		setTimer(timer, next, now)

		select {
		case <-ctx.Done():
			return
		case e := <-events:
			c.onMediaEvent(&e, l.term.Now())
		case o := <-offers:
			l.readInbox(o)
		case err := <-results:
			if err != nil {
				return
			}
			l.committed(ctx)
		case checked := <-l.checked:
			l.checking = false
			for _, o := range checked {
				l.step(&model.ForwardedMessage{RequestId: o.RequestId, Message: o.Message, DirectoryChecked: true})
			}
		case run := <-l.queries:
			run(l)
		case <-l.synced:
			l.synced = nil
			c.enforce(l.term.Now())
		case <-l.urgent:
			l.urgentQueued = true
		case <-l.wake:
			l.applyChanges()
		case <-timer.C:
		}
	}
}

// runFloors does what is due on the floors, unless the process has just been paused. It returns what
// to wait for next, and until when, and the sessions that have been silent for their hang time.
func (s *Shard) runFloors(c *core, term *cluster.Term) (events <-chan media.Event, next int64, inactive []uint64) {
	if s.Pause.Within(afterPause) {
		return nil, term.Now() + pausePoll, nil
	}
	// The events come first, so that a timer does not run out on a talker who was heard.
	events = s.Block.Events()
	for n := len(events); n > 0; n-- {
		e := <-events
		c.onMediaEvent(&e, term.Now())
	}
	inactive = c.tickFloors(term.Now())
	return events, c.floors.Next(), inactive
}

func setTimer(t *time.Timer, at, now int64) {
	if at == timers.Never {
		t.Stop()
		return
	}
	t.Reset(time.Duration(at-now) * time.Millisecond)
}

// readInbox steps a message, and a stride of those that wait behind it.
func (l *loop) readInbox(o *model.ForwardedMessage) {
	for taken := 1; ; taken++ {
		if !l.step(o) {
			l.unchecked = append(l.unchecked, o)
		}
		if taken == workQuantum || len(l.inbox) == 0 {
			return
		}
		o = <-l.inbox
	}
}

func (l *loop) applyChanges() {
	l.mu.Lock()
	users, nodesChanged, persisted := l.users, l.nodesChanged, l.obsolete
	l.users, l.nodesChanged, l.obsolete = map[string]bool{}, false, nil
	l.mu.Unlock()
	for _, record := range persisted {
		l.core.journal.Delete(record)
	}
	if users[directory.Everyone] && l.synced == nil {
		l.core.enforce(l.term.Now())
	}
	delete(users, directory.Everyone)
	if nodesChanged {
		l.core.nodesChanged(l.term.Now())
	}
	l.changed = slices.AppendSeq(l.changed, maps.Keys(users))
	// An import changes a great many, and the floor must not wait for them all.
	n := min(len(l.changed), usersAtOnce)
	for _, user := range l.changed[:n] {
		l.core.userChanged(user, l.term.Now())
	}
	l.changed = l.changed[n:]
	if len(l.changed) > 0 {
		l.wake.Raise()
	} else {
		l.changed = nil
	}
}

// commitIfDue starts a commit if one is wanted and allowed. It returns when to ask again.
func (l *loop) commitIfDue(commits chan<- *batch, now int64) int64 {
	if l.inFlight != nil || !l.core.pending() || l.core.waitsForFanOut() {
		return timers.Never
	}
	if due := l.batcher.due(l.core.batch, now); now < due && !l.core.full() {
		return due
	}
	l.batcher.committed(l.core.batch, now, l.env.wall())
	l.inFlight = l.core.cut()
	commits <- l.inFlight
	return timers.Never
}

func (l *loop) committed(ctx context.Context) {
	b := l.inFlight
	l.inFlight = nil
	l.core.committed(b, l.term.Now())
	l.logEvents(b.chunk.GetEvents())
	for _, write := range b.writes {
		go func() {
			retryUntilDone(ctx, write.do)
			if write.pending != nil {
				l.deleteLater(ctx, write.pending)
			}
		}()
	}
}

// retryUntilDone tries until the term ends. The next leader finds from the records which affiliations are still to do.
func retryUntilDone(ctx context.Context, write func(context.Context) error) {
	for write(ctx) != nil {
		if wake.Sleep(ctx, directoryRetry) != nil {
			return
		}
	}
}

// checkDirectory brings the directory up to date for the messages that wait for that.
// If it cannot, they are dropped: their edges offer them again, or answer 503.
func (l *loop) checkDirectory(ctx context.Context) {
	if l.checking || len(l.unchecked) == 0 {
		return
	}
	offers := l.unchecked
	l.unchecked, l.checking = nil, true
	go func() {
		ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
		defer cancel()
		if l.Cluster.SyncDirectory(ctx) != nil {
			offers = nil
		}
		l.checked <- offers
	}()
}

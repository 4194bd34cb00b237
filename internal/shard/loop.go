package shard

import (
	"context"
	"maps"
	"slices"
	"time"

	"holdfast/internal/directory"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/media"
)

const (
	// directoryTimeout lets distress wait out one attempt and its own, within the 4 s for which its edge keeps it.
	directoryTimeout = 1500 * time.Millisecond
	directoryRetry   = 200 * time.Millisecond
	// usersAtOnce bounds one turn: an import changes a great many users, and the floor must not wait for them all.
	usersAtOnce = 8 * workQuantum
	// afterPause is how long the floor keeps still after the process has: long enough to hear of a successor.
	afterPause = 500 * time.Millisecond
	// pausePoll is how often a loop looks whether it may run the floor again, in milliseconds.
	pausePoll = 20
)

// loop is the goroutine that owns a core while the node leads.
type loop struct {
	*Shard
	core     *core
	term     Term
	watchdog *watchdog
	gauges   gauges

	batcher      batcher
	inFlight     *batch
	commits      chan *batch
	results      chan error
	urgentQueued bool

	// directorySynced is closed when the directory is first up to date in this term, and is nil once the loop has seen that.
	directorySynced chan struct{}
	// unchecked messages wait for the directory to be brought up to date, and then come back through checked.
	unchecked []*model.ForwardedMessage
	checked   chan []*model.ForwardedMessage
	checking  bool

	pendingUsers []string // Users whose change is still to be acted on.
	unmoved      []uint64 // Legs that may still send to an earlier leader.
}

func newLoop(s *Shard, c *core, term Term, w *watchdog) *loop {
	return &loop{
		Shard: s, core: c, term: term, watchdog: w, gauges: s.Metrics.gaugesOf(s.label()),
		commits:         make(chan *batch, 1),
		results:         make(chan error, 1),
		directorySynced: make(chan struct{}),
		checked:         make(chan []*model.ForwardedMessage, 1),
		unmoved:         slices.Collect(maps.Keys(c.ports.legs)),
	}
}

// run returns when the term has ended. What was not committed by then is dropped, and was promised to nobody.
func (l *loop) run(ctx context.Context) {
	defer close(l.commits)
	go func() {
		for b := range l.commits {
			l.results <- l.term.Commit(b.changes)
		}
	}()
	go l.syncDirectory(ctx, l.directorySynced)
	timer := time.NewTimer(0)
	defer timer.Stop()

	for {
		events, inbox := l.turn(ctx, timer)
		l.watchdog.progress()
		select {
		case <-ctx.Done():
			return
		case e := <-events:
			l.core.onMediaEvent(&e, l.term.Now())
		case m := <-inbox:
			l.readInbox(m)
		case err := <-l.results:
			if err != nil {
				return
			}
			l.committed(ctx)
		case checked := <-l.checked:
			l.stepChecked(checked)
		case run := <-l.queries:
			run(l)
		case <-l.directorySynced:
			l.directorySynced = nil
			l.core.enforce(l.term.Now())
		case <-l.urgent:
			l.urgentQueued = true
		case <-l.wake:
			l.applyChanges()
		case <-timer.C:
		}
		l.watchdog.stopIfAbandoned()
	}
}

// turn does one quantum of all that is due, the floor first. It sets the timer, and returns what else may wake the loop.
func (l *loop) turn(ctx context.Context, timer *time.Timer) (events <-chan media.Event, inbox <-chan *model.ForwardedMessage) {
	events, floorsAt, inactive := l.runFloors(l.core, l.term)
	l.core.endInactive(inactive)

	now := l.term.Now()
	inboxUrgent := l.urgentQueued || len(l.inbox) >= workQuantum
	l.urgentQueued = false
	next := schedule(l.state(now, inboxUrgent))
	if next.readInbox {
		l.readInbox(<-l.inbox)
		next = schedule(l.state(now, inboxUrgent))
	}
	if next.work {
		l.core.work(now)
	}
	commitAt := l.commitIfDue(now)
	l.checkDirectory(ctx)

	l.watchdog.stopIfAbandoned()
	sessions, legs := l.core.calls.Counts()
	l.gauges.set(sessions, legs, l.core.calls.WaitingDeliveries())
	l.term.SetBusy(sessions > 0)
	l.followsMoves.Store(l.core.calls.FollowsMoves())

	next = schedule(l.state(now, inboxUrgent))
	setTimer(timer, min(floorsAt, commitAt, next.wakeAt), now)
	if next.wakeOnMessage {
		inbox = l.inbox
	}
	return events, inbox
}

func (l *loop) state(now int64, inboxUrgent bool) loopState {
	return loopState{
		now: now, queued: len(l.inbox), inboxUrgent: inboxUrgent, nextBatchAt: l.batcher.nextBatchAt,
		batchFull: l.core.full(), fanningOut: l.core.hasUrgent(), workAt: l.core.next(),
	}
}

// runFloors does what is due on the floors, unless the process has just been paused. It returns what
// to wait for next, and until when, and the sessions that have been silent for their hang time.
func (s *Shard) runFloors(c *core, term Term) (events <-chan media.Event, next int64, inactive []uint64) {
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

// readInbox steps a message, and up to a quantum of those that wait behind it.
func (l *loop) readInbox(m *model.ForwardedMessage) {
	for taken := 1; ; taken++ {
		if !l.step(m) {
			l.unchecked = append(l.unchecked, m)
		}
		if taken == workQuantum || len(l.inbox) == 0 {
			return
		}
		m = <-l.inbox
	}
}

// step gives the core a message, and tells the watchdog which, so that a failure can be laid to it.
func (l *loop) step(m *model.ForwardedMessage) (taken bool) {
	if m.Message.Body.GetInfo().IsAdHoc() { // A report that its search just misses must not be passed over.
		l.followsMoves.Store(true)
	}
	l.watchdog.stepping.Store(m)
	taken = l.core.receive(m, l.term.Now())
	l.watchdog.stepping.Store(nil)
	l.watchdog.progress()
	return taken
}

func (l *loop) stepChecked(messages []*model.ForwardedMessage) {
	l.checking = false
	for _, m := range messages {
		l.step(&model.ForwardedMessage{RequestId: m.RequestId, Message: m.Message, Isolated: m.Isolated, DirectoryChecked: true})
	}
}

// applyChanges acts on what other goroutines have reported.
func (l *loop) applyChanges() {
	l.mu.Lock()
	users, nodesChanged, obsolete := l.changedUsers, l.nodesChanged, l.obsolete
	l.changedUsers, l.nodesChanged, l.obsolete = map[string]bool{}, false, nil
	l.mu.Unlock()
	for _, record := range obsolete {
		l.core.journal.Delete(record)
	}
	if users[directory.Everyone] && l.directorySynced == nil {
		l.core.enforce(l.term.Now())
	}
	delete(users, directory.Everyone)
	if nodesChanged {
		l.core.nodesChanged(l.term.Now())
	}
	l.pendingUsers = slices.AppendSeq(l.pendingUsers, maps.Keys(users))
	n := min(len(l.pendingUsers), usersAtOnce)
	for _, user := range l.pendingUsers[:n] {
		l.core.userChanged(user, l.term.Now())
	}
	l.pendingUsers = l.pendingUsers[n:]
	if len(l.pendingUsers) > 0 {
		l.wake.Raise()
	} else {
		l.pendingUsers = nil
	}
}

// commitIfDue starts a commit if one is wanted and allowed. It returns when to ask again.
func (l *loop) commitIfDue(now int64) int64 {
	if l.inFlight != nil || !l.core.pending() || l.core.waitsForFanOut() {
		return timers.Never
	}
	if due := l.batcher.due(l.core.batch, l.core.journal.Len(), now); now < due && !l.core.full() {
		return due
	}
	l.batcher.committed(l.core.batch, now, l.core.env.wall())
	l.inFlight = l.core.cut()
	l.commits <- l.inFlight
	return timers.Never
}

func (l *loop) committed(ctx context.Context) {
	b := l.inFlight
	l.inFlight = nil
	l.core.committed(b, l.term.Now())
	for _, write := range b.writes {
		go l.writeDirectory(ctx, write)
	}
	l.startErrands(ctx, b)
	l.logEvents(b.chunk.GetEvents())
	l.logEvents(b.onlyLogged)
}

func (s *Shard) writeDirectory(ctx context.Context, write directoryWrite) {
	if retryUntilDone(ctx, write.do) && write.pending != nil {
		s.deleteLater(ctx, write.pending)
	}
}

func (s *Shard) syncDirectory(ctx context.Context, synced chan<- struct{}) {
	if retryUntilDone(ctx, s.Cluster.SyncDirectory) {
		close(synced)
	}
}

// retryUntilDone tries until it succeeds or the term ends, and reports whether it succeeded.
func retryUntilDone(term context.Context, try func(context.Context) error) bool {
	for try(term) != nil {
		if wake.Sleep(term, directoryRetry) != nil {
			return false
		}
	}
	return true
}

// checkDirectory brings the directory up to date for the messages that wait for that.
// If it cannot, distress is judged by the copy as it is. The others are dropped: their edges forward them again, or answer 503.
func (l *loop) checkDirectory(ctx context.Context) {
	if l.checking || len(l.unchecked) == 0 {
		return
	}
	messages := l.unchecked
	l.unchecked, l.checking = nil, true
	go func() {
		ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
		defer cancel()
		l.awaitGroupCalls(ctx, messages)
		if l.Cluster.CatchUpDirectory(ctx) != nil {
			messages = slices.DeleteFunc(messages, func(m *model.ForwardedMessage) bool { return !m.Message.RaisesDistress() })
		}
		l.checked <- messages
	}()
}

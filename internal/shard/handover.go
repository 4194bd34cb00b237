package shard

import (
	"context"
	"slices"
	"sync"
	"time"

	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/media"
)

// What a node does for its calls after its term has ended. Until it knows of a successor, it goes on relaying
// and runs the floor: a node that is cut off from its quorum is still the best that its calls have. Then it
// drains. A leg sends to the old leader until it has answered the new one's re-INVITE, so the old leader goes
// on relaying, and asks its successor who has the floor and how many legs are still to move.

const (
	handoverPoll = 40 * time.Millisecond
	// latePacketTime is how long packets may still come after the last leg has moved.
	latePacketTime = 250 * time.Millisecond
	// maxDrainTime is as long as a re-INVITE is tried (RFC 3261 17.1.1.2).
	maxDrainTime = 32 * time.Second
)

// startAfterTerm takes the term's core, or nil if that has failed.
func (s *Shard) startAfterTerm(term Term, w *watchdog, c *core) {
	stop, done := make(chan struct{}), make(chan *core, 1)
	go func() { done <- s.afterTerm(term, w, c, stop) }()
	s.stopAfterTerm = sync.OnceValue(func() *core {
		close(stop)
		return <-done
	})
}

// afterTerm returns the core if it is stopped while that still runs the floor.
func (s *Shard) afterTerm(term Term, w *watchdog, c *core, stop <-chan struct{}) *core {
	if s.IsolationID != 0 { // No other node has its calls.
		s.Block.Apply(media.Plan{Reset: true})
		return nil
	}
	if c != nil {
		f := w.watch(s.wake.Raise, func() *failure {
			s.runWithoutQuorum(term, w, c, stop)
			return nil
		})
		if f != nil {
			s.onFailure(f)
			c = nil
		}
	}
	if !s.awaitSuccessor(term, stop) {
		return c
	}
	s.draining.Store(true)
	defer s.draining.Store(false)
	floors, legs := relayedCalls(term, c)
	if legs == 0 {
		s.Block.Apply(media.Plan{Reset: true})
		return nil
	}
	s.drain(floors, stop)
	return nil
}

func (s *Shard) hasSuccessor(term Term) bool {
	return s.Cluster.View().Shards[s.ID].Term > term.Number()
}

// runWithoutQuorum runs the floor until another leader is known, or stop is closed.
func (s *Shard) runWithoutQuorum(term Term, w *watchdog, c *core, stop <-chan struct{}) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for len(s.formerRequests) > 0 {
		<-s.formerRequests // They were for an earlier term's calls.
	}
	s.keepsFormerCalls.Store(true)
	defer s.keepsFormerCalls.Store(false)
	for !s.hasSuccessor(term) {
		c.grantsNoFloor = s.Cluster.SteppedBack()
		c.journal.DrainEvents()                 // They can never be committed.
		events, next, _ := s.runFloors(c, term) // No call can be ended without a quorum.
		setTimer(timer, next, term.Now())
		w.progress()
		select {
		case <-stop:
			return
		case e := <-events:
			c.onMediaEvent(&e, term.Now())
		case run := <-s.formerRequests:
			run(c, term.Now())
		case <-s.wake:
		case <-timer.C:
		}
		w.stopIfAbandoned()
	}
}

// awaitSuccessor returns false if stop is closed first. Meanwhile the relay follows its last plan, so a talker is still heard.
func (s *Shard) awaitSuccessor(term Term, stop <-chan struct{}) bool {
	for !s.hasSuccessor(term) {
		select {
		case <-stop:
			return false
		case <-s.wake:
		}
	}
	return true
}

// relayedCalls returns the floors that the relay may still have, and its number of legs.
// If the core has failed, the committed records stand in for it.
func relayedCalls(term Term, c *core) (floors []*model.Floor, legs int) {
	if c != nil {
		return c.floors.Records(), len(c.ports.legs)
	}
	stored, err := journal.Load(term.Records())
	if err != nil { // Then this node never took the calls over.
		return nil, 0
	}
	return stored.Floors, len(stored.Anchors)
}

// Close ends the work that followed the last term. Call it after Lead has returned for good.
func (s *Shard) Close() { s.stopAfterTerm() }

// Draining reports whether this node still relays for calls that another has taken over.
func (s *Shard) Draining() bool { return s.draining.Load() }

// drain relays until every leg has moved, or stop is closed.
func (s *Shard) drain(floors []*model.Floor, stop <-chan struct{}) {
	ctx, cancel := context.WithTimeout(context.Background(), maxDrainTime)
	defer cancel()
	progress := make(chan *model.Handover)
	go s.followSuccessor(ctx, progress)
	for {
		select {
		case <-stop:
			return
		case <-s.Block.Events():
		case h := <-progress:
			var plan media.Plan
			for _, f := range floors {
				plan.Talkers = append(plan.Talkers, media.Talker{Call: f.Session, Leg: h.Talkers[f.Session]})
			}
			s.Block.Apply(plan)
			if h.Unmoved == 0 {
				defer time.AfterFunc(latePacketTime, cancel).Stop()
			}
		case <-ctx.Done():
			s.Block.Apply(media.Plan{Reset: true})
			return
		}
	}
}

func (s *Shard) followSuccessor(ctx context.Context, progress chan<- *model.Handover) {
	request, _ := (&model.Query{Shard: uint32(s.ID), Handover: true}).MarshalVT() // The generated code has no failing path.
	poll := time.NewTicker(handoverPoll)
	defer poll.Stop()
	for {
		select {
		case <-poll.C:
		case <-ctx.Done():
			return
		}
		var report model.Report
		answer, err := s.Cluster.Call(ctx, s.Cluster.View().Shards[s.ID].Leader, request)
		if err != nil || report.UnmarshalVT(answer) != nil || report.Handover == nil {
			continue
		}
		select {
		case progress <- report.Handover:
		case <-ctx.Done():
		}
		if report.Handover.Unmoved == 0 {
			return
		}
	}
}

// handover answers an earlier leader. It promises nothing, and so waits for no commit.
func (l *loop) handover() *model.Handover {
	c := l.core
	l.unmoved = slices.DeleteFunc(l.unmoved, func(leg uint64) bool {
		if l.Floating || c.dialogs.Flow(leg) == nil || c.ports.legs[leg] == nil {
			return true
		}
		return !c.dialogs.Stale(leg, c.ports.address(leg).String(), l.term.Now())
	})
	h := &model.Handover{Unmoved: uint32(len(l.unmoved)), Talkers: map[uint64]uint64{}}
	for _, f := range c.floors.Records() {
		if f.Talker != nil {
			h.Talkers[f.Session] = f.Talker.Leg
		}
	}
	return h
}

package shard

import (
	"context"
	"slices"
	"sync"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/media"
)

// What a node does for its calls after its term. Until it knows of a successor it coasts: it relays, and runs
// the floor. Then it lingers: a leg sends to the old leader until it has answered the new one's re-INVITE,
// so the old leader goes on relaying, and asks its successor who has the floor and who is still to move.

const (
	handoverPoll = 40 * time.Millisecond
	// latePacketTime is how long packets may still come after the last leg has moved.
	latePacketTime = 250 * time.Millisecond
	// maxDrainTime is as long as a re-INVITE is tried (RFC 3261 17.1.1.2).
	maxDrainTime = 32 * time.Second
)

func (s *Shard) startAfterTerm(c *core, term *cluster.Term) {
	stop, done := make(chan struct{}), make(chan *core, 1)
	go func() { done <- s.runWithoutQuorum(c, term, stop) }()
	s.stopAfterTerm = sync.OnceValue(func() *core {
		close(stop)
		return <-done
	})
}

// runWithoutQuorum keeps voice and the floor going after the term has ended, until another
// leader is known: a node that is cut off from its quorum is still the best that its
// calls have. It returns the core if it is stopped before that.
func (s *Shard) runWithoutQuorum(c *core, term *cluster.Term, stop <-chan struct{}) *core {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for s.Cluster.View().Shards[s.ID].Term <= c.term {
		events, next, _ := s.runFloors(c, term) // No call can be ended without a quorum.
		setTimer(timer, next, term.Now())
		select {
		case <-stop:
			return c
		case e := <-events:
			c.onMediaEvent(&e, term.Now())
		case <-s.wake:
		case <-timer.C:
		}
	}
	s.draining.Store(true)
	defer s.draining.Store(false)
	s.drain(c, stop)
	return nil
}

// Close ends the coast of the last term. Call it after Lead has returned for good.
func (s *Shard) Close() { s.stopAfterTerm() }

// Draining reports whether this node still relays for calls that another has taken over.
func (s *Shard) Draining() bool { return s.draining.Load() }

// drain relays until every leg has moved, or stop is closed.
func (s *Shard) drain(c *core, stop <-chan struct{}) {
	ctx, cancel := context.WithTimeout(context.Background(), maxDrainTime)
	defer cancel()
	progress := make(chan *model.Handover)
	if len(c.ports.legs) > 0 {
		go s.followSuccessor(ctx, progress)
	} else {
		cancel()
	}
	floors := c.floors.Records()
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
		return c.dialogs.Flow(leg) == nil || c.ports.legs[leg] == nil || l.Floating || !c.dialogs.Stale(leg, c.ports.address(leg).String(), l.term.Now())
	})
	h := &model.Handover{Unmoved: uint32(len(l.unmoved)), Talkers: map[uint64]uint64{}}
	for _, f := range c.floors.Records() {
		if f.Talker != nil {
			h.Talkers[f.Session] = f.Talker.Leg
		}
	}
	return h
}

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
	// stragglers is how long packets may still come after the last leg has moved.
	stragglers = 250 * time.Millisecond
	// maxLinger is as long as a re-INVITE is tried (RFC 3261 17.1.1.2).
	maxLinger = 32 * time.Second
)

func (s *Shard) startCoasting(c *core, term *cluster.Term) {
	stop, done := make(chan struct{}), make(chan *core, 1)
	go func() { done <- s.coast(c, term, stop) }()
	s.stopCoasting = sync.OnceValue(func() *core {
		close(stop)
		return <-done
	})
}

// coast keeps voice and the floor going after the term has ended, until another
// leader is known: a node that is cut off from its quorum is still the best that its
// calls have. It returns the core if it is stopped before that.
func (s *Shard) coast(c *core, term *cluster.Term, stop <-chan struct{}) *core {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for s.Cluster.View().Shards[s.ID].Term <= c.term {
		events, next, _ := s.runFloors(c, term) // No call can be ended without a quorum.
		setTimer(timer, next, term.Now())
		select {
		case <-stop:
			return c
		case e := <-events:
			c.hear(&e, term.Now())
		case <-s.nudges:
		case <-timer.C:
		}
	}
	s.lingering.Store(true)
	defer s.lingering.Store(false)
	s.linger(c, stop)
	return nil
}

// Close ends the coast of the last term. Call it after Lead has returned for good.
func (s *Shard) Close() { s.stopCoasting() }

// Lingering reports whether this node still relays for calls that another has taken over.
func (s *Shard) Lingering() bool { return s.lingering.Load() }

// linger relays until every leg has moved, or stop is closed.
func (s *Shard) linger(c *core, stop <-chan struct{}) {
	ctx, cancel := context.WithTimeout(context.Background(), maxLinger)
	defer cancel()
	progress := make(chan *model.Handover)
	if len(c.anchors.legs) > 0 {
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
				defer time.AfterFunc(stragglers, cancel).Stop()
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
		return c.dialogs.Flow(leg) == nil || c.anchors.legs[leg] == nil || l.Floating || !c.dialogs.Stale(leg, c.anchors.address(leg).String(), l.term.Now())
	})
	h := &model.Handover{Unmoved: uint32(len(l.unmoved)), Talkers: map[uint64]uint64{}}
	for _, f := range c.floors.Records() {
		if f.Talker != nil {
			h.Talkers[f.Session] = f.Talker.Leg
		}
	}
	return h
}

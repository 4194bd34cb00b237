package shard

import (
	"context"
	"slices"
	"time"

	"holdfast/internal/model"
	"holdfast/media"
)

// A leg sends to the old leader until it has answered the new one's re-INVITE. So the old
// leader goes on relaying, and asks its successor who has the floor and who is still to move.

const (
	handoverPoll = 40 * time.Millisecond
	// stragglers is how long packets may still come after the last leg has moved.
	stragglers = 250 * time.Millisecond
	// maxLinger is as long as a re-INVITE is tried (RFC 3261 17.1.1.2).
	maxLinger = 32 * time.Second
)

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

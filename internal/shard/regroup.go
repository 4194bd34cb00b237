package shard

import (
	"context"
	"time"

	"holdfast/internal/call"
	"holdfast/internal/call/regroup"
	"holdfast/internal/model"
)

// The shard's part in regrouping: two kinds of work outside it, whose answers come back as events.

// regroupTimeout keeps a request from taking effect long after its sender has given up.
const regroupTimeout = 4 * time.Second

// writeRegrouping makes the write that a user has asked for.
func (w *env) writeRegrouping(ctx context.Context, e call.Regroup) call.Regrouped {
	ctx, cancel := context.WithTimeout(ctx, regroupTimeout)
	defer cancel()
	asked := regroup.Request{Regrouping: e.Request, Number: e.Transaction | 1, User: e.User, Agency: e.Agency, At: w.wall()}
	return call.Regrouped{Leg: e.Leg, Err: w.Regrouping(ctx, asked)}
}

// startErrands starts what a batch that has been committed asks for.
func (l *loop) startErrands(ctx context.Context, b *batch) {
	for _, e := range b.regroupings {
		go func() { l.stepLater(ctx, l.core.env.writeRegrouping(ctx, e)) }()
	}
	for _, e := range b.carries {
		go l.carryOver(ctx, e.Merge)
	}
}

func (l *loop) carryOver(ctx context.Context, offer *model.Merge) {
	q := &model.Query{Shard: uint32(l.Cluster.ShardOf(int(l.Cluster.Slot(offer.Groups[0].Id)))), Merge: offer}
	retryUntilDone(ctx, func(ctx context.Context) error {
		asking, cancel := context.WithTimeout(ctx, regroupTimeout)
		defer cancel()
		report, err := l.Cluster.AskShard(asking, q)
		if err == nil {
			l.stepLater(ctx, call.CarriedOver{Merge: offer, Accepted: len(report.Merged.GetCalls()) > 0})
		}
		return err
	})
}

// stepLater has this loop take in an event, unless its term has ended.
func (l *loop) stepLater(term context.Context, event call.Event) {
	step := func(running *loop) {
		if running == l {
			l.core.stepAnswer(event, l.term.Now())
		}
	}
	select {
	case l.queries <- step:
	case <-term.Done():
	}
}

func (c *core) stepAnswer(event call.Event, now int64) {
	c.now = now
	c.step(event)
	c.pump()
	c.batch.urgent = true
}

package webhook

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/operator/feed"
	"holdfast/internal/platform/wake"
)

const (
	// A request is sent once it has this many events, or about this many bytes.
	maxEvents = 500
	maxBytes  = 512 << 10

	firstBackOff = 250 * time.Millisecond
	maxBackOff   = time.Minute

	// storeInterval bounds the writes to the directory, and so what is repeated after a node's death.
	storeInterval = time.Second
)

// sender is the feed.Receiver of one webhook.
type sender struct {
	Config
	metrics
	ctx      context.Context
	webhook  *model.Webhook
	receiver *receiver
	stop     func()

	batch    batch
	stored   feed.Cursor
	storedAt time.Time
}

func startSender(ctx context.Context, cfg Config, m metrics, w *model.Webhook) *sender {
	ctx, cancel := context.WithCancel(ctx)
	stopped := make(chan struct{})
	s := &sender{Config: cfg, metrics: m, ctx: ctx, webhook: w, receiver: newReceiver(w)}
	s.Logger = cfg.Logger.With("webhook", w.Name)
	s.stop = func() {
		cancel()
		<-stopped
	}
	go func() {
		defer close(stopped)
		defer s.receiver.client.CloseIdleConnections()
		defer m.delay.DeleteLabelValues(w.Name)
		s.run()
	}()
	return s
}

func (s *sender) run() {
	s.delay.WithLabelValues(s.webhook.Name).Set(0)
	filter := audit.Filter{Scope: agency.With(nil, s.webhook.Agency)}
	for _, name := range s.webhook.Kinds {
		kind, _ := audit.ParseKind(name) // A kind of a later build gives one that no event has.
		filter.Kinds = append(filter.Kinds, kind)
	}
	for backOff := firstBackOff; ; backOff = min(2*backOff, maxBackOff) {
		err := s.follow(filter)
		if s.ctx.Err() != nil {
			return
		}
		s.Logger.Error("cannot read the events for a webhook", "error", err)
		_ = wake.Sleep(s.ctx, backOff) // The next turn sees whether the context has ended.
	}
}

func (s *sender) follow(filter audit.Filter) error {
	defer s.Backlogs.clear(s.webhook.Name)
	s.batch = batch{}
	stored := s.Directory.WebhookCursors()[s.webhook.Name]
	cursor, err := s.Feed.Parse(s.ctx, feed.Cursor(stored.GetNext()).String())
	switch {
	case stored == nil:
		cursor = s.Feed.Filed()
	case errors.Is(err, feed.ErrAhead): // A backup has each shard as of another instant than the directory.
		cursor = s.Feed.End(s.ctx)
		for shard := range cursor {
			cursor[shard] = min(cursor[shard], stored.Next[shard])
		}
	case err != nil:
		return err
	}
	// Without a stored cursor, the next node to send would begin at its own present.
	if err := s.store(cursor); err != nil {
		return err
	}
	return s.Feed.Follow(s.ctx, cursor, filter, s)
}

func (s *sender) Event(e audit.Entry, after feed.Cursor) error {
	s.batch.add(e)
	if len(s.batch.Events) < maxEvents && s.batch.size < maxBytes {
		return nil
	}
	return s.flush(after)
}

func (s *sender) Gap(missed uint64, _ feed.Cursor) error {
	s.Logger.Error("events have left the audit trail before a webhook's receiver took them", "events", missed)
	s.batch.Missed += missed
	return nil
}

func (s *sender) CaughtUp(at feed.Cursor) error {
	err := s.flush(at)
	s.delay.WithLabelValues(s.webhook.Name).Set(0)
	s.Backlogs.clear(s.webhook.Name)
	return err
}

func (s *sender) flush(after feed.Cursor) error {
	if len(s.batch.Events) > 0 || s.batch.Missed > 0 {
		if err := s.deliver(after); err != nil {
			return err
		}
		s.batch = batch{}
	}
	if time.Since(s.storedAt) >= storeInterval && !slices.Equal(after, s.stored) {
		_ = s.store(after) // An older cursor only repeats events, and the next flush tries again.
	}
	return nil
}

// deliver repeats one request until the receiver takes it. It never gives up, since later events must not overtake.
func (s *sender) deliver(after feed.Cursor) error {
	id, body := s.batch.encode(after)
	for backOff := firstBackOff; ; backOff = min(2*backOff, maxBackOff) {
		if len(s.batch.Events) > 0 {
			s.delay.WithLabelValues(s.webhook.Name).Set(time.Since(s.batch.oldest).Seconds())
		}
		err := s.receiver.post(s.ctx, id, body)
		if len(s.batch.Events) > 0 {
			s.Backlogs.set(s.webhook.Name, s.batch.oldest, err)
		}
		switch {
		case s.ctx.Err() != nil:
			return s.ctx.Err()
		case err == nil:
			s.requests.WithLabelValues(s.webhook.Name, "delivered").Inc()
			if backOff > firstBackOff {
				s.Logger.Info("a webhook's receiver takes events again")
			}
			return nil
		case backOff == firstBackOff || backOff == maxBackOff:
			s.Logger.Warn("a webhook's receiver does not take events", "cause", err)
		}
		s.requests.WithLabelValues(s.webhook.Name, "failed").Inc()
		if err := wake.Sleep(s.ctx, backOff/2+rand.N(backOff/2)); err != nil {
			return err
		}
	}
}

func (s *sender) store(c feed.Cursor) error {
	s.storedAt = time.Now()
	err := s.Directory.PutWebhookCursor(s.ctx, s.webhook.Name, &model.WebhookCursor{Next: c})
	if err == nil {
		s.stored = slices.Clone(c)
	}
	return err
}

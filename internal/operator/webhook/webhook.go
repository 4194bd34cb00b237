// Package webhook posts the audit trail's events to the receivers that are provisioned.
//
// One node sends for the whole cluster. It stores each webhook's cursor in the directory, and only after the receiver has
// taken the events before it. So the next node to send repeats some events, and leaves none out.
package webhook

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"holdfast/internal/model"
	"holdfast/internal/operator/feed"
	"holdfast/internal/platform/wake"
)

// reviewInterval is how soon a node notices that it is to send, or that a webhook has changed.
const reviewInterval = 250 * time.Millisecond

// Directory has the webhooks and their cursors.
type Directory interface {
	System() *model.System
	WebhookCursors() map[string]*model.WebhookCursor
	// PutWebhookCursor deletes the cursor if it is given nil.
	PutWebhookCursor(ctx context.Context, name string, c *model.WebhookCursor) error
}

// Config is what Run needs.
type Config struct {
	Directory Directory
	Feed      *feed.Feed
	// IsSender reports whether this node is the one that sends.
	IsSender func() bool
	// Backlogs is kept up to date for whoever reads its warnings.
	Backlogs *Backlogs
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
}

type metrics struct {
	requests *prometheus.CounterVec
	delay    *prometheus.GaugeVec
}

// Run keeps a sender going for each webhook while this node is the one that sends. It returns when the context ends.
func Run(ctx context.Context, cfg Config) {
	m := metrics{
		requests: promauto.With(cfg.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "holdfast_webhook_requests_total", Help: "Requests to a webhook's receiver, by outcome.",
		}, []string{"webhook", "outcome"}),
		delay: promauto.With(cfg.Metrics).NewGaugeVec(prometheus.GaugeOpts{
			Name: "holdfast_webhook_delay_seconds", Help: "The age of the oldest event that a webhook's receiver has not taken.",
		}, []string{"webhook"}),
	}
	senders := map[string]*sender{}
	for wake.Sleep(ctx, reviewInterval) == nil {
		var system *model.System
		if cfg.IsSender() {
			system = cfg.Directory.System()
		}
		for name, s := range senders {
			if !s.webhook.EqualVT(system.Webhook(name)) {
				s.stop()
				delete(senders, name)
			}
		}
		for _, w := range system.GetWebhooks() {
			if senders[w.Name] == nil {
				senders[w.Name] = startSender(ctx, cfg, m, w)
			}
		}
		if system != nil {
			deleteUnusedCursors(ctx, cfg.Directory, system)
		}
	}
}

func deleteUnusedCursors(ctx context.Context, d Directory, system *model.System) {
	for name := range d.WebhookCursors() {
		if system.Webhook(name) == nil {
			_ = d.PutWebhookCursor(ctx, name, nil) // The next review tries again.
		}
	}
}

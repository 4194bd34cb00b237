package node

import (
	"context"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/feed"
	"holdfast/internal/operator/webhook"
	"holdfast/internal/platform/wake"
)

// The audit trail as it grows, for the API's subscribers and for webhooks.

// maxSubscribers bounds the streams of /v1/events on one node.
const maxSubscribers = 100

type events struct {
	feed *feed.Feed
	// places holds a token for each stream.
	places chan struct{}
	// pendingInDirectory says that the directory has events for the first shard to take in.
	pendingInDirectory wake.Signal
}

// openEvents gives the streams at most half of the HTTP connections, so that they cannot lock the operators out.
func (n *Node) openEvents(httpConnections int, registry prometheus.Registerer) {
	n.events = events{
		feed:               feed.New(feedSource{apiSource{n}}, n.audit),
		places:             make(chan struct{}, min(maxSubscribers, httpConnections/2)),
		pendingInDirectory: wake.NewSignal(),
	}
	registry.MustRegister(prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "holdfast_event_subscribers", Help: "Open streams of /v1/events."},
		func() float64 { return float64(len(n.events.places)) }))
}

func (n *Node) sendWebhooks(ctx context.Context, registry prometheus.Registerer) {
	isSender := func() bool { return n.cluster.View().Directory.Leader == n.cfg.Name && n.cluster.DirectoryCurrent() }
	webhook.Run(ctx, webhook.Config{
		Directory: n.directory, Feed: n.events.feed, IsSender: isSender, Backlogs: &n.webhookBacklogs, Logger: n.cfg.Logger, Metrics: registry,
	})
}

// importDirectoryEvents spares the directory's events the wait for the next round of followAudit.
func (n *Node) importDirectoryEvents(ctx context.Context) {
	for wake.Sleep(ctx, retryInterval) == nil {
		select {
		case <-ctx.Done():
		case <-n.events.pendingInDirectory:
			if n.cluster.View().Shards[0].Leader == n.cfg.Name && n.directory.HasPendingAudit() {
				_, _ = n.shards[0].Query(ctx, &model.Query{Audit: &model.AuditPull{}}) // If it fails, that round takes them in.
			}
		}
	}
}

func (s apiSource) Subscribe() (_ *feed.Feed, leave func(), _ error) {
	if err := s.needsVersion2("the event feed"); err != nil {
		return nil, nil, err
	}
	select {
	case s.events.places <- struct{}{}:
		return s.events.feed, func() { <-s.events.places }, nil
	default:
		return nil, nil, fmt.Errorf("this node has its limit of %d subscribers: use another node", cap(s.events.places))
	}
}

func (n *Node) needsVersion2(feature string) error {
	if version := n.cluster.Version(); version < cluster.Version2 {
		return fmt.Errorf("%s needs cluster version 2, and the cluster is at version %d: it rises once every node is upgraded and up",
			feature, version)
	}
	return nil
}

// feedSource is the cluster as the feed sees it.
type feedSource struct{ apiSource }

func (s feedSource) AwaitAudit(ctx context.Context, shard int, from uint64) ([]*model.AuditChunk, error) {
	report, err := s.askShard(ctx, &model.Query{Shard: uint32(shard), Audit: &model.AuditPull{From: from, Wait: true}})
	return report.GetAudit(), err
}

func (s feedSource) FetchAudit(ctx context.Context, shard int) error {
	return s.fetchAudit(ctx, shard, false)
}

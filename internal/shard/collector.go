package shard

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/model"
)

// What stands in a shard is counted when Prometheus asks, so that calls pay nothing for it.

const (
	// cacheTime keeps /metrics, which is open, from being a way to load the shards.
	cacheTime      = time.Second
	collectTimeout = 2 * time.Second
)

var (
	emergenciesDesc = prometheus.NewDesc("holdfast_emergencies",
		"Groups and private calls in distress. The level is alert where only alerts stand.", []string{"shard", "level"}, nil)
	unreachedDesc = prometheus.NewDesc("holdfast_emergencies_unreached",
		"Those of holdfast_emergencies that no other user's device has confirmed.", []string{"shard", "level"}, nil)
	preestablishedDesc = prometheus.NewDesc("holdfast_preestablished_sessions",
		"Pre-established sessions that this node runs.", []string{"shard"}, nil)
	documentsDesc = prometheus.NewDesc("holdfast_document_subscriptions",
		"Subscriptions of handsets to their documents (xcap-diff) that this node runs.", []string{"shard"}, nil)

	levelLabels = map[model.Level]string{model.Emergency: "emergency", model.ImminentPeril: "imminent-peril", model.Normal: "alert"}
)

type callCounts struct {
	emergencies           []*model.EmergencyReport
	preestablished        int
	documentSubscriptions int
}

// countCalls waits for no commit.
func countCalls(l *loop, reply func(callCounts)) {
	reply(callCounts{l.core.calls.Emergencies(), l.core.calls.PreestablishedCount(), l.core.calls.DocumentSubscriptionCount()})
}

func (c callCounts) metrics(shard string) []prometheus.Metric {
	gauge := func(desc *prometheus.Desc, n int, labels ...string) prometheus.Metric {
		return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(n), labels...)
	}
	inProgress, unreached := map[model.Level]int{}, map[model.Level]int{}
	for _, e := range c.emergencies {
		inProgress[e.Level]++
		if e.Reached == 0 {
			unreached[e.Level]++
		}
	}
	metrics := []prometheus.Metric{gauge(preestablishedDesc, c.preestablished, shard), gauge(documentsDesc, c.documentSubscriptions, shard)}
	for level, label := range levelLabels {
		metrics = append(metrics, gauge(emergenciesDesc, inProgress[level], shard, label), gauge(unreachedDesc, unreached[level], shard, label))
	}
	return metrics
}

type collector struct {
	shards func() []*Shard

	mu          sync.Mutex
	collectedAt time.Time
	last        []prometheus.Metric
}

// NewCollector collects the gauges of those of the shards that this node leads.
func NewCollector(shards func() []*Shard) prometheus.Collector { return &collector{shards: shards} }

func (t *collector) Describe(out chan<- *prometheus.Desc) {
	out <- emergenciesDesc
	out <- unreachedDesc
	out <- preestablishedDesc
	out <- documentsDesc
}

func (t *collector) Collect(out chan<- prometheus.Metric) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.collectedAt) >= cacheTime {
		t.last, t.collectedAt = t.collect(), time.Now()
	}
	for _, m := range t.last {
		out <- m
	}
}

// collect asks all at once, so that a shard that is stuck hides no other's emergency.
func (t *collector) collect() (metrics []prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), collectTimeout)
	defer cancel()
	answers := make(chan []prometheus.Metric)
	shards := t.shards()
	for _, s := range shards {
		go func() {
			var answer []prometheus.Metric
			if c, err := callLoop(ctx, s, countCalls); err == nil {
				answer = c.metrics(s.label())
			}
			answers <- answer
		}()
	}
	for range shards {
		metrics = append(metrics, <-answers...)
	}
	return metrics
}

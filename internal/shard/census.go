package shard

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/model"
)

// What stands in a shard is counted when Prometheus asks, so that calls pay nothing for it.

const (
	// censusLife keeps /metrics, which is open, from being a way to load the shards.
	censusLife    = time.Second
	censusTimeout = 2 * time.Second
)

var (
	emergenciesDesc = prometheus.NewDesc("holdfast_emergencies",
		"Groups and private calls in distress. The level is alert where only alerts stand.", []string{"shard", "level"}, nil)
	unreachedDesc = prometheus.NewDesc("holdfast_emergencies_unreached",
		"Those of holdfast_emergencies that no other user's device has confirmed.", []string{"shard", "level"}, nil)
	preestablishedDesc = prometheus.NewDesc("holdfast_preestablished_sessions",
		"Pre-established sessions that this node runs.", []string{"shard"}, nil)

	levelLabels = map[model.Level]string{model.Emergency: "emergency", model.ImminentPeril: "imminent-peril", model.Normal: "alert"}
)

type census struct {
	emergencies    []*model.EmergencyReport
	preestablished int
}

// takeCensus waits for no commit.
func takeCensus(l *loop, reply func(census)) {
	reply(census{l.core.calls.Emergencies(), l.core.calls.PreestablishedCount()})
}

func (c census) metrics(shard string) []prometheus.Metric {
	gauge := func(desc *prometheus.Desc, n int, labels ...string) prometheus.Metric {
		return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(n), labels...)
	}
	standing, unreached := map[model.Level]int{}, map[model.Level]int{}
	for _, e := range c.emergencies {
		if standing[e.Level]++; e.Reached == 0 {
			unreached[e.Level]++
		}
	}
	metrics := []prometheus.Metric{gauge(preestablishedDesc, c.preestablished, shard)}
	for level, label := range levelLabels {
		metrics = append(metrics, gauge(emergenciesDesc, standing[level], shard, label), gauge(unreachedDesc, unreached[level], shard, label))
	}
	return metrics
}

type censusTaker struct {
	shards []*Shard

	mu    sync.Mutex
	taken time.Time
	last  []prometheus.Metric
}

// NewCensus collects the gauges of those of the shards that this node leads.
func NewCensus(shards []*Shard) prometheus.Collector { return &censusTaker{shards: shards} }

func (t *censusTaker) Describe(out chan<- *prometheus.Desc) {
	out <- emergenciesDesc
	out <- unreachedDesc
	out <- preestablishedDesc
}

func (t *censusTaker) Collect(out chan<- prometheus.Metric) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.taken) >= censusLife {
		t.last, t.taken = t.take(), time.Now()
	}
	for _, m := range t.last {
		out <- m
	}
}

// take asks all at once, so that a shard that is stuck hides no other's emergency.
func (t *censusTaker) take() (metrics []prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), censusTimeout)
	defer cancel()
	answers := make(chan []prometheus.Metric)
	for _, s := range t.shards {
		go func() {
			var answer []prometheus.Metric
			if c, err := ask(ctx, s, takeCensus); err == nil {
				answer = c.metrics(strconv.Itoa(s.ID))
			}
			answers <- answer
		}()
	}
	for range t.shards {
		metrics = append(metrics, <-answers...)
	}
	return metrics
}

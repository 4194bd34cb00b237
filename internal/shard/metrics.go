package shard

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Metrics is shared by the shards of a node.
type Metrics struct {
	sessions, legs     *prometheus.GaugeVec
	resumed, overflows prometheus.Counter
}

// NewMetrics registers the shards' metrics.
func NewMetrics(registry prometheus.Registerer) *Metrics {
	with := promauto.With(registry)
	return &Metrics{
		sessions:  with.NewGaugeVec(prometheus.GaugeOpts{Name: "holdfast_sessions", Help: "Calls that this node runs."}, []string{"shard"}),
		legs:      with.NewGaugeVec(prometheus.GaugeOpts{Name: "holdfast_legs", Help: "Legs of the calls that this node runs."}, []string{"shard"}),
		resumed:   with.NewCounter(prometheus.CounterOpts{Name: "holdfast_sessions_resumed_total", Help: "Calls that this node has taken over."}),
		overflows: with.NewCounter(prometheus.CounterOpts{Name: "holdfast_shard_overflows_total", Help: "Messages that found a shard's queue full, and were offered again."}),
	}
}

type gauges struct{ sessions, legs prometheus.Gauge }

func (m *Metrics) gaugesOf(shard int) gauges {
	label := strconv.Itoa(shard)
	return gauges{m.sessions.WithLabelValues(label), m.legs.WithLabelValues(label)}
}

func (g gauges) set(sessions, legs int) {
	g.sessions.Set(float64(sessions))
	g.legs.Set(float64(legs))
}

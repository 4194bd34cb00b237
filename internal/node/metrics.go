package node

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"holdfast/internal/platform/version"
	"holdfast/internal/shard"
)

// registerMetrics adds what is read off the whole node at each scrape.
func (n *Node) registerMetrics(registry prometheus.Registerer) {
	build := version.Current()
	registry.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), shard.NewCollector(n.runningShards),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "holdfast_build_info", Help: "Always 1. The labels name the build.",
			ConstLabels: prometheus.Labels{"version": build.Version, "revision": build.Commit},
		}, func() float64 { return 1 }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "holdfast_registered_users", Help: "Users with a valid registration."},
			func() float64 { return float64(n.directory.Registered(time.Now().UnixMilli())) }),
		boolGauge("holdfast_ready", "1 if /readyz answers 200.", func() bool { return apiSource{n}.Ready() == nil }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "holdfast_floating_sip_addresses", Help: "Floating SIP addresses that this node holds, its own included.",
		}, func() float64 { return float64(len(n.ownEdgeStatus().Holds)) }),
		boolGauge("holdfast_isolated", "1 if this node serves without a quorum.",
			func() bool { return n.isolator.situation.Load().isIsolated() }),
		boolGauge("holdfast_stepped_back", "1 if this node is cut off from a majority that serves, and sends its clients there.",
			func() bool { return n.isolator.situation.Load().steppedBack }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "holdfast_isolated_shards", Help: "Isolated shards that this node runs, or has yet to merge.",
		}, func() float64 { return float64(len(n.ownEdgeStatus().Hosts)) }),
		boolGauge("holdfast_drained", "1 if an operator has drained this node.", func() bool { return n.membersByName()[n.cfg.Name].Drained }),
	)
}

func boolGauge(name, help string, isSet func() bool) prometheus.Collector {
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 {
		if isSet() {
			return 1
		}
		return 0
	})
}

package cluster

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

type metrics struct {
	commitSeconds                                prometheus.Histogram
	commits, commitBytes, terms, failures, drops prometheus.Counter
	replacements                                 prometheus.Counter

	all      []prometheus.Collector
	registry prometheus.Registerer
}

func newMetrics(n *Node) *metrics {
	m := &metrics{}
	const prefix = "holdfast_cluster_"
	counter := func(name, help string) prometheus.Counter {
		c := prometheus.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
		m.all = append(m.all, c)
		return c
	}
	gauge := func(name, help string, count func(v *View) int) {
		m.all = append(m.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + name, Help: help},
			func() float64 { return float64(count(n.View())) }))
	}

	m.commitSeconds = prometheus.NewHistogram(prometheus.HistogramOpts{
		Name:    prefix + "commit_seconds",
		Help:    "Time for a batch of records to reach a quorum's disks.",
		Buckets: prometheus.ExponentialBuckets(0.00025, 2, 14),
	})
	m.all = append(m.all, m.commitSeconds)
	m.commits = counter("commits_total", "Batches committed by this node as a leader.")
	m.commitBytes = counter("commit_bytes_total", "Bytes in the batches committed by this node as a leader.")
	m.terms = counter("terms_total", "Times that this node took over a shard or the directory.")
	m.failures = counter("peer_failures_total", "Times that a peer crashed or fell silent.")
	m.drops = counter("link_drops_total", "Messages not sent because the peer was down or far behind, or they were too large.")
	m.replacements = counter("link_replacements_total", "Times that the connection to a peer was replaced, although it had not failed.")
	gauge("version", "The cluster's version, as far as this node knows.", func(v *View) int { return v.Version })
	gauge("node_version", "The latest version of a cluster that this node speaks.", func(*View) int { return n.cfg.versions().MaxVersion })
	gauge("peers", "Other nodes that are members.", func(v *View) int {
		return count(v.Members, func(m Member) bool { return m.Name != n.name })
	})
	gauge("peers_alive", "Other nodes that are reachable and not leaving.", func(v *View) int {
		return count(v.Members, func(m Member) bool { return m.Alive && m.Name != n.name })
	})
	gauge("peers_forwarded", "Other nodes that are reachable only through a third.", func(*View) int { return n.mesh.Detours() })
	gauge("shards_led", "Shards that this node leads.", func(v *View) int {
		return count(v.Shards, func(s Shard) bool { return s.Leader == n.name })
	})
	gauge("shards_leaderless", "Shards with no leader that this node can reach.", func(v *View) int {
		return count(v.Shards, func(s Shard) bool { return s.Leader == "" })
	})
	return m
}

func count[T any](items []T, matches func(T) bool) (n int) {
	for _, item := range items {
		if matches(item) {
			n++
		}
	}
	return n
}

// Describe and Collect make the metrics one collector, so that they register all or none.
func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	for _, c := range m.all {
		c.Describe(out)
	}
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, c := range m.all {
		c.Collect(out)
	}
}

func (m *metrics) register(registry prometheus.Registerer) error {
	if registry == nil {
		return nil
	}
	err := registry.Register(m)
	if err == nil {
		m.registry = registry
	}
	return err
}

func (m *metrics) unregister() {
	if m.registry != nil {
		m.registry.Unregister(m)
	}
}

func (m *metrics) committed(bytes int, took time.Duration) {
	m.commits.Inc()
	m.commitBytes.Add(float64(bytes))
	m.commitSeconds.Observe(took.Seconds())
}

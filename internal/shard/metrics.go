package shard

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"holdfast/fsm"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/media"
)

// Metrics is shared by the shards of a node.
type Metrics struct {
	sessions, legs, waiting *prometheus.GaugeVec
	resumed, overflows      prometheus.Counter
	failures                *prometheus.CounterVec
	takeovers, access       prometheus.Histogram
	granted, queued, denied prometheus.Counter
	events                  map[model.AuditEvent_Kind]prometheus.Counter
}

// NewMetrics registers the shards' metrics.
func NewMetrics(registry prometheus.Registerer) *Metrics {
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	counterBy := func(label, name, help string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	}
	gaugeByShard := func(name, help string) *prometheus.GaugeVec {
		return with.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{"shard"})
	}
	requests := counterBy("outcome", "holdfast_floor_requests_total", "Floor Requests, by their first answer.")
	events := counterBy("kind", "holdfast_audit_events_total", "Events that this node committed to the audit trail.")
	m := &Metrics{
		sessions:  gaugeByShard("holdfast_sessions", "Calls that this node runs."),
		legs:      gaugeByShard("holdfast_legs", "Legs of the calls that this node runs."),
		waiting:   gaugeByShard("holdfast_messages_waiting", "Stored messages that a recipient does not have yet, counted for each recipient."),
		resumed:   counter("holdfast_sessions_resumed_total", "Calls that this node has taken over."),
		overflows: counter("holdfast_shard_overflows_total", "Messages that found a shard's queue full, and were forwarded again."),
		failures:  counterBy("cause", "holdfast_shard_failures_total", "Times that a shard panicked, hung or could not read its records."),
		takeovers: with.NewHistogram(prometheus.HistogramOpts{
			Name:    "holdfast_takeover_seconds",
			Help:    "Time from winning a shard that has calls until this node relays them.",
			Buckets: []float64{.001, .005, .025, .1, .3, 1, 4},
		}),
		access: with.NewHistogram(prometheus.HistogramOpts{
			Name:    "holdfast_floor_access_seconds",
			Help:    "Time from reading a Floor Request until its Floor Granted goes to the relay, if it is not queued.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .3, 1},
		}),
		granted: requests.WithLabelValues("granted"),
		queued:  requests.WithLabelValues("queued"),
		denied:  requests.WithLabelValues("denied"),
		events:  map[model.AuditEvent_Kind]prometheus.Counter{},
	}
	for _, kind := range []failureKind{panicked, hung, unreadable} {
		m.failures.WithLabelValues(string(kind)) // An alert on an increase needs the series to start at 0.
	}
	for number := range model.AuditEvent_Kind_name {
		if kind := model.AuditEvent_Kind(number); kind != model.AuditEvent_UNKNOWN {
			m.events[kind] = events.WithLabelValues(audit.KindName(kind))
		}
	}
	return m
}

// label is the shard's in metrics. An isolated shard has its own, since it can run beside the replicated one.
func (s *Shard) label() string {
	if s.IsolationID != 0 {
		return "isolated-" + strconv.Itoa(s.ID)
	}
	return strconv.Itoa(s.ID)
}

type gauges struct{ sessions, legs, waiting prometheus.Gauge }

func (m *Metrics) gaugesOf(label string) gauges {
	return gauges{m.sessions.WithLabelValues(label), m.legs.WithLabelValues(label), m.waiting.WithLabelValues(label)}
}

func (g gauges) set(sessions, legs, waiting int) {
	g.waiting.Set(float64(waiting))
	g.sessions.Set(float64(sessions))
	g.legs.Set(float64(legs))
}

// accessTimer follows a Floor Request through the one step that answers it.
type accessTimer struct {
	metrics  *Metrics
	leg      uint64
	received time.Time // Zero between requests.
}

func (a *accessTimer) requested(e *media.Event) { a.leg, a.received = e.Leg, e.Received }

// answered finds no answer where a bridge has only passed the request on: the call's own shard counts it.
func (a *accessTimer) answered(messages []fsm.FloorMessage) {
	received := a.received
	if received.IsZero() {
		return
	}
	a.received = time.Time{}
	for i := range messages {
		if messages[i].Leg != a.leg {
			continue
		}
		switch messages[i].Type {
		case floormsg.Granted:
			a.metrics.granted.Inc()
			a.metrics.access.Observe(time.Since(received).Seconds())
		case floormsg.QueuePositionInfo:
			a.metrics.queued.Inc()
		case floormsg.Deny:
			a.metrics.denied.Inc()
		default:
			continue
		}
		return
	}
}

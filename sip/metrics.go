package sip

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	requests, refused, dropped      *prometheus.CounterVec
	responses, sent, shed, lockouts prometheus.Counter
	connections                     prometheus.Gauge
	partnersUp                      *prometheus.GaugeVec
	partnerFailures                 *prometheus.CounterVec
}

func newMetrics(registry prometheus.Registerer) *metrics {
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: "holdfast_sip_" + name + "_total", Help: help}
	}
	m := &metrics{
		requests:        with.NewCounterVec(counter("requests_received", "SIP requests received."), []string{"method"}),
		refused:         with.NewCounterVec(counter("requests_refused", "SIP requests that the edge refused or challenged."), []string{"status"}),
		dropped:         with.NewCounterVec(counter("messages_dropped", "SIP messages dropped."), []string{"reason"}),
		responses:       with.NewCounter(counter("responses_received", "SIP responses received.")),
		shed:            with.NewCounter(counter("requests_shed", "Ordinary requests refused because the node was congested.")),
		lockouts:        with.NewCounter(counter("lockouts", "Sources locked out of an identity after wrong passwords.")),
		sent:            with.NewCounter(counter("messages_sent", "SIP messages sent.")),
		connections:     with.NewGauge(prometheus.GaugeOpts{Name: "holdfast_sip_connections", Help: "Open SIP connections."}),
		partnersUp:      with.NewGaugeVec(prometheus.GaugeOpts{Name: "holdfast_partner_addresses_up", Help: "Addresses of a partner that answer this node's probes."}, []string{"partner"}),
		partnerFailures: with.NewCounterVec(prometheus.CounterOpts{Name: "holdfast_partner_failures_total", Help: "Failed connections to a partner, and messages from it that were refused."}, []string{"partner", "cause"}),
	}
	m.dropped.WithLabelValues("malformed")
	return m
}

// request keeps the label bounded: the method is the sender's to choose.
func (m *metrics) request(method string) {
	if !served(method) {
		method = "other"
	}
	m.requests.WithLabelValues(method).Inc()
}

package sip

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

type metrics struct {
	requests, refused, dropped      *prometheus.CounterVec
	responses, sent, shed, lockouts prometheus.Counter
	connections                     prometheus.Gauge
	partnersUp                      *prometheus.GaugeVec
	partnerFailures                 *prometheus.CounterVec
	ordinarySetUp, urgentSetUp      prometheus.Observer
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
	setUp := with.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "holdfast_call_setup_seconds",
		Help:    "Time from reading a call's INVITE or REFER until its committed outcome is sent: the answer, or the invitations. Ringing is not in it.",
		Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .3, 1, 4},
	}, []string{"priority"})
	m.ordinarySetUp, m.urgentSetUp = setUp.WithLabelValues("ordinary"), setUp.WithLabelValues("urgent")
	// A series that begins at 1 shows no increase.
	m.dropped.WithLabelValues("malformed")
	m.refused.WithLabelValues("503")
	return m
}

// setUp times a message that a commit has dealt with, if it asks for a call.
func (m *metrics) setUp(msg *model.Message, arrived time.Time) {
	if asks := msg.Method == wire.INVITE && msg.Leg == 0 || msg.Method == wire.REFER && !msg.Leaves; !asks || msg.Status != 0 || msg.Flow.GetInner() {
		return
	}
	histogram := m.ordinarySetUp
	if msg.Urgent {
		histogram = m.urgentSetUp
	}
	histogram.Observe(time.Since(arrived).Seconds())
}

// request keeps the label bounded: the method is the sender's to choose.
func (m *metrics) request(method string) {
	if !wire.IsAllowed(method) {
		method = "other"
	}
	m.requests.WithLabelValues(method).Inc()
}

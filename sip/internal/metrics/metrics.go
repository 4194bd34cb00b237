// Package metrics has the Prometheus metrics of the SIP edge, which all its parts share.
package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Why a partner failed, as the label of PartnerFailures has it.
const (
	PartnerDown      = "down"
	PartnerSlow      = "slow"
	PartnerUntrusted = "untrusted"
	PartnerMalformed = "malformed"
)

// Edge is the metrics of one node's edge.
type Edge struct {
	Refused, Dropped                *prometheus.CounterVec
	Responses, Sent, Shed, Lockouts prometheus.Counter
	Connections                     prometheus.Gauge
	PartnersUp                      *prometheus.GaugeVec
	GatewayAddressUp                *prometheus.GaugeVec
	PartnerFailures                 *prometheus.CounterVec

	requests                   map[string]prometheus.Counter // By method, for those that we serve.
	otherRequests              prometheus.Counter
	ordinarySetUp, urgentSetUp prometheus.Observer
}

// New returns the metrics. The registry may be nil.
func New(registry prometheus.Registerer) *Edge {
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: "holdfast_sip_" + name + "_total", Help: help}
	}
	m := &Edge{
		requests:    map[string]prometheus.Counter{},
		Refused:     with.NewCounterVec(counter("requests_refused", "SIP requests that the edge refused or challenged."), []string{"status"}),
		Dropped:     with.NewCounterVec(counter("messages_dropped", "SIP messages dropped."), []string{"reason"}),
		Responses:   with.NewCounter(counter("responses_received", "SIP responses received.")),
		Shed:        with.NewCounter(counter("requests_shed", "Ordinary requests refused because the node was congested.")),
		Lockouts:    with.NewCounter(counter("lockouts", "Sources locked out of an identity after wrong passwords.")),
		Sent:        with.NewCounter(counter("messages_sent", "SIP messages sent.")),
		Connections: with.NewGauge(prometheus.GaugeOpts{Name: "holdfast_sip_connections", Help: "Open SIP connections."}),
		PartnersUp: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "holdfast_partner_addresses_up",
			Help: "Addresses of a partner that answer this node's probes.",
		}, []string{"partner"}),
		GatewayAddressUp: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "holdfast_gateway_address_up",
			Help: "Whether an address of a telephone gateway answers this node's probes.",
		}, []string{"gateway", "address"}),
		PartnerFailures: with.NewCounterVec(prometheus.CounterOpts{
			Name: "holdfast_partner_failures_total",
			Help: "Failed connections to a partner, and messages from it that were refused.",
		}, []string{"partner", "cause"}),
	}
	requests := with.NewCounterVec(counter("requests_received", "SIP requests received."), []string{"method"})
	for method := range wire.Split(wire.AllowedMethods, ',') {
		m.requests[method] = requests.WithLabelValues(method)
	}
	m.otherRequests = requests.WithLabelValues("other")
	setUp := with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "holdfast_call_setup_seconds",
		Help: "Time from reading a call's INVITE or REFER until its committed outcome is sent: " +
			"the answer, or the invitations. Ringing is not in it.",
		Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .3, 1, 4},
	}, []string{"priority"})
	m.ordinarySetUp, m.urgentSetUp = setUp.WithLabelValues("ordinary"), setUp.WithLabelValues("urgent")
	// Prometheus shows no increase for a series that first appears at 1, so those that alerts watch start at 0.
	m.Dropped.WithLabelValues("malformed")
	m.Refused.WithLabelValues("503")
	return m
}

// ObserveSetUp times a message that a commit has dealt with, if it asks for a call.
func (m *Edge) ObserveSetUp(msg *model.Message, arrived time.Time) {
	asksForCall := msg.Method == wire.INVITE && msg.Leg == 0 || msg.Method == wire.REFER && !msg.Leaves
	if !asksForCall || msg.Status != 0 || msg.Flow.GetInner() {
		return
	}
	histogram := m.ordinarySetUp
	if msg.Urgent {
		histogram = m.urgentSetUp
	}
	histogram.Observe(time.Since(arrived).Seconds())
}

// CountRequest counts a request. The sender chooses the method, so all that we do not serve share one label.
func (m *Edge) CountRequest(method string) {
	counter, served := m.requests[method]
	if !served {
		counter = m.otherRequests
	}
	counter.Inc()
}

// CountMalformed counts a malformed message against the partner that sent it, if a partner did.
func (m *Edge) CountMalformed(flow *model.Flow) {
	if flow.Partner != "" {
		m.PartnerFailures.WithLabelValues(flow.Partner, PartnerMalformed).Inc()
	}
}

package media

import "github.com/prometheus/client_golang/prometheus"

type counter int

const (
	received counter = iota
	sent
	sentByKernel
	lost
	rtcpReceived
	keepAlives
	latches
	converted
	droppedEvents

	droppedUnknownSource
	droppedMalformed
	droppedOversized
	droppedPayloadType
	droppedNotTalker
	droppedLate
	droppedBufferFull
	droppedRateLimited
	droppedAfterPause
	droppedNoDestination
	droppedSendFailed
	droppedByKernel
	droppedUnauthentic
	droppedNoCodec
	droppedCodecsBusy

	counterCount
)

var totals = map[counter]prometheus.CounterOpts{
	received:      {Name: "holdfast_media_packets_received_total", Help: "Datagrams read from media ports."},
	sent:          {Name: "holdfast_media_packets_sent_total", Help: "Datagrams sent from media ports."},
	sentByKernel:  {Name: "holdfast_media_kernel_packets_total", Help: "Those of the datagrams sent that the kernel relay sent."},
	lost:          {Name: "holdfast_media_packets_lost_total", Help: "RTP packets of legs that did not arrive, or not in their turn."},
	rtcpReceived:  {Name: "holdfast_media_rtcp_received_total", Help: "Valid RTCP datagrams from legs."},
	keepAlives:    {Name: "holdfast_media_keepalives_total", Help: "Datagrams from legs that only keep a NAT open."},
	latches:       {Name: "holdfast_media_latches_total", Help: "Addresses learned from packets, in place of those in SDP."},
	converted:     {Name: "holdfast_media_packets_converted_total", Help: "Packets made by repacking or transcoding."},
	droppedEvents: {Name: "holdfast_media_events_dropped_total", Help: "Events that a shard was too slow to take."},
}

var dropReasons = map[counter]string{
	droppedUnknownSource: "unknown_source",
	droppedMalformed:     "malformed",
	droppedOversized:     "oversized",
	droppedPayloadType:   "payload_type",
	droppedNotTalker:     "not_talker",
	droppedLate:          "late",
	droppedBufferFull:    "backlog_full",
	droppedRateLimited:   "rate_limited",
	droppedAfterPause:    "after_pause",
	droppedNoDestination: "no_destination",
	droppedSendFailed:    "send_failed",
	droppedByKernel:      "kernel",
	droppedUnauthentic:   "srtp",
	droppedNoCodec:       "no_codec",
	droppedCodecsBusy:    "codecs_busy",
}

// counters is what a loop has counted in its current batch.
type counters [counterCount]int

type metrics struct {
	counters                [counterCount]prometheus.Counter
	legs, streams           prometheus.Gauge
	kernelRelay, kernelLegs prometheus.Gauge
	helperRestarts          prometheus.Counter
	reportedLoss            prometheus.Histogram

	registerer prometheus.Registerer
	registered []prometheus.Collector
}

func newMetrics(registerer prometheus.Registerer) (*metrics, error) {
	m := &metrics{
		registerer: registerer,
		legs:       prometheus.NewGauge(prometheus.GaugeOpts{Name: "holdfast_media_legs", Help: "Legs that this node relays."}),
		streams: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "holdfast_media_transcoded_streams", Help: "Talkers being transcoded, once for each codec that their listeners need.",
		}),
		kernelRelay: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "holdfast_media_kernel_relay", Help: "1 if this node can relay voice in the kernel.",
		}),
		kernelLegs: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "holdfast_media_kernel_legs", Help: "Legs that the kernel relay can send voice to.",
		}),
		helperRestarts: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "holdfast_media_codec_helper_restarts_total", Help: "Times that holdfast-codecs died or hung.",
		}),
		reportedLoss: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name:    "holdfast_media_reported_loss_ratio",
			Help:    "The fraction of voice packets that a leg missed, for each of its RTCP reception reports.",
			Buckets: []float64{0, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5},
		}),
	}
	dropped := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "holdfast_media_packets_dropped_total", Help: "Datagrams that were not relayed, by reason.",
	}, []string{"reason"})
	for c, reason := range dropReasons {
		m.counters[c] = dropped.WithLabelValues(reason)
	}
	collectors := []prometheus.Collector{m.legs, m.streams, m.kernelRelay, m.kernelLegs, m.helperRestarts, m.reportedLoss, dropped}
	for c, opts := range totals {
		m.counters[c] = prometheus.NewCounter(opts)
		collectors = append(collectors, m.counters[c])
	}
	if registerer == nil {
		return m, nil
	}
	for _, c := range collectors {
		if err := registerer.Register(c); err != nil {
			m.unregister()
			return nil, err
		}
		m.registered = append(m.registered, c)
	}
	return m, nil
}

func (m *metrics) unregister() {
	for _, c := range m.registered {
		m.registerer.Unregister(c)
	}
	m.registered = nil
}

// collect empties t into the counters, which all loops share.
func (m *metrics) collect(t *counters) {
	for c, n := range t {
		if n != 0 {
			m.counters[c].Add(float64(n))
			t[c] = 0
		}
	}
}

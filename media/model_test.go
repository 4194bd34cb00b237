package media

import (
	"bytes"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
)

// model is a Block whose test is its network and its clock, so that it can say
// exactly what each packet caused. Nothing in it touches a socket.
type model struct {
	rig
	now  time.Duration
	sent map[netip.AddrPort][]byte
	// keepsLast allows several packets to one destination in a step.
	keepsLast bool
}

func newModel(t testing.TB, legs ...Leg) *model {
	m := &model{rig: rig{t: t, registry: prometheus.NewRegistry()}, now: time.Hour}
	metrics, err := newMetrics(m.registry)
	require.NoError(t, err)
	l := newLoop(metrics, slog.New(slog.DiscardHandler), neverPaused, new(atomic.Int64))
	l.network = m
	m.Block = newBlock(l, netip.MustParseAddrPort("192.0.2.1:20000"), 2)
	for lane := range m.lanes {
		_, err := m.Open(lane)
		require.NoError(t, err)
	}
	m.Apply(Plan{Legs: legs, Talkers: []Talker{{Call: 1, Leg: 1}}})
	return m
}

func (m *model) listen(*port) (socket, error) { return m, nil }
func (m *model) wake()                        {}
func (m *model) close() error                 { return nil }
func (m *model) drain() int                   { return 0 }

func (m *model) write(packets []outgoing) int {
	for _, p := range packets {
		if !m.keepsLast {
			require.NotContains(m.t, m.sent, p.to)
		}
		m.sent[p.to] = bytes.Clone(p.data)
		if p.ownHeader {
			copy(m.sent[p.to], p.header[:])
		}
	}
	return len(packets)
}

// output is what was sent, by destination.
type output = map[netip.AddrPort][]byte

// feed delivers a datagram to lane 0.
func (m *model) feed(c channel, from netip.AddrPort, data []byte) output {
	m.sent = output{}
	m.loop.receive(&m.lanes[0].ports[c], []incoming{{from, bytes.Clone(data)}}, m.now)
	return m.sent
}

func (m *model) raised() (events []Event) {
	for len(m.events) > 0 {
		events = append(events, <-m.events)
	}
	return events
}

func at(host uint64, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, 100, byte(host)}), port)
}

// member is a leg of call 1 on lane 0, at a host of its own. In a new model, member 1 is the talker.
func member(id uint64, changes ...func(*Leg)) Leg {
	l := Leg{ID: id, Call: 1, Audio: at(id, 4000), RTCP: at(id, 4001), Floor: at(id, 4002), PayloadType: codec, DTMF: dtmf, ClockRate: 16000}
	for _, change := range changes {
		change(&l)
	}
	return l
}

func duplex(l *Leg)     { l.Duplex = true }
func secure(l *Leg)     { l.Secure = true }
func continuous(l *Leg) { l.Continuous = true }
func deaf(l *Leg)       { l.OnHold = true }
func muxed(l *Leg)      { l.RTCP = l.Audio }
func renumbered(l *Leg) { l.PayloadType, l.DTMF = 110, 111 }

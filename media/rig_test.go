package media

import (
	"net"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

const (
	patience = 10 * time.Second // Only a test that fails waits this long.
	codec    = 97
	dtmf     = 101

	relayHost = "127.0.20.1"
	radioHost = "127.0.20.2"
)

// rig is a Relay on loopback, with two blocks of two lanes.
type rig struct {
	*Block
	t        testing.TB
	relay    *Relay
	config   Config
	registry *prometheus.Registry
}

func onEachNetwork(t *testing.T, test func(t *testing.T, plain bool)) {
	t.Run("native", func(t *testing.T) { test(t, false) })
	t.Run("plain", func(t *testing.T) { test(t, true) })
}

// inKernel holds in the second run of this package's tests, which has a network namespace of its own to attach programs in.
var inKernel = testbed.Isolated()

// newRig opens the lanes of block 0, on the first ports that no other program has.
func newRig(t testing.TB, host string, plain bool, pausedWithin func(time.Duration) bool) *rig {
	for port := 40000; ; port += 20 {
		registry := prometheus.NewRegistry()
		config := Config{Address: netip.MustParseAddr(host), FirstPort: port, Blocks: 2, Lanes: 2, PlainSockets: plain, Metrics: registry}
		config.PausedWithin = pausedWithin
		if inKernel {
			config.KernelInterface, config.KernelRequired = "lo", true
		}
		relay, err := Open(config)
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, relay.Close()) })
		_, err = relay.Block(0).Open(0)
		if err == nil {
			_, err = relay.Block(0).Open(1)
		}
		if err == nil {
			r := &rig{relay.Block(0), t, relay, config, registry}
			r.prepareKernel(netip.MustParseAddr(host), netip.MustParseAddr(radioHost))
			return r
		}
		require.Less(t, port, 40980, err)
	}
}

// prepareKernel has calls between these hosts go to the kernel at once, so that it gets even the first packet of a short test.
func (r *rig) prepareKernel(hosts ...netip.Addr) {
	if r.relay.kernel == nil {
		return
	}
	r.loop.offload.earlyFrom = 1
	for _, host := range hosts {
		if host.Is4() == r.config.Address.Is4() {
			watch := r.relay.kernel.Watch(r.config.Address, host, func() {})
			require.Eventually(r.t, func() bool { _, known := watch.NextHop(); return known }, patience, time.Millisecond)
		}
	}
}

// Apply also waits until the kernel has the plan, where there is one.
func (r *rig) Apply(p Plan) {
	r.Block.Apply(p)
	if r.relay != nil && r.relay.kernel != nil {
		r.settle()
	}
}

// settle waits until the loop has finished what it was doing. The sign of that is a floor message that has nowhere to go.
func (r *rig) settle() {
	before := r.count(droppedNoDestination)
	r.Block.Apply(Plan{Floor: []Datagram{{}}})
	r.awaitCount(droppedNoDestination, before+1)
}

func (r *rig) count(c counter) int {
	var m dto.Metric
	require.NoError(r.t, r.loop.metrics.counters[c].Write(&m))
	return int(m.Counter.GetValue())
}

func (r *rig) awaitCount(c counter, atLeast int) {
	r.t.Helper()
	for deadline := time.Now().Add(patience); r.count(c) < atLeast; runtime.Gosched() {
		if time.Now().After(deadline) {
			require.FailNow(r.t, "a counter is too low", "counter %d is %d, and not %d", c, r.count(c), atLeast)
		}
	}
}

func (r *rig) event() Event {
	select {
	case e := <-r.Events():
		return e
	case <-time.After(patience):
		require.FailNow(r.t, "no event")
		return Event{}
	}
}

// metric returns a counter or gauge by its name after holdfast_media_, or the drops for a reason.
func (r *rig) metric(name string) int {
	families, _ := r.registry.Gather()
	for _, family := range families {
		for _, m := range family.Metric {
			if family.GetName() == "holdfast_media_"+name || (len(m.Label) > 0 && m.Label[0].GetValue() == name) {
				return int(m.Counter.GetValue() + m.Gauge.GetValue())
			}
		}
	}
	return -1
}

func (r *rig) await(metric string, want int) {
	require.Eventually(r.t, func() bool { return r.metric(metric) == want }, patience, time.Millisecond, "%s = %d", metric, want)
}

// endpoint is one socket of a client, and the relay's port that it talks to.
type endpoint struct {
	t              testing.TB
	conn           *net.UDPConn
	address, relay netip.AddrPort
	buffer         []byte
}

func (r *rig) endpoint(host string, lane int, c channel) *endpoint {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(host)})
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	address := normal(conn.LocalAddr().(*net.UDPAddr).AddrPort())
	return &endpoint{r.t, conn, address, r.lanes[lane].ports[c].address, make([]byte, bufferSize)}
}

func (e *endpoint) send(data []byte) {
	if _, err := e.conn.WriteToUDPAddrPort(data, e.relay); err != nil {
		e.t.Fatal(err)
	}
}

// receive does not allocate.
func (e *endpoint) receive() []byte {
	_ = e.conn.SetReadDeadline(time.Now().Add(patience))
	size, from, err := e.conn.ReadFromUDPAddrPort(e.buffer)
	if err != nil || normal(from) != e.relay {
		e.t.Fatalf("read from %v, not %v: %v", from, e.relay, err)
	}
	return e.buffer[:size]
}

// expect checks the next packet, which also shows that none came before it.
func (e *endpoint) expect(want []byte) {
	e.t.Helper()
	require.Equal(e.t, want, e.receive())
}

type radio struct {
	Leg
	audio, rtcp, floor *endpoint
}

// radio returns a client of call 1, on lane 0 or 1 by its ID.
func (r *rig) radio(id uint64, host string) *radio {
	lane := int(id % 2)
	c := &radio{
		audio: r.endpoint(host, lane, audioChannel), rtcp: r.endpoint(host, lane, rtcpChannel), floor: r.endpoint(host, lane, floorChannel),
	}
	c.Leg = Leg{ID: id, Call: 1, Lane: lane, Audio: c.audio.address, RTCP: c.rtcp.address, Floor: c.floor.address,
		PayloadType: codec, DTMF: dtmf, ClockRate: 16000}
	return c
}

func packet(header rtp.Header, payload string) []byte {
	header.Version = rtpVersion
	data, err := (&rtp.Packet{Header: header, Payload: []byte(payload)}).Marshal()
	if err != nil {
		panic(err)
	}
	return data
}

func speech(payloadType uint8, words string) []byte {
	return packet(rtp.Header{PayloadType: payloadType, Marker: true, SequenceNumber: 7, Timestamp: 8, SSRC: 9}, words)
}

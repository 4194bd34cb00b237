package transport

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

// station listens on one port for UDP and, if asked, TCP, and reports the requests that it gets as "TRANSPORT Call-ID".
type station struct {
	address netip.AddrPort
	got     chan string
}

func newStation(t *testing.T, host string, withTCP bool) *station {
	s := &station{siptest.FreeAddress(t, host), make(chan string, 100)}
	note := func(p *siptest.Peer) {
		defer p.Close()
		for r := p.Receive(); r != nil; r = p.Receive() {
			require.Contains(t, r.Via[0], strings.ToUpper(p.LocalAddr().Network()))
			s.got <- p.LocalAddr().Network() + " " + r.CallId
		}
	}
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(s.address))
	require.NoError(t, err)
	t.Cleanup(func() { udp.Close() })
	go note(&siptest.Peer{Conn: udp})
	if withTCP {
		l, err := net.Listen("tcp", s.address.String())
		require.NoError(t, err)
		t.Cleanup(func() { l.Close() })
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				go note(&siptest.Peer{Conn: conn})
			}
		}()
	}
	return s
}

func (f *fixture) request(d *model.Dialog, method string, padding int) {
	d.Local, d.Remote = "<sip:x>;tag="+model.FormatID(9), "<sip:a@b>"
	data := wire.StartRequest(d, method, 1, wire.ViaOf(d, "h", method, 1)).Add("X", strings.Repeat("x", padding)).End()
	require.NoError(f.t, f.Send(d.Flow.CloneVT(), data))
}

func TestALargeRequestMovesToTCP(t *testing.T) {
	for _, c := range []struct {
		name, parameter string
		hasTCP          bool
		size            int
		want            []string // Of the request, and of its retransmission.
	}{
		{"the client says that it has TCP", ";transport=TCP", true, maxDatagram, []string{"tcp c", "tcp c"}},
		{"and has not", ";transport=tcp", false, maxDatagram, []string{"udp c", "udp c"}},
		{"the datagram seems lost", "", true, maxDatagram, []string{"udp c", "tcp c"}},
		{"a small one", ";transport=tcp", true, 1, []string{"udp c", "udp c"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			f, client := start(t, nil), newStation(t, "127.0.0.1", c.hasTCP)
			for _, want := range c.want {
				address := client.address.String()
				f.request(&model.Dialog{CallId: "c", Target: "sip:a@" + address + c.parameter, Flow: &model.Flow{Remote: address}}, wire.INVITE, c.size)
				require.Equal(t, want, <-client.got)
			}
		})
	}
}

func TestARequestToACoreFollowsItsRoute(t *testing.T) {
	outsider, source := newStation(t, "127.0.0.1", true), newStation(t, "127.0.5.3", false)
	first, second := newStation(t, "127.0.5.1", true), newStation(t, "127.0.5.2", true)
	f := start(t, func(cfg *Config) {
		cfg.Resolver = siptest.NameServer(t, outsider.address, first.address, second.address)
	})
	for _, transport := range []string{"UDP", "TCP"} { // So that no request tires of waiting on a busy machine.
		h := f.nextHopOf("core.test", 0, transport)
		require.Eventually(t, func() bool { return h.targets.Load() != nil && len(*h.targets.Load()) == 3 }, siptest.Timeout, time.Millisecond)
	}
	d := &model.Dialog{CallId: "c", Target: "sip:a@b", Route: []string{"<sip:core.test;lr>"},
		Flow: &model.Flow{Remote: source.address.String(), Core: true}}
	f.request(d, wire.INVITE, 1)
	require.Equal(t, "udp c", <-first.got)
	f.request(d, wire.INVITE, 1)
	require.Equal(t, "udp c", <-second.got, "a retransmission goes to the next")
	f.request(d, wire.CANCEL, 1)
	require.Equal(t, "udp c", <-second.got, "and the call stays there")

	d.CallId, d.Route = "d", []string{"<sip:" + outsider.address.String() + ";lr>"}
	f.request(d, wire.INVITE, 1)
	require.Equal(t, "udp d", <-source.got, "a Route that is no core's")

	d.CallId, d.Route, d.Flow.Connection = "e", []string{"<sip:core.test;lr>"}, 77
	f.request(d, wire.INVITE, 1)
	require.Equal(t, "tcp e", <-first.got, "the core has closed its connection")
	require.Empty(t, outsider.got)
}

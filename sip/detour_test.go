package sip

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// station listens on one port for UDP and, if asked, TCP, and reports the requests that it gets as "TRANSPORT Call-ID".
type station struct {
	address netip.AddrPort
	got     chan string
}

func newStation(t *testing.T, host string, withTCP bool) *station {
	s := &station{freeAddress(t, host), make(chan string, 100)}
	note := func(p *peer) {
		defer p.Close()
		for r := p.hear(); r != nil; r = p.hear() {
			require.Contains(t, r.Via[0], strings.ToUpper(p.LocalAddr().Network()))
			s.got <- p.LocalAddr().Network() + " " + r.CallId
		}
	}
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(s.address))
	require.NoError(t, err)
	t.Cleanup(func() { udp.Close() })
	go note(&peer{Conn: udp})
	if withTCP {
		l, err := net.Listen("tcp", s.address.String())
		require.NoError(t, err)
		t.Cleanup(func() { l.Close() })
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				go note(&peer{Conn: conn})
			}
		}()
	}
	return s
}

func (w *wired) request(d *model.Dialog, method string, padding int) {
	d.Local, d.Remote = "<sip:x>;tag="+model.FormatID(9), "<sip:a@b>"
	data := wire.StartRequest(d, method, 1, wire.ViaOf(d, "h", method, 1)).Add("X", strings.Repeat("x", padding)).End()
	w.Deliver(&model.Delivery{Messages: []*model.Outbound{{Flow: d.Flow, Data: data}}})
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
			w, client := plugIn(t, nil, nil), newStation(t, "127.0.0.1", c.hasTCP)
			for _, want := range c.want {
				w.request(&model.Dialog{CallId: "c", Target: "sip:a@" + client.address.String() + c.parameter, Flow: &model.Flow{Remote: client.address.String()}}, wire.INVITE, c.size)
				require.Equal(t, want, <-client.got)
			}
		})
	}
}

// nameServer answers every SRV query with the targets in order, as a.test, b.test and so on.
func nameServer(t *testing.T, targets ...netip.AddrPort) *net.Resolver {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	go func() {
		for buffer := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(buffer)
			var m dnsmessage.Message
			if err != nil || m.Unpack(buffer[:n]) != nil {
				return
			}
			q := m.Questions[0]
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			for i, target := range targets {
				name, header := dnsmessage.MustNewName(string(rune('a'+i))+".test."), dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}
				if q.Type == dnsmessage.TypeSRV {
					m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.SRVResource{Priority: uint16(i), Port: target.Port(), Target: name}})
				} else if q.Type == dnsmessage.TypeA && q.Name == name {
					m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: target.Addr().As4()}})
				}
			}
			answer, _ := m.Pack()
			_, _ = conn.WriteTo(answer, from)
		}
	}()
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("udp", conn.LocalAddr().String())
	}}
}

func TestARequestToACoreFollowsItsRoute(t *testing.T) {
	outsider, first, second, source := newStation(t, "127.0.0.1", true), newStation(t, "127.0.5.1", true), newStation(t, "127.0.5.2", true), newStation(t, "127.0.5.3", false)
	w := plugIn(t, nil, func(_ *model.System, cfg *EdgeConfig) {
		cfg.Resolver = nameServer(t, outsider.address, first.address, second.address)
	})
	for _, transport := range []string{"UDP", "TCP"} { // So that no request tires of waiting on a busy machine.
		h := w.trunks.sockets.hopOf("core.test", 0, transport)
		require.Eventually(t, func() bool { return h.targets.Load() != nil && len(*h.targets.Load()) == 3 }, eventually, offerInterval/50)
	}
	d := &model.Dialog{CallId: "c", Target: "sip:a@b", Route: []string{"<sip:core.test;lr>"}, Flow: &model.Flow{Remote: source.address.String(), Core: true}}
	w.request(d, wire.INVITE, 1)
	require.Equal(t, "udp c", <-first.got)
	w.request(d, wire.INVITE, 1)
	require.Equal(t, "udp c", <-second.got, "a retransmission goes to the next")
	w.request(d, wire.CANCEL, 1)
	require.Equal(t, "udp c", <-second.got, "and the call stays there")

	d.CallId, d.Route = "d", []string{"<sip:" + outsider.address.String() + ";lr>"}
	w.request(d, wire.INVITE, 1)
	require.Equal(t, "udp d", <-source.got, "a Route that is no core's")

	d.CallId, d.Route, d.Flow.Connection = "e", []string{"<sip:core.test;lr>"}, 77
	w.request(d, wire.INVITE, 1)
	require.Equal(t, "tcp e", <-first.got, "the core has closed its connection")
	require.Empty(t, outsider.got)
}

func TestAPartnerIsFoundBySRV(t *testing.T) {
	dead, live := listenAs(t, nil, func(*peer) {}), listenAs(t, &theirs, answering(200, nil))
	w := plugIn(t, &ours, func(s *model.System, cfg *EdgeConfig) {
		s.Partners = []*model.Partner{{Domain: "y", Addresses: []string{"y.test"}, Ca: theirAuthority.PEM()}}
		cfg.Resolver = nameServer(t, netip.MustParseAddrPort(dead), netip.MustParseAddrPort(live))
	})
	w.await(w.metrics.partnersUp.WithLabelValues("y"), 1)
}

package trunk

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/transport"
	"holdfast/sip/internal/wire"
)

// fixture is the trunks of the system x, on real sockets. Its one partner is y.
type fixture struct {
	*Set
	t         *testing.T
	responses chan *model.Message
	failures  chan *wire.StatusError
}

func start(t *testing.T, resolver *net.Resolver, addresses ...string) *fixture {
	t.Parallel()
	f := &fixture{t: t, responses: make(chan *model.Message, 10), failures: make(chan *wire.StatusError, 10)}
	m, logger := metrics.New(nil), slog.New(slog.DiscardHandler)
	g := guard.New(logger, m.Dropped.WithLabelValues("panic"))
	address := netip.MustParseAddrPort("127.0.0.1:5061") // Nothing listens here: the tests only dial.
	sockets := transport.New(transport.Config{Address: address, Resolver: resolver, Guard: g, Metrics: m, Logger: logger}, f)
	system := &model.System{
		ServiceIdentity: "sip:mcptt@x",
		Partners:        []*model.Partner{{Domain: "y", Addresses: addresses, Ca: siptest.TheirAuthority.PEM()}},
	}
	f.Set = NewSet(Config{
		TLS: address, Resolver: resolver, Sockets: sockets, Guard: g, Metrics: m, Logger: logger,
		Certificate: func() *tls.Certificate { return &siptest.OurCertificate },
		System:      func() *model.System { return system },
		Fail:        func(_ *model.Outbound, why *wire.StatusError) { f.failures <- why },
	})
	f.Refresh()
	t.Cleanup(func() {
		f.Close()
		require.Zero(t, siptest.Value(m.Dropped.WithLabelValues("panic")))
	})
	return f
}

func (f *fixture) Receive(data []byte, flow *model.Flow) {
	if r, err := wire.Parse(data, flow); err == nil && !f.OnResponse(r.Message) {
		f.responses <- r.Message
	}
}

func (*fixture) Reject([]byte, *model.Flow, *wire.StatusError) {}
func (*fixture) Closed(*model.Flow)                            {}
func (*fixture) SendFailed(*model.Outbound, error)             {}

func (f *fixture) invitePartner() {
	require.NoError(f.t, f.Send(siptest.Request(wire.INVITE, 1, &model.Flow{Partner: "y"})))
}

func speakHTTP(p *siptest.Peer) {
	p.Send("HTTP/1.1 400 Bad Request\r\n\r\n")
	siptest.Swallow(p)
}

func TestAPartnerThatFailsGetsAnAnswerAndAMetric(t *testing.T) {
	for _, c := range []struct {
		name        string
		certificate *tls.Certificate
		serve       func(*siptest.Peer)
		status      uint32
		cause       string
	}{
		{"it hangs up", nil, func(*siptest.Peer) {}, 503, metrics.PartnerDown},
		{"it says that it is unavailable", &siptest.TheirCertificate, siptest.Answering(503, nil), 503, metrics.PartnerDown},
		{"it never shakes hands", nil, siptest.Swallow, 504, metrics.PartnerSlow},
		{"it answers nothing", &siptest.TheirCertificate, siptest.Swallow, 504, metrics.PartnerSlow},
		{"it answers only probes", &siptest.TheirCertificate, siptest.Answering(200, nil), 504, metrics.PartnerSlow},
		{"another authority", new(siptest.OurAuthority.Issue("y")), siptest.Answering(200, nil), 503, metrics.PartnerUntrusted},
		{"another domain", new(siptest.TheirAuthority.Issue("z")), siptest.Answering(200, nil), 503, metrics.PartnerUntrusted},
		{"it does not trust us", &siptest.TheirCertificate, siptest.Answering(403, nil), 503, metrics.PartnerUntrusted},
		{"it speaks no TLS", nil, speakHTTP, 503, metrics.PartnerMalformed},
		{"it speaks no SIP", &siptest.TheirCertificate, speakHTTP, 503, metrics.PartnerMalformed},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := start(t, nil, siptest.Listen(t, c.certificate, c.serve))
			f.invitePartner()
			why := siptest.Next(t, f.failures)
			require.Equal(t, c.status, why.Status)
			require.Equal(t, f.of("y").statusError(c.cause).Cause, why.Cause)
			siptest.Await(t, f.cfg.Metrics.PartnerFailures.WithLabelValues("y", c.cause), 1)
		})
	}
}

func TestARequestMovesToThePartnersNextAddress(t *testing.T) {
	for name, fail := range map[string]func(*siptest.Peer){"dies": func(p *siptest.Peer) { p.Close() }, "goes silent": siptest.Swallow} {
		t.Run(name, func(t *testing.T) {
			var tries atomic.Int32
			serve := siptest.Answering(200, func(p *siptest.Peer, r *wire.Parsed) {
				if tries.Add(1) == 1 {
					fail(p)
				} else {
					p.Send(string(wire.StatelessResponse(r.Message, 180, nil)))
				}
			})
			dead := siptest.Listen(t, nil, func(*siptest.Peer) {})
			f := start(t, nil, dead, siptest.Listen(t, &siptest.TheirCertificate, serve), siptest.Listen(t, &siptest.TheirCertificate, serve))
			siptest.Await(t, f.cfg.Metrics.PartnersUp.WithLabelValues("y"), 2)
			f.invitePartner()
			require.EqualValues(t, 180, siptest.Next(t, f.responses).Status)
			require.EqualValues(t, 2, tries.Load())
		})
	}
}

func TestAPartnerIsFoundBySRV(t *testing.T) {
	dead, live := siptest.Listen(t, nil, func(*siptest.Peer) {}), siptest.Listen(t, &siptest.TheirCertificate, siptest.Answering(200, nil))
	f := start(t, siptest.NameServer(t, netip.MustParseAddrPort(dead), netip.MustParseAddrPort(live)), "y.test")
	siptest.Await(t, f.cfg.Metrics.PartnersUp.WithLabelValues("y"), 1)
}

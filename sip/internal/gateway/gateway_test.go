package gateway

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/transport"
	"holdfast/sip/internal/wire"
)

// fixture is a node's sockets and its one gateway, whose certificate is for the domain y.
type fixture struct {
	*Set
	t        *testing.T
	entry    *model.Gateway
	received chan *model.Message
	failures chan error
	log      lines
}

// lines is a log that a test can wait for.
type lines chan string

func (l lines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func start(t *testing.T, addresses ...*model.GatewayAddress) *fixture {
	t.Parallel()
	f := &fixture{
		t: t, entry: &model.Gateway{Name: "pstn", Domain: "y", Ca: siptest.TheirAuthority.PEM(), Addresses: addresses},
		received: make(chan *model.Message, 10), failures: make(chan error, 10), log: make(lines, 100),
	}
	system := &model.System{Domain: "x", Gateways: []*model.Gateway{f.entry}}
	m, logger := metrics.New(nil), slog.New(slog.NewTextHandler(f.log, nil))
	g := guard.New(logger, m.Dropped.WithLabelValues("panic"))
	plain, secure := siptest.FreeAddress(t, "127.0.9.1"), siptest.FreeAddress(t, "127.0.9.1")
	certificate := func() *tls.Certificate { return &siptest.OurCertificate }
	sockets := transport.New(transport.Config{
		Address: plain, TLS: secure, Certificate: certificate, Guard: g, Metrics: m, Logger: logger, SocketLag: &limit.SocketLag{},
		IsExempt: func(netip.Addr) bool { return true },
		ClaimTLS: func(conn *transport.Conn, stream *tls.Conn) bool { return f.Claim(conn, stream) },
	}, f)
	f.Set = NewSet(Config{
		Address: plain, TLS: secure, Certificate: certificate, Sockets: sockets, Guard: g, Metrics: m, Logger: logger,
		System: func() *model.System { return system },
		Fail:   func(_ *model.Outbound, err error) { f.failures <- err },
	})
	require.NoError(t, sockets.Listen())
	f.Refresh()
	t.Cleanup(func() {
		f.Close()
		sockets.Close()
		require.Zero(t, siptest.Value(m.Dropped.WithLabelValues("panic")))
	})
	return f
}

func (f *fixture) Receive(data []byte, flow *model.Flow) {
	flow.Gateway = new(Hosts).Identify(f.cfg.System(), flow)
	if r, err := wire.Parse(data, flow); err == nil && !f.OnResponse(r.Message) {
		f.received <- r.Message
	}
}

func (*fixture) Reject([]byte, *model.Flow, *wire.StatusError) {}
func (*fixture) Closed(*model.Flow)                            {}
func (*fixture) SendFailed(*model.Outbound, error)             {}

func (f *fixture) send(method string, address int) error {
	return f.Send(siptest.Request(method, 1, f.entry.FlowTo(f.entry.Addresses[address], "")))
}

func at(transport, hostPort string) *model.GatewayAddress {
	return &model.GatewayAddress{Transport: transport, HostPort: hostPort}
}

func busy(p *siptest.Peer, r *wire.Parsed) {
	p.Send(string(wire.StatelessResponse(r.Message, 486, nil)))
}

func overTCP(t *testing.T, serve func(*siptest.Peer)) *model.GatewayAddress {
	return at("TCP", siptest.Listen(t, nil, serve))
}

func overTLS(t *testing.T, certificate tls.Certificate) *model.GatewayAddress {
	return at("TLS", siptest.Listen(t, &certificate, siptest.Answering(200, busy)))
}

// overUDP answers every request with a status, apart from the first few, which are lost.
func overUDP(t *testing.T, lost int, status uint32) *model.GatewayAddress {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { socket.Close() })
	go func() {
		for buffer := make([]byte, 4096); ; lost-- {
			n, from, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			if r, _ := wire.Parse(buffer[:n], &model.Flow{}); r != nil && lost <= 0 {
				_, _ = socket.WriteTo(wire.StatelessResponse(r.Message, status, nil), from)
			}
		}
	}()
	return at("UDP", socket.LocalAddr().String())
}

func TestWhatAProbeFinds(t *testing.T) {
	const isUp = "address is up"
	for name, c := range map[string]struct {
		address *model.GatewayAddress
		want    string
	}{
		"UDP":                   {overUDP(t, 0, 200), isUp},
		"UDP with a loss":       {overUDP(t, 1, 200), isUp},
		"a refusal of OPTIONS":  {overUDP(t, 0, 405), isUp},
		"TCP":                   {overTCP(t, siptest.Answering(200, busy)), isUp},
		"TLS":                   {overTLS(t, siptest.TheirCertificate), isUp},
		"503":                   {overUDP(t, 0, 503), "answered OPTIONS with 503"},
		"silence over UDP":      {overUDP(t, 1000, 200), "did not answer OPTIONS"},
		"silence over TCP":      {overTCP(t, siptest.Swallow), "did not answer OPTIONS"},
		"a closed port":         {at("TCP", siptest.FreeAddress(t, "127.0.9.2").String()), "connection refused"},
		"another authority":     {overTLS(t, siptest.OurAuthority.Issue("y")), "unknown authority"},
		"another's certificate": {overTLS(t, siptest.TheirAuthority.Issue("z")), "valid for z, not y"},
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, c.address)
			require.Contains(t, siptest.Next(t, f.log), c.want)
			require.Equal(t, c.want == isUp, siptest.Value(f.cfg.Metrics.GatewayAddressUp.WithLabelValues("pstn", c.address.Text())) == 1)
			if c.want == isUp {
				require.NoError(t, f.send(wire.INVITE, 0))
				require.Equal(t, "pstn", siptest.Next(t, f.received).Flow.Gateway)
			}
		})
	}
}

func TestOnlyANewCallIsKeptFromAnAddressThatIsDown(t *testing.T) {
	f := start(t, overUDP(t, 0, 503), overUDP(t, 0, 200))
	siptest.Next(t, f.log)
	siptest.Next(t, f.log)
	require.ErrorIs(t, f.send(wire.INVITE, 0), ErrUnreachable)
	require.NoError(t, f.send(wire.BYE, 0))
	require.Equal(t, wire.BYE, siptest.Next(t, f.received).Method)
}

func TestWhileNoAddressIsUpEachIsTried(t *testing.T) {
	f := start(t, at("TCP", siptest.FreeAddress(t, "127.0.9.2").String()), overTCP(t, siptest.Answering(503, busy)))
	siptest.Next(t, f.log)
	siptest.Next(t, f.log)
	require.NoError(t, f.send(wire.INVITE, 0))
	require.ErrorIs(t, siptest.Next(t, f.failures), ErrUnreachable)
	require.NoError(t, f.send(wire.INVITE, 1))
	require.EqualValues(t, 486, siptest.Next(t, f.received).Status)
}

func TestOverTLSOnlyItsCertificateMakesAHostTheGateway(t *testing.T) {
	f := start(t, overTLS(t, siptest.TheirCertificate))
	for name, certificate := range map[string]tls.Certificate{
		"its own": siptest.TheirCertificate, "none": {},
		"another name": siptest.TheirAuthority.Issue("z"), "another authority": siptest.OurAuthority.Issue("y"),
	} {
		dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}}
		config := siptest.OurAuthority.Client("x")
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil }
		conn, err := tls.DialWithDialer(dialer, "tcp", f.cfg.TLS.String(), config)
		require.NoError(t, err)
		(&siptest.Peer{Conn: conn}).Send(new(siptest.Composer).Framed("INVITE tel:+1", ""))
		require.Equal(t, name == "its own", siptest.Next(t, f.received).Flow.Gateway != "", name)
		conn.Close()
	}
}

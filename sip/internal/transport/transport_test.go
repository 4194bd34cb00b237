package transport

import (
	"bytes"
	"crypto/tls"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

// fixture is a Transport on real f. Its handler answers every request with 200, and the cores are in 127.0.5.0/24.
type fixture struct {
	*Transport
	siptest.Composer
	t *testing.T
}

func start(t *testing.T, edit func(*Config)) *fixture {
	f := &fixture{t: t}
	m, logger := metrics.New(nil), slog.New(slog.DiscardHandler)
	cfg := Config{
		Address: siptest.FreeAddress(t, "127.0.0.1"), TLS: siptest.FreeAddress(t, "127.0.0.1"),
		Certificate: func() *tls.Certificate { return &siptest.OurCertificate },
		IsCore:      netip.MustParsePrefix("127.0.5.0/24").Contains,
		IsExempt:    netip.MustParsePrefix("127.0.6.0/24").Contains,
		ClaimTLS:    func(*Conn, *tls.Conn) bool { return false },
		Sources:     limit.NewSources(), SocketLag: &limit.SocketLag{},
		Guard: guard.New(logger, m.Dropped.WithLabelValues("panic")), Metrics: m, Logger: logger,
	}
	if edit != nil {
		edit(&cfg)
	}
	f.Transport = New(cfg, f)
	require.NoError(t, f.Listen())
	t.Cleanup(f.Close)
	return f
}

func (f *fixture) Receive(data []byte, flow *model.Flow) {
	if bytes.HasPrefix(data, []byte("PANIC ")) {
		panic("a fault in the handler")
	}
	f.Reject(data, flow, &wire.StatusError{Status: 200})
}

func (f *fixture) Reject(data []byte, flow *model.Flow, why *wire.StatusError) {
	if r, _ := wire.Parse(data, flow); r != nil {
		headers := slices.Clip(why.Headers).AddWarnings("x", &model.Warning{Code: wire.MCPTTWarning, Text: why.Cause})
		_ = f.Send(flow, wire.StatelessResponse(r.Message, why.Status, headers))
	}
}

func (f *fixture) SendFailed(out *model.Outbound, err error) {
	f.t.Errorf("cannot send %s: %v", out.Data, err)
}

func (f *fixture) dial(network string) *siptest.Peer {
	return siptest.Dial(f.t, network, f.cfg.Address)
}

func (f *fixture) dialTLS() *siptest.Peer { return siptest.DialTLS(f.t, f.cfg.TLS, nil) }

func (f *fixture) served(p *siptest.Peer) bool {
	p.Send(f.Framed("OPTIONS sip:x", ""))
	return p.Receive() != nil
}

func TestAPanicClosesOnlyItsConnection(t *testing.T) {
	f := start(t, nil)
	bystander, datagrams := f.dial("tcp"), f.dial("udp")
	for _, p := range []*siptest.Peer{f.dial("tcp"), f.dialTLS()} {
		p.Send(f.Framed("PANIC sip:x", "") + f.Framed("OPTIONS sip:x", ""))
		require.Nil(t, p.Receive())
	}
	datagrams.Send(f.Framed("PANIC sip:x", ""))
	require.True(t, f.served(datagrams))
	require.True(t, f.served(bystander))
	require.EqualValues(t, 3, siptest.Value(f.cfg.Metrics.Dropped.WithLabelValues("panic")))
}

func TestASourcePastItsLimitIsToldAndACoreHasNone(t *testing.T) {
	f := start(t, nil)
	text := []byte(f.Framed("OPTIONS sip:x", ""))
	flood := func(from string) (passed int64) {
		for source := (&Conn{remote: netip.MustParseAddrPort(from)}); passed < 3*limit.HostRate.Burst && f.allow(source, text); {
			passed++
		}
		return passed
	}
	p := f.dial("udp")
	require.InDelta(t, limit.FlowRate.Burst, flood(p.LocalAddr().String()), float64(limit.FlowRate.Burst/2))
	require.Equal(t, `399 x "more than 200 messages a second from this address and port"`, p.Receive().Header("warning"))
	require.Equal(t, 3*limit.HostRate.Burst, flood("127.0.5.1:1"), "a core")
	require.Equal(t, 3*limit.HostRate.Burst, flood("127.0.6.1:1"), "an exempt source")
}

func TestTLSBelow12IsRefused(t *testing.T) {
	config := siptest.OurAuthority.Client("x")
	config.MinVersion, config.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	_, err := tls.Dial("tcp", start(t, nil).cfg.TLS.String(), config)
	require.ErrorContains(t, err, "protocol version")
}

func TestConnectionsThatOnlyTakeUpRoomAreClosed(t *testing.T) {
	f := start(t, nil)
	user, idle, slowTCP, slowTLS := f.dial("tcp"), f.dial("tcp"), f.dial("tcp"), f.dialTLS()
	require.True(t, f.served(user))
	f.MarkAuthenticated(&model.Flow{Connection: f.numberOf(user)})

	for _, p := range []*siptest.Peer{slowTCP, slowTLS} {
		p.Send("INVITE sip:")
		require.Eventually(t, func() bool {
			conn := f.table.get(f.numberOf(p))
			return conn != nil && conn.partialSince.Load() != 0
		}, siptest.Timeout, time.Millisecond)
	}
	f.CloseIdle(time.Now().Add(messageTimeout + time.Second))
	require.Nil(t, slowTCP.Receive())
	require.Nil(t, slowTLS.Receive())
	require.True(t, f.served(idle))
	f.CloseIdle(time.Now().Add(unauthenticatedIdleTimeout + time.Second))
	require.Nil(t, idle.Receive())
	f.awaitConnections(1)

	for range maxSourceConnections {
		require.True(t, f.served(f.dial("tcp")))
	}
	for _, p := range []*siptest.Peer{f.dial("tcp"), f.dialTLS()} {
		p.Send(f.Framed("OPTIONS sip:x", ""))
		require.NoError(t, p.SetReadDeadline(time.Now().Add(siptest.Timeout)))
		answer, err := io.ReadAll(p)
		require.NoError(t, err, "it is closed")
		require.Regexp(t, "(?s)^SIP/2.0 503 .*Retry-After.*256 connections", string(answer))
	}
	silent := f.dial("tcp")
	require.Eventually(t, func() bool { return f.numberOf(silent) != 0 }, siptest.Timeout, time.Millisecond)
	f.CloseIdle(time.Now().Add(messageTimeout + time.Second))
	f.awaitConnections(1 + maxSourceConnections)
	require.True(t, f.served(user))
}

func (f *fixture) awaitConnections(count float64) {
	require.Eventually(f.t, func() bool { return siptest.Value(f.cfg.Metrics.Connections) == count }, siptest.Timeout, time.Millisecond)
}

func (t *Transport) numberOf(p *siptest.Peer) uint64 {
	t.table.mu.Lock()
	defer t.table.mu.Unlock()
	for id, conn := range t.table.byID {
		if conn.remote.String() == p.LocalAddr().String() && conn.secure == (p.RemoteAddr().String() == t.cfg.TLS.String()) {
			return id
		}
	}
	return 0
}

func (*fixture) Closed(*model.Flow) {}

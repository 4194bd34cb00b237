package siptest

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"holdfast/internal/model"
	"holdfast/internal/testbed"
	"holdfast/sip/internal/wire"
)

// Timeout bounds what only a failing test waits for.
const Timeout = 30 * time.Second

// FreeAddress returns a port of the host that nothing listens on.
func FreeAddress(t *testing.T, host string) netip.AddrPort {
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	require.NoError(t, err)
	defer l.Close()
	return l.Addr().(*net.TCPAddr).AddrPort()
}

// Value returns the value of a counter or gauge.
func Value(metric prometheus.Metric) float64 {
	var m dto.Metric
	_ = metric.Write(&m)
	return m.GetCounter().GetValue() + m.GetGauge().GetValue()
}

// Peer is the far end of a connection.
type Peer struct {
	net.Conn
	unread []byte
}

// Receive returns the next message, or nil when the connection has closed.
func (p *Peer) Receive() *wire.Parsed {
	_ = p.SetReadDeadline(time.Now().Add(Timeout))
	for buffer := make([]byte, 4096); ; {
		frame, kind := new(wire.Framer).Next(p.unread)
		p.unread = p.unread[len(frame):]
		if kind == wire.Whole {
			r, _ := wire.Parse(frame, &model.Flow{})
			return r
		}
		if kind == wire.Incomplete {
			n, err := p.Read(buffer)
			p.unread = append(p.unread, buffer[:n]...)
			if n == 0 && err != nil {
				return nil
			}
		}
	}
}

// Send writes text. An error shows when the test next receives.
func (p *Peer) Send(text string) { _, _ = p.Write([]byte(text)) }

// The edge under test is of the system x, and its partner is y.
var (
	OurAuthority     = testbed.NewAuthority()
	TheirAuthority   = testbed.NewAuthority()
	OurCertificate   = OurAuthority.Issue("x")
	TheirCertificate = TheirAuthority.Issue("y")
)

// Listen serves connections until the test ends: over TLS, given a certificate.
func Listen(t *testing.T, certificate *tls.Certificate, serve func(*Peer)) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	if certificate != nil {
		l = tls.NewListener(l, &tls.Config{
			Certificates: []tls.Certificate{*certificate}, ClientAuth: tls.RequireAndVerifyClientCert,
			ClientCAs: OurAuthority.Client("x").RootCAs,
		})
	}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer conn.Close()
				serve(&Peer{Conn: conn})
			}()
		}
	}()
	return l.Addr().String()
}

// Answering answers probes with one status, and hands the other requests on.
func Answering(probes uint32, other func(*Peer, *wire.Parsed)) func(*Peer) {
	return func(p *Peer) {
		for r := p.Receive(); r != nil; r = p.Receive() {
			if r.Method == wire.OPTIONS {
				p.Send(string(wire.StatelessResponse(r.Message, probes, nil)))
			} else if other != nil {
				other(p, r)
			}
		}
	}
}

// Swallow reads a connection to its end, and answers nothing.
func Swallow(p *Peer) { _, _ = io.Copy(io.Discard, p) }

// NameServer answers every SRV query with the targets in order, as a.test, b.test and so on.
func NameServer(t *testing.T, targets ...netip.AddrPort) *net.Resolver {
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
				name := dnsmessage.MustNewName(string(rune('a'+i)) + ".test.")
				header := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}
				if q.Type == dnsmessage.TypeSRV {
					record := &dnsmessage.SRVResource{Priority: uint16(i), Port: target.Port(), Target: name}
					m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: record})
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

// Await waits until a counter or gauge has reached a value.
func Await(t testing.TB, metric prometheus.Metric, least float64) {
	t.Helper()
	require.Eventually(t, func() bool { return Value(metric) >= least }, Timeout, 5*time.Millisecond)
}

// Next returns the next value from a channel.
func Next[T any](t testing.TB, values <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-values:
	case <-time.After(Timeout):
		require.FailNow(t, "nothing came", "waited for a %T", value)
	}
	return value
}

// Dial connects over "udp" or "tcp".
func Dial(t testing.TB, network string, to netip.AddrPort) *Peer {
	conn, err := net.Dial(network, to.String())
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return &Peer{Conn: conn}
}

// DialTLS connects to the system x. The client's certificate may be nil.
func DialTLS(t testing.TB, to netip.AddrPort, certificate *tls.Certificate) *Peer {
	config := OurAuthority.Client("x")
	if certificate != nil {
		config.Certificates = []tls.Certificate{*certificate}
	}
	conn, err := tls.Dial("tcp", to.String(), config)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return &Peer{Conn: conn}
}

package sip

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// eventually bounds what only a failing test waits for.
const eventually = 30 * time.Second

// wired is an Edge on real sockets, whose directory store and shards are the test's.
type wired struct {
	*border
	offered chan *model.Message
}

// plugIn starts an edge of the usual system, as changed by edit. With a certificate it serves TLS too.
func plugIn(t *testing.T, certificate *tls.Certificate, edit func(*model.System, *EdgeConfig)) *wired {
	w := &wired{newBorder(t), make(chan *model.Message, 10000)}
	cfg := w.cfg
	cfg.Address, cfg.Shards, cfg.Logger = freeAddress(t, "127.0.0.1"), w, slog.New(slog.DiscardHandler)
	if certificate != nil {
		cfg.TLS, cfg.Certificate = freeAddress(t, "127.0.0.1"), func() *tls.Certificate { return certificate }
	}
	if edit != nil {
		edit(w.directory.System(), &cfg)
	}
	var err error
	w.Edge, err = Listen(cfg)
	require.NoError(t, err)
	t.Cleanup(w.Close)
	return w
}

func freeAddress(t *testing.T, host string) netip.AddrPort {
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	require.NoError(t, err)
	defer l.Close()
	return l.Addr().(*net.TCPAddr).AddrPort()
}

func (w *wired) Offer(_ string, o *model.ForwardedMessage) {
	w.offered <- o.Message
	go w.Deliver(&model.Delivery{Settled: []uint64{o.RequestId}})
}

// next returns the next message that reaches a shard.
func (w *wired) next() *model.Message {
	w.t.Helper()
	select {
	case msg := <-w.offered:
		return msg
	case <-time.After(eventually):
		require.FailNow(w.t, "no message reached a shard")
		return nil
	}
}

func valueOf(metric prometheus.Metric) float64 {
	var m dto.Metric
	_ = metric.Write(&m)
	return m.GetCounter().GetValue() + m.GetGauge().GetValue()
}

func (w *wired) await(metric prometheus.Metric, least float64) {
	w.t.Helper()
	require.Eventually(w.t, func() bool { return valueOf(metric) >= least }, eventually, 5*time.Millisecond)
}

// peer is the far end of a connection.
type peer struct {
	net.Conn
	unread []byte
}

// hear returns the next message, or nil when the connection has closed.
func (p *peer) hear() *wire.Parsed {
	_ = p.SetReadDeadline(time.Now().Add(eventually))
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

func (p *peer) say(text string) { _, _ = p.Write([]byte(text)) }

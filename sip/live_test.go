package sip

import (
	"crypto/tls"
	"log/slog"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
)

// liveEdge is an Edge on real sockets, whose directory store and shards are the test's.
type liveEdge struct {
	*harness
	reached chan *model.Message
	started chan struct{} // Closed once Edge is set.
}

// startEdge starts an edge of the usual system, as changed by edit. With a certificate it serves TLS too.
func startEdge(t *testing.T, certificate *tls.Certificate, edit func(*model.System, *EdgeConfig)) *liveEdge {
	w := &liveEdge{newHarness(t), make(chan *model.Message, 10000), make(chan struct{})}
	cfg := w.cfg
	cfg.Address, cfg.Shards, cfg.Logger = siptest.FreeAddress(t, "127.0.0.1"), w, slog.New(slog.DiscardHandler)
	if certificate != nil {
		cfg.TLS, cfg.Certificate = siptest.FreeAddress(t, "127.0.0.1"), func() *tls.Certificate { return certificate }
	}
	if edit != nil {
		edit(w.directory.System(), &cfg)
	}
	var err error
	w.Edge, err = Listen(cfg)
	require.NoError(t, err)
	close(w.started)
	t.Cleanup(w.Close)
	return w
}

func (w *liveEdge) Offer(_ string, o *model.ForwardedMessage) {
	<-w.started
	w.reached <- o.Message
	go w.Deliver(&model.Delivery{Settled: []uint64{o.RequestId}})
}

// next returns the next message that reaches a shard.
func (w *liveEdge) next() *model.Message { return siptest.Next(w.t, w.reached) }

func (w *liveEdge) await(metric prometheus.Metric, least float64) { siptest.Await(w.t, metric, least) }

func (w *liveEdge) dial(network string) *siptest.Peer {
	return siptest.Dial(w.t, network, w.cfg.Address)
}

func (w *liveEdge) dialTLS(certificate *tls.Certificate) *siptest.Peer {
	return siptest.DialTLS(w.t, w.cfg.TLS, certificate)
}

func (w *liveEdge) served(p *siptest.Peer) bool {
	p.Send(w.Framed("OPTIONS sip:x", ""))
	return p.Receive() != nil
}

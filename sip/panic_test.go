package sip

import (
	"bytes"
	"context"
	"crypto/tls"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

// faulty is the edge's surroundings, with one method that panics once when it has been armed.
type faulty struct {
	Directory
	Shards
	armed atomic.Pointer[string]
}

func (f *faulty) arm(method string) { f.armed.Store(&method) }

func (f *faulty) trip(method string) {
	if armed := f.armed.Load(); armed != nil && *armed == method && f.armed.CompareAndSwap(armed, nil) {
		panic("a fault in " + method)
	}
}

func (f *faulty) UserByIdentity(identity string) *model.User {
	f.trip("UserByIdentity")
	return f.Directory.UserByIdentity(identity)
}

func (f *faulty) EditAffiliation(ctx context.Context, user string, edit func(*model.Affiliation)) error {
	f.trip("EditAffiliation")
	return f.Directory.EditAffiliation(ctx, user, edit)
}

func (f *faulty) PutLocations(ctx context.Context, locations map[string]*model.Location) error {
	f.trip("PutLocations")
	return f.Directory.PutLocations(ctx, locations)
}

func (f *faulty) Slot(key string) uint32 {
	f.trip("Slot")
	return f.Shards.Slot(key)
}

func (f *faulty) Offer(node string, msg *model.ForwardedMessage) {
	f.trip("Offer")
	f.Shards.Offer(node, msg)
}

func startFaultyEdge(t *testing.T, partners ...*model.Partner) (*liveEdge, *faulty) {
	f := &faulty{}
	return startEdge(t, &siptest.OurCertificate, func(s *model.System, cfg *EdgeConfig) {
		s.TrustedCores, s.Partners = []string{"127.0.0.1/32"}, partners
		f.Directory, f.Shards = cfg.Directory, cfg.Shards
		cfg.Directory, cfg.Shards = f, f
		cfg.Certificate = func() *tls.Certificate {
			f.trip("Certificate")
			return &siptest.OurCertificate
		}
	}), f
}

func (w *liveEdge) awaitPanics(count float64) {
	w.t.Helper()
	w.await(w.metrics.Dropped.WithLabelValues("panic"), count)
}

func TestAPanicOnOneMessageLosesOnlyThatMessage(t *testing.T) {
	w, f := startFaultyEdge(t)
	for i, p := range []*siptest.Peer{w.dial("udp"), w.dial("tcp"), w.dialTLS(nil)} {
		f.arm("UserByIdentity")
		p.Send(w.Framed("INVITE sip:mcptt@x", "", asserted))
		w.awaitPanics(float64(i + 1))
		p.Send(w.Framed("INVITE sip:mcptt@x", "", asserted))
		require.EqualValues(t, w.CSeq, w.next().Cseq)
	}
}

func TestARequestWhoseForwardingOrWritePanicsGets500(t *testing.T) {
	w, f := startFaultyEdge(t)
	p := w.dial("tcp")
	f.arm("Offer")
	p.Send(w.Framed("INVITE sip:mcptt@x", "", asserted))
	require.EqualValues(t, 500, p.Receive().Status)
	p.Send(w.Framed("INVITE sip:mcptt@x", "", asserted))
	require.EqualValues(t, w.CSeq, w.next().Cseq, "no lock is left held")

	f.arm("EditAffiliation")
	for _, status := range []uint32{500, 200} {
		p.Send(w.Framed("PUBLISH sip:mcptt@x", "", asserted, "Event: presence", "Expires: 0"))
		require.Equal(t, status, p.Receive().Status)
	}
	w.awaitPanics(2)
}

func TestTheEdgesWorkersOutliveAPanic(t *testing.T) {
	w, f := startFaultyEdge(t)
	f.arm("PutLocations")
	located := func() bool {
		w.noteLocation(&model.Message{User: "sip:ann@x", Transaction: uint64(w.CSeq), Position: &model.Position{}}, false)
		w.CSeq++
		return w.directory.Location("sip:ann@x") != nil
	}
	require.Eventually(t, located, siptest.Timeout, locationInterval)

	f.arm("Slot")
	d := &model.Dialog{Id: 9, CallId: "c", Target: "sip:mcptt@x", Local: "<sip:a@x>;tag=" + model.FormatID(9), Remote: "<sip:b@x>"}
	for cseq := range uint32(2) {
		w.sendInterShard(wire.StartRequest(d, wire.INVITE, cseq, wire.ViaOf(d, "h", wire.INVITE, cseq)).End())
	}
	require.EqualValues(t, 1, w.next().Cseq)
	w.awaitPanics(2)
}

func TestAPanicOnOneMessageOfADeliveryLosesNoOther(t *testing.T) {
	b := newHarness(t)
	require.Nil(t, b.ask("INVITE sip:mcptt@x", ""))
	b.Tap(func(_ *model.Flow, data []byte, _ bool) {
		if bytes.Equal(data, []byte("first")) {
			panic("a fault in the tap")
		}
	})
	b.Deliver(&model.Delivery{
		Messages: []*model.Outbound{{Flow: b.flow, Data: []byte("first")}, {Flow: b.flow, Data: []byte("second")}},
		Settled:  []uint64{b.forwarded[0].RequestId},
	})
	require.Equal(t, "second", string(<-b.answers))
	require.Empty(t, b.forwarder.waiting)
}

func TestAPanicInAHandshakeLosesOnlyThatConnection(t *testing.T) {
	w, f := startFaultyEdge(t)
	f.arm("Certificate")
	_, err := tls.Dial("tcp", w.cfg.TLS.String(), siptest.OurAuthority.Client("x"))
	require.Error(t, err)
	require.True(t, w.served(w.dialTLS(nil)))
	require.Eventually(t, func() bool { return siptest.Value(w.metrics.Connections) == 1 }, siptest.Timeout, locationInterval)
}

func TestATrunkThatPanicsIsReplaced(t *testing.T) {
	var invitations atomic.Int32
	address := siptest.Listen(t, &siptest.TheirCertificate, siptest.Answering(200, func(p *siptest.Peer, r *wire.Parsed) {
		if invitations.Add(1) == 1 {
			p.Close()
		} else {
			p.Send(string(wire.StatelessResponse(r.Message, 180, nil)))
		}
	}))
	w, f := startFaultyEdge(t, &model.Partner{Domain: "y", Addresses: []string{address}, Ca: siptest.TheirAuthority.PEM()})
	w.await(w.metrics.PartnersUp.WithLabelValues("y"), 1)
	f.arm("Certificate") // For when the trunk dials again.
	w.invitePartner()
	require.EqualValues(t, 503, w.next().Status)
	w.awaitPanics(1)
	w.invitePartner()
	require.EqualValues(t, 180, w.next().Status)
}

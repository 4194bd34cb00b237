package radio

import (
	"context"
	"net"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

// fakeNode is a socket that the test answers from by hand.
type fakeNode struct {
	*net.UDPConn
	t     *testing.T
	radio netip.AddrPort
}

func newFakeNode(t *testing.T) *fakeNode {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	return &fakeNode{UDPConn: conn, t: t}
}

func (n *fakeNode) address() netip.AddrPort { return n.LocalAddr().(*net.UDPAddr).AddrPort() }

// await passes over the repeats of earlier requests.
func (n *fakeNode) await(method sip.RequestMethod) *sip.Request {
	for {
		data := make([]byte, 1<<16)
		size, from, err := n.ReadFromUDPAddrPort(data)
		require.NoError(n.t, err)
		msg, err := sip.ParseMessage(data[:size])
		require.NoError(n.t, err)
		if req, ok := msg.(*sip.Request); ok && req.Method == method {
			n.radio = from
			return req
		}
	}
}

func (n *fakeNode) answer(req *sip.Request, status int) {
	_, err := n.WriteToUDPAddrPort([]byte(sip.NewResponseFromRequest(req, status, "Reason", nil).String()), n.radio)
	require.NoError(n.t, err)
}

func TestTheNextNodeGetsTheSameRequestAndItsCancelAndAck(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	silent, next := newFakeNode(t), newFakeNode(t)
	r, err := New(Config{User: "sip:ann@x.org", Nodes: []netip.AddrPort{silent.address(), next.address()}})
	require.NoError(t, err)
	defer r.Close()
	call, err := r.Dial(model.Private, "sip:bob@x.org")
	require.NoError(t, err)

	first, second := silent.await(sip.INVITE), next.await(sip.INVITE)
	assert.Equal(t, first.String(), second.String())

	next.answer(second, sip.StatusRinging)
	go func() { _ = call.Hangup(ctx) }()
	withdrawal := next.await(sip.CANCEL)
	assert.Equal(t, second.Via().Value(), withdrawal.Via().Value())
	next.answer(withdrawal, sip.StatusOK)
	next.answer(first, sip.StatusRequestTerminated)
	assert.Equal(t, second.Via().Value(), next.await(sip.ACK).Via().Value())
}

func TestLateResponsesMayMeetATransactionAsItBegins(t *testing.T) {
	node := newFakeNode(t)
	r, err := New(Config{User: "sip:ann@x.org", Nodes: []netip.AddrPort{node.address()}})
	require.NoError(t, err)
	defer r.Close()
	req := r.addressedTo(r.registration.write(request{method: sip.REGISTER}, 1), node.address())
	late := sip.NewResponseFromRequest(req, sip.StatusOK, "OK", nil)

	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	go func() {
		for ctx.Err() == nil {
			r.deliver(late)
			runtime.Gosched()
		}
	}()
	for range 2000 {
		res, err := r.attempt(ctx, req.Clone(), inviteHooks{})
		require.NoError(t, err)
		require.Equal(t, sip.StatusOK, res.Status)
	}
}

func TestOnlyACallForHelpThatGets503IsTriedAtTheNextNode(t *testing.T) {
	first, next := newFakeNode(t), newFakeNode(t)
	r, err := New(Config{User: "sip:ann@x.org", Nodes: []netip.AddrPort{first.address(), next.address()}, FailoverTimeout: time.Hour})
	require.NoError(t, err)
	defer r.Close()
	r.staying.Store(true)
	results := make(chan error)
	send := func(option Option) { results <- r.SendMessage(t.Context(), "sip:fire@x.org", option) }

	go send(Alert())
	first.answer(first.await(sip.MESSAGE), sip.StatusServiceUnavailable)
	next.answer(next.await(sip.MESSAGE), sip.StatusOK)
	require.NoError(t, <-results)
	assert.Equal(t, next.address(), r.Node())

	go send(CancelAlert())
	next.answer(next.await(sip.MESSAGE), sip.StatusServiceUnavailable)
	assert.Equal(t, sip.StatusServiceUnavailable, StatusOf(<-results))
	assert.Equal(t, next.address(), r.Node())
}

func TestARepeatedCancelThatMatchesNothingIsAnsweredAgain(t *testing.T) {
	node := newFakeNode(t)
	r, err := New(Config{User: "sip:ann@x.org", Nodes: []netip.AddrPort{node.address()}})
	require.NoError(t, err)
	defer r.Close()
	stray := []byte(r.newDialog(r.service).write(request{method: sip.CANCEL}, 1).String())
	repeating := time.NewTicker(10 * time.Millisecond)
	defer repeating.Stop()
	go func() {
		for err := error(nil); err == nil; <-repeating.C {
			_, err = node.WriteToUDPAddrPort(stray, r.local)
		}
	}()
	for range 2 {
		data := make([]byte, 1<<16)
		size, err := node.Read(data)
		require.NoError(t, err)
		require.Contains(t, string(data[:size]), "SIP/2.0 481 ")
	}
}

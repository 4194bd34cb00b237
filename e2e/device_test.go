package e2e

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// device is a radio that remembers its datagrams, and what it heard.
type device struct {
	*radio.Radio
	tc *testCluster

	mu        sync.Mutex
	datagrams []radio.Datagram
	voice     []radio.Voice
}

type radioOption func(*radio.Config)

func autoAnswer(c *radio.Config)  { c.Answering = radio.AutoAnswer }
func overTCP(c *radio.Config)     { c.TCP = true }
func plainPhone(c *radio.Config)  { c.Plain = true }
func pcmu(c *radio.Config)        { c.Codec = radio.PCMU }
func queueing(c *radio.Config)    { c.Queueing = true }
func correctable(c *radio.Config) { c.Correctable = true }

func losing(lose func(radio.Datagram) bool) radioOption {
	return func(c *radio.Config) { c.Lose = lose }
}

func begins(d radio.Datagram, text string) bool { return bytes.HasPrefix(d.Data, []byte(text)) }

// register returns a device that has registered at edge.
func (tc *testCluster) register(user string, edge *testbed.Node, options ...radioOption) *device {
	tc.t.Helper()
	d := tc.newDevice(tc.Radio(user, edge), options...)
	tc.must(d.Register(tc.ctx))
	return d
}

func (tc *testCluster) newDevice(cfg radio.Config, options ...radioOption) *device {
	tc.t.Helper()
	d := &device{tc: tc}
	cfg.Tap, cfg.OnVoice = d.tap, d.listen
	cfg.FailoverTimeout = 3 * time.Second // So that a busy machine does not make it leave its edge.
	for _, give := range options {
		give(&cfg)
	}
	var err error
	d.Radio, err = radio.New(cfg)
	tc.must(err)
	tc.t.Cleanup(func() {
		d.Close()
		if tc.t.Failed() {
			d.logSignalling()
		}
	})
	return d
}

func (d *device) tap(datagram radio.Datagram) {
	d.mu.Lock()
	defer d.mu.Unlock()
	datagram.Data = bytes.Clone(datagram.Data)
	d.datagrams = append(d.datagrams, datagram)
}

// traffic returns the datagrams so far.
func (d *device) traffic() []radio.Datagram {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.datagrams)
}

// awaitDatagram waits until the device has received such a datagram.
func (d *device) awaitDatagram(want func(radio.Datagram) bool) {
	d.tc.t.Helper()
	d.tc.eventually(func() error {
		if !slices.ContainsFunc(d.traffic(), func(got radio.Datagram) bool { return got.Received && want(got) }) {
			return errors.New(d.User() + " has received no such datagram")
		}
		return nil
	})
}

func (d *device) logSignalling() {
	const most = 60
	sip := slices.DeleteFunc(d.traffic(), func(datagram radio.Datagram) bool { return datagram.Channel != radio.SIP })
	for _, datagram := range sip[max(0, len(sip)-most):] {
		first, _, _ := bytes.Cut(datagram.Data, []byte("\r\n"))
		_, cseq, _ := bytes.Cut(datagram.Data, []byte("CSeq: "))
		cseq, _, _ = bytes.Cut(cseq, []byte("\r\n"))
		d.tc.t.Logf("%s %s %s > %s %s (%s)", nameOf(d.User()), datagram.At.Format("05.000"), datagram.From, datagram.To, first, cseq)
	}
}

// leg is a device's part in a call.
type leg struct {
	*radio.Call
	*device
}

func (d *device) leg(call *radio.Call, err error) leg {
	d.tc.t.Helper()
	d.tc.must(err)
	return leg{call, d}
}

func (d *device) join(group string, options ...radio.Option) leg {
	d.tc.t.Helper()
	return d.leg(d.Join(d.tc.ctx, group, options...))
}

// awaitInvite waits for an INVITE.
func (d *device) awaitInvite() leg {
	d.tc.t.Helper()
	return d.leg(d.Calls.Next(d.tc.ctx))
}

// awaitMessage waits for a MESSAGE whose Info is as wanted.
func (d *device) awaitMessage(want func(*model.Info) bool) *model.Info {
	d.tc.t.Helper()
	msg, err := d.Messages.Await(d.tc.ctx, func(m radio.Message) bool { return m.Method == "MESSAGE" && want(m.Info()) })
	d.tc.must(err)
	return msg.Info()
}

func (l leg) await(what string, want func(radio.State) bool) radio.State {
	l.tc.t.Helper()
	state, err := l.Await(l.tc.ctx, want)
	require.NoError(l.tc.t, err, "%s awaits %s, and has %+v", l.User(), what, state)
	return state
}

func (l leg) awaitLevel(level model.Level) {
	l.tc.t.Helper()
	l.await(level.String(), func(s radio.State) bool { return s.Level == level })
}

func (l leg) awaitTalker(user string) {
	l.tc.t.Helper()
	l.await("the talker "+user, func(s radio.State) bool { return s.Talker == user })
}

// awaitEnd returns why the call ended.
func (l leg) awaitEnd() error {
	l.tc.t.Helper()
	l.await("its end", func(s radio.State) bool { return s.Phase == radio.Ended })
	return l.Err()
}

// awaitLeaving waits until the leg sends neither SIP nor media to the node.
func (l leg) awaitLeaving(n *testbed.Node) {
	l.tc.t.Helper()
	at := func(address netip.AddrPort) bool { return l.tc.owns(n, address) }
	l.await("leaving "+n.Name, func(s radio.State) bool { return !at(s.Node) && !at(s.Media) })
}

// awaitSIP waits for a request in the leg's dialog, with status 0, or a response to an INVITE.
func (l leg) awaitSIP(method string, status int) radio.Message {
	l.tc.t.Helper()
	msg, err := l.Messages.Await(l.tc.ctx, func(m radio.Message) bool { return m.Method == method && m.Status == status })
	require.NoError(l.tc.t, err, "%s awaits %s %d", l.User(), method, status)
	return msg
}

func (l leg) awaitFloor(kind floormsg.Type) radio.FloorMessage {
	l.tc.t.Helper()
	msg, err := l.FloorMessages.Await(l.tc.ctx, func(m radio.FloorMessage) bool { return m.Type == kind })
	require.NoError(l.tc.t, err, "%s awaits %s", l.User(), kind)
	return msg
}

func (l leg) modify(options ...radio.Option) radio.Message {
	l.tc.t.Helper()
	res, err := l.Modify(l.tc.ctx, options...)
	l.tc.must(err)
	return res
}

// request asks for the floor, and requires that answer.
func (l leg) request(want floormsg.Type) radio.FloorMessage {
	l.tc.t.Helper()
	answer, err := l.RequestFloor(l.tc.ctx)
	if want != floormsg.Deny {
		l.tc.must(err)
	}
	require.Equal(l.tc.t, want, answer.Type, "%v", err)
	return answer
}

func (l leg) hangUp() {
	l.tc.t.Helper()
	l.tc.must(l.Hangup(l.tc.ctx))
}

// joinAtEachNode joins a user at each node to the fire group's call, in the order of the nodes.
func (tc *testCluster) joinAtEachNode(options ...radioOption) (legs []leg) {
	tc.t.Helper()
	for i, user := range []string{ann, bob, cat} {
		legs = append(legs, tc.register(user, tc.Nodes[i%len(tc.Nodes)], options...).join(fire))
	}
	for _, l := range legs {
		l.await("news of the floor", func(s radio.State) bool { return s.Floor == radio.FloorIdle })
	}
	return legs
}

func without(legs []leg, one leg) []leg {
	return slices.DeleteFunc(slices.Clone(legs), func(l leg) bool { return l == one })
}

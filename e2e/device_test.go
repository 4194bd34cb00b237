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
	w *world

	mu        sync.Mutex
	datagrams []radio.Datagram
	voice     []radio.Voice
}

type trait func(*radio.Config)

func autoAnswer(c *radio.Config)  { c.Answering = radio.AutoAnswer }
func overTCP(c *radio.Config)     { c.TCP = true }
func plainPhone(c *radio.Config)  { c.Plain = true }
func pcmu(c *radio.Config)        { c.Codec = radio.PCMU }
func queueing(c *radio.Config)    { c.Queueing = true }
func correctable(c *radio.Config) { c.Correctable = true }

func losing(lose func(radio.Datagram) bool) trait { return func(c *radio.Config) { c.Lose = lose } }

func begins(d radio.Datagram, text string) bool { return bytes.HasPrefix(d.Data, []byte(text)) }

// register returns a device that has registered at edge.
func (w *world) register(user string, edge *testbed.Node, traits ...trait) *device {
	w.t.Helper()
	d := w.switchOn(w.Radio(user, edge), traits...)
	w.must(d.Register(w.ctx))
	return d
}

func (w *world) switchOn(cfg radio.Config, traits ...trait) *device {
	w.t.Helper()
	d := &device{w: w}
	cfg.Tap, cfg.OnVoice = d.tap, d.listen
	cfg.FailoverTimeout = 3 * time.Second // So that a busy machine does not make it leave its edge.
	for _, give := range traits {
		give(&cfg)
	}
	var err error
	d.Radio, err = radio.New(cfg)
	w.must(err)
	w.t.Cleanup(func() {
		d.Close()
		if w.t.Failed() {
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
	d.w.t.Helper()
	d.w.eventually(func() error {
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
		d.w.t.Logf("%s %s %s > %s %s (%s)", nameOf(d.User()), datagram.At.Format("05.000"), datagram.From, datagram.To, first, cseq)
	}
}

// leg is a device's part in a call.
type leg struct {
	*radio.Call
	*device
}

func (d *device) leg(call *radio.Call, err error) leg {
	d.w.t.Helper()
	d.w.must(err)
	return leg{call, d}
}

func (d *device) join(group string, options ...radio.Option) leg {
	d.w.t.Helper()
	return d.leg(d.Join(d.w.ctx, group, options...))
}

// invited waits for an INVITE.
func (d *device) invited() leg {
	d.w.t.Helper()
	return d.leg(d.Calls.Next(d.w.ctx))
}

// paged waits for a MESSAGE whose Info is as wanted.
func (d *device) paged(want func(*model.Info) bool) *model.Info {
	d.w.t.Helper()
	msg, err := d.Messages.Await(d.w.ctx, func(m radio.Message) bool { return m.Method == "MESSAGE" && want(m.Info()) })
	d.w.must(err)
	return msg.Info()
}

func (l leg) await(what string, want func(radio.State) bool) radio.State {
	l.w.t.Helper()
	state, err := l.Await(l.w.ctx, want)
	require.NoError(l.w.t, err, "%s awaits %s, and has %+v", l.User(), what, state)
	return state
}

func (l leg) awaitLevel(level model.Level) {
	l.w.t.Helper()
	l.await(level.String(), func(s radio.State) bool { return s.Level == level })
}

func (l leg) awaitTalker(user string) {
	l.w.t.Helper()
	l.await("the talker "+user, func(s radio.State) bool { return s.Talker == user })
}

// awaitEnd returns why the call ended.
func (l leg) awaitEnd() error {
	l.w.t.Helper()
	l.await("its end", func(s radio.State) bool { return s.Phase == radio.Ended })
	return l.Err()
}

// awaitLeaving waits until the leg sends neither SIP nor media to the node.
func (l leg) awaitLeaving(n *testbed.Node) {
	l.w.t.Helper()
	at := func(address netip.AddrPort) bool { return l.w.owns(n, address) }
	l.await("leaving "+n.Name, func(s radio.State) bool { return !at(s.Node) && !at(s.Media) })
}

// awaitSIP waits for a request in the leg's dialog, with status 0, or a response to an INVITE.
func (l leg) awaitSIP(method string, status int) radio.Message {
	l.w.t.Helper()
	msg, err := l.Messages.Await(l.w.ctx, func(m radio.Message) bool { return m.Method == method && m.Status == status })
	require.NoError(l.w.t, err, "%s awaits %s %d", l.User(), method, status)
	return msg
}

func (l leg) awaitFloor(kind floormsg.Type) radio.FloorMessage {
	l.w.t.Helper()
	msg, err := l.FloorMessages.Await(l.w.ctx, func(m radio.FloorMessage) bool { return m.Type == kind })
	require.NoError(l.w.t, err, "%s awaits %s", l.User(), kind)
	return msg
}

func (l leg) modify(options ...radio.Option) radio.Message {
	l.w.t.Helper()
	res, err := l.Modify(l.w.ctx, options...)
	l.w.must(err)
	return res
}

// request asks for the floor, and requires that answer.
func (l leg) request(want floormsg.Type) radio.FloorMessage {
	l.w.t.Helper()
	answer, err := l.RequestFloor(l.w.ctx)
	if want != floormsg.Deny {
		l.w.must(err)
	}
	require.Equal(l.w.t, want, answer.Type, "%v", err)
	return answer
}

func (l leg) hangUp() {
	l.w.t.Helper()
	l.w.must(l.Hangup(l.w.ctx))
}

// gather joins a user at each node to the fire group's call, in the order of the nodes.
func (w *world) gather(traits ...trait) (legs []leg) {
	w.t.Helper()
	for i, user := range []string{ann, bob, cat} {
		legs = append(legs, w.register(user, w.Nodes[i%len(w.Nodes)], traits...).join(fire))
	}
	for _, l := range legs {
		l.await("news of the floor", func(s radio.State) bool { return s.Floor == radio.FloorIdle })
	}
	return legs
}

func without(legs []leg, one leg) []leg {
	return slices.DeleteFunc(slices.Clone(legs), func(l leg) bool { return l == one })
}

package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/node/floating"
	"holdfast/internal/platform/wake"
)

// A node can be well on the link, and yet of no use to radios. It then leads no shard, is not ready, and the others avoid its flows.

// The checks count ticks and read no clock, so a pause of the whole process fails none of them.
const (
	checkInterval = 500 * time.Millisecond
	// deafTicks is how long the UDP listener may read nothing, although this node itself sends to it.
	deafTicks = 6
	// unansweredTicks is how long no other node's SIP address may answer.
	unansweredTicks = 3
	// maxAsked bounds the nodes that are asked at each tick.
	maxAsked = 4
)

var (
	errDeaf       = errors.New("this node's SIP listener reads nothing")
	errNoNeighbor = errors.New("this node has lost the clients' network: no client and no other node's SIP address can be heard there")
)

// clientNetwork watches this node's side that faces the clients.
type clientNetwork struct {
	node    *Node
	conn    *net.UDPConn
	device  *net.Interface // That of the SIP address, or nil if none has it, as with the loopback's further addresses.
	answers atomic.Uint64  // From other nodes.
	fault   atomic.Pointer[error]

	datagrams, messages, lastAnswers uint64 // At the last tick.
	deaf, unanswered                 int    // In ticks.
	// expectsAnswers is false until another node has answered, and again once a client has been heard without one.
	// In both cases the network may simply not let nodes reach each other's SIP addresses.
	expectsAnswers bool
}

func (n *Node) openClientNetwork() (err error) {
	c := &n.clientNetwork
	c.node = n
	c.device, _ = floating.InterfaceOf("", n.cfg.SIP.Addr())
	c.conn, err = net.ListenUDP("udp", &net.UDPAddr{IP: n.cfg.SIP.Addr().AsSlice()})
	if err != nil {
		return fmt.Errorf("SIP: %w", err)
	}
	n.onClose(func() { c.conn.Close() })
	go c.countAnswers()
	return nil
}

// err says why this node cannot serve clients, or is nil.
func (c *clientNetwork) err() error {
	if fault := c.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}

func (c *clientNetwork) watch(ctx context.Context) {
	for wake.Sleep(ctx, checkInterval) == nil {
		datagrams, messages := c.node.edge.Traffic()
		c.report(cmp.Or(c.checkDevice(), c.checkListener(datagrams), c.checkNeighbors(messages)))
	}
}

func (c *clientNetwork) report(fault error) {
	n, was := c.node, c.err()
	c.fault.Store(&fault)
	n.editEdgeStatus(func(s *model.EdgeStatus) {
		s.CutOff, s.ReachesPeer = fault != nil, c.expectsAnswers && c.unanswered < unansweredTicks
	})
	switch {
	case (fault == nil) == (was == nil):
		return
	case fault != nil:
		n.cfg.Logger.Error("this node cannot serve clients, and steps aside", "cause", fault)
	default:
		n.cfg.Logger.Warn("this node can serve clients again")
	}
	for id := range n.shards {
		n.updateFitness(id)
	}
}

func (c *clientNetwork) checkDevice() error {
	if c.device == nil || c.device.Flags&net.FlagLoopback != 0 {
		return nil
	}
	now, err := net.InterfaceByName(c.device.Name)
	if err == nil && now.Flags&net.FlagRunning == 0 {
		return fmt.Errorf("%s, the interface of this node's SIP address, is down or has no carrier", c.device.Name)
	}
	return nil // If the interface is gone, so is the address, and the listener hears nothing.
}

// checkListener sends the listener a keep-alive whenever it has had nothing else to read.
func (c *clientNetwork) checkListener(datagrams uint64) error {
	c.deaf++
	if datagrams != c.datagrams {
		c.datagrams, c.deaf = datagrams, 0
		return nil
	}
	_, _ = c.conn.WriteToUDPAddrPort([]byte("\r\n\r\n"), c.node.cfg.SIP) // If that fails, nothing is read.
	if c.deaf >= deafTicks {
		return errDeaf
	}
	return nil
}

// checkNeighbors finds a fault beyond the node's own cable. Where the link shares the clients' network, the link finds that itself.
func (c *clientNetwork) checkNeighbors(messages uint64) error {
	cfg := &c.node.cfg
	if cfg.Link.Addr() == cfg.SIP.Addr() {
		return nil
	}
	othersReachEachOther := c.askNeighbors()
	answers, heardClient := c.answers.Load(), messages != c.messages
	c.messages = messages
	c.unanswered++
	switch {
	case answers != c.lastAnswers:
		if !c.expectsAnswers {
			cfg.Logger.Info("this node hears other nodes on the clients' network, and will step aside if it stops hearing anything there")
		}
		c.lastAnswers, c.unanswered, c.expectsAnswers = answers, 0, true
	case heardClient && c.unanswered >= unansweredTicks:
		c.expectsAnswers = false
	}
	// Without the others' word, they could as well be the ones that are cut off. Once found, the fault lasts until something is heard.
	if c.expectsAnswers && c.unanswered >= unansweredTicks && (othersReachEachOther || errors.Is(c.err(), errNoNeighbor)) {
		return errNoNeighbor
	}
	return nil
}

// askNeighbors sends other nodes a STUN Binding request, as a client's keep-alive is (RFC 5626 4.4.2).
// It reports whether any of them says that it reaches another.
func (c *clientNetwork) askNeighbors() (othersReachEachOther bool) {
	request := append([]byte{0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42}, rand.Text()[:12]...)
	asked := 0
	for name, m := range c.node.membersByName() {
		if name == c.node.cfg.Name || !m.Alive {
			continue
		}
		othersReachEachOther = othersReachEachOther || m.status.GetReachesPeer()
		if asked < maxAsked {
			asked++
			_, _ = c.conn.WriteToUDPAddrPort(request, m.SIP) // If that fails, no answer comes.
		}
	}
	return othersReachEachOther
}

func (c *clientNetwork) countAnswers() {
	for buffer := make([]byte, 128); ; {
		_, from, err := c.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil && c.isNeighbor(from) {
			c.answers.Add(1)
		}
	}
}

func (c *clientNetwork) isNeighbor(address netip.AddrPort) bool {
	for _, m := range c.node.membersByName() {
		if m.SIP == netip.AddrPortFrom(address.Addr().Unmap(), address.Port()) {
			return true
		}
	}
	return false
}

package transport

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/accept"
	"holdfast/internal/platform/dscp"
)

// errNotHeld says that a flow's floating address has moved to another node.
var errNotHeld = errors.New("this node does not hold the floating address")

// listeners is the sockets on one IP address: the node's own, or a floating one that it holds. All have the same ports.
type listeners struct {
	floating string // The address, or "" for the node's own.
	udp      []*datagramSocket
	plain    net.Listener
	secure   net.Listener // Nil if TLS is not served.

	ctx     context.Context
	stop    context.CancelFunc
	serving sync.WaitGroup
}

// bind opens the sockets on an address. After an error, nothing is left open.
func (t *Transport) bind(host netip.Addr, floating string) (*listeners, error) {
	address := netip.AddrPortFrom(host, t.cfg.Address.Port())
	if err := checkFree(address.String()); err != nil {
		return nil, fmt.Errorf("SIP: %w", err)
	}
	l := &listeners{floating: floating}
	l.ctx, l.stop = context.WithCancel(t.ctx)
	if err := errors.Join(t.listenUDP(l, address), t.listenTLS(l, host), t.listenTCP(l, address)); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

func (t *Transport) serve(l *listeners) {
	l.serving.Go(func() { t.acceptTCP(l) })
	if l.secure != nil {
		l.serving.Go(func() { t.acceptTLS(l) })
	}
	for _, s := range l.udp {
		l.serving.Go(func() { t.serveUDP(l, s) })
	}
}

// close waits for the sockets' goroutines.
func (l *listeners) close() (err error) {
	l.stop()
	for _, listener := range []net.Listener{l.plain, l.secure} {
		if listener != nil {
			listener.Close()
		}
	}
	for _, s := range l.udp {
		err = errors.Join(err, s.stop())
	}
	l.serving.Wait()
	for _, s := range l.udp {
		err = errors.Join(err, s.close())
	}
	return err
}

// AddFloating starts to serve on a floating address, which the host must have by now.
func (t *Transport) AddFloating(host netip.Addr) error {
	t.floatingMu.Lock()
	defer t.floatingMu.Unlock()
	l, err := t.bind(host, host.String())
	if err != nil {
		return err
	}
	held := maps.Clone(*t.floating.Load())
	held[l.floating] = l
	t.floating.Store(&held)
	t.serve(l)
	return nil
}

// RemoveFloating stops serving on a floating address. It closes the connections there, so that their clients connect to its next holder.
func (t *Transport) RemoveFloating(address string) {
	t.floatingMu.Lock()
	defer t.floatingMu.Unlock()
	held := maps.Clone(*t.floating.Load())
	l := held[address]
	if l == nil {
		return
	}
	delete(held, address)
	t.floating.Store(&held)
	if err := l.close(); err != nil {
		t.cfg.Logger.Warn("closing the SIP sockets", "address", address, "error", err)
	}
	t.table.each(func(conn *Conn) {
		if conn.floating == address {
			conn.Abort()
		}
	})
}

// Floating returns the floating addresses that are served.
func (t *Transport) Floating() (addresses []string) {
	for address := range *t.floating.Load() {
		addresses = append(addresses, address)
	}
	return addresses
}

// floatingOf returns the floating address that a connection was made to, or "".
func (t *Transport) floatingOf(c interface{ LocalAddr() net.Addr }) string {
	if l := (*t.floating.Load())[addrPortOf(c.LocalAddr()).Addr().String()]; l != nil {
		return l.floating
	}
	return ""
}

// socketFor returns the socket that a flow's datagrams must leave from, so that a NAT lets them in.
func (t *Transport) socketFor(flow *model.Flow, to netip.AddrPort) (*datagramSocket, error) {
	l := t.own
	if flow.Floating != "" {
		l = (*t.floating.Load())[flow.Floating]
	}
	if l == nil {
		return nil, errNotHeld
	}
	return l.udp[int(to.Port())%len(l.udp)], nil
}

// listenStream opens a listener whose connections have keep-alives, our DSCP mark and no Nagle delay.
func (t *Transport) listenStream(address netip.AddrPort) (net.Listener, error) {
	cfg := &t.cfg
	config := net.ListenConfig{KeepAlive: time.Minute, Control: dscp.Control(address.Addr(), cfg.DSCP)}
	listener, err := config.Listen(t.ctx, "tcp", address.String())
	if err != nil {
		return nil, err
	}
	return accept.Retrying(listener, cfg.Logger), nil
}

// checkFree binds without SO_REUSEPORT. Our UDP sockets set that, so a second node on the
// same address would start without error, and steal half of the first one's packets.
func checkFree(address string) error {
	udp, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	return udp.Close()
}

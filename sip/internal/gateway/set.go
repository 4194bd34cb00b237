// Package gateway is a node's side of the trunks to telephone gateways. It knows a gateway's messages by where they
// come from, probes each of its addresses, and keeps a connection to those that need one.
//
// Which address a call uses is decided in its shard and stored with its dialog, since a gateway's addresses are separate
// machines that do not know each other's calls. Start at [Set], then read address.go, probe.go and connection.go.
package gateway

import (
	"bytes"
	"context"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"slices"
	"sync"

	"holdfast/internal/model"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/transport"
)

// Config is what the gateways need.
type Config struct {
	Name         string         // The node's.
	Address, TLS netip.AddrPort // The node's own listeners. TLS is not valid if it has no certificate.
	Advertised   netip.Addr
	Certificate  func() *tls.Certificate
	// System returns the system, which lists the gateways, or nil.
	System func() *model.System
	// Fail is called for a message that Send had accepted, and that could not be sent after all.
	Fail func(*model.Outbound, error)

	Sockets *transport.Transport
	Guard   *guard.Guard
	Metrics *metrics.Edge
	Logger  *slog.Logger
}

// Set holds the state of each gateway. It is safe for concurrent use.
type Set struct {
	cfg     Config
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu     sync.Mutex
	system *model.System       // The one that was last seen.
	byName map[string]*gateway // The map is replaced, never changed.
}

// gateway lasts for as long as its entry stays the same.
type gateway struct {
	*model.Gateway
	set       *Set
	ctx       context.Context
	stop      context.CancelFunc
	addresses []*address
}

// NewSet returns a Set. It starts to probe when it is first used.
func NewSet(cfg Config) *Set {
	s := &Set{cfg: cfg}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// Close closes every connection, and waits for the Set's goroutines.
func (s *Set) Close() {
	s.mu.Lock()
	s.stop() // With the lock held, so that no gateway is opened after this.
	s.mu.Unlock()
	s.workers.Wait()
}

// Refresh starts and stops probing, so that it matches the system's gateways.
func (s *Set) Refresh() { s.current() }

// current returns the gateways of the present system. One whose entry has changed starts afresh,
// so that the connections of a withdrawn address or authority close.
func (s *Set) current() map[string]*gateway {
	s.mu.Lock()
	defer s.mu.Unlock()
	system := s.cfg.System()
	if system == s.system || s.ctx.Err() != nil {
		return s.byName
	}
	kept := map[string]*gateway{}
	for name, g := range s.byName {
		if g.EqualVT(system.Gateway(name)) {
			kept[name] = g
		} else {
			g.close()
		}
	}
	for _, entry := range system.GetGateways() {
		if kept[entry.Name] == nil {
			kept[entry.Name] = s.open(entry, system.Domain)
		}
	}
	s.system, s.byName = system, kept
	return kept
}

func (s *Set) open(entry *model.Gateway, ourDomain string) *gateway {
	g := &gateway{Gateway: entry, set: s}
	g.ctx, g.stop = context.WithCancel(s.ctx)
	for _, provisioned := range entry.Addresses {
		g.addresses = append(g.addresses, newAddress(g, provisioned))
	}
	for _, a := range g.addresses {
		s.workers.Go(func() { a.watch(ourDomain) })
	}
	return g
}

func (g *gateway) close() {
	g.stop()
	for _, a := range g.addresses {
		g.set.cfg.Metrics.GatewayAddressUp.DeleteLabelValues(g.Name, a.Text())
	}
}

// Send sends a message to the gateway of its flow, and never blocks.
func (s *Set) Send(out *model.Outbound) error {
	sockets, flow := s.cfg.Sockets, out.Flow
	a := s.current()[flow.Gateway].addressOf(flow)
	isResponse := bytes.HasPrefix(out.Data, []byte("SIP/"))
	switch {
	case a == nil: // It has been removed from the provisioning, and this may be the BYE that follows from that.
		return sockets.Send(flow, out.Data)
	case flow.Reliable() && sockets.IsOpen(flow), !flow.Reliable() && isResponse:
		return sockets.Send(flow, out.Data)
	}
	if err := a.refuseNewCall(out); err != nil {
		return err
	}
	return a.send(flow, out.Data, func(err error) { s.cfg.Fail(out, a.unreachable(err)) })
}

// addressOf returns the address that a flow leads to, or nil. A gateway may send from any port, but listens on its own.
func (g *gateway) addressOf(flow *model.Flow) *address {
	if g == nil {
		return nil
	}
	at := slices.Index(g.Addresses, closest(g.Addresses, flow))
	if at < 0 {
		return nil
	}
	return g.addresses[at]
}

// OnResponse must see every response that arrives. It reports whether that answers a probe, and so goes no further.
func (s *Set) OnResponse(res *model.Message) (probe bool) {
	if res.Flow.Gateway == "" {
		return false
	}
	g := s.current()[res.Flow.Gateway]
	return g != nil && slices.ContainsFunc(g.addresses, func(a *address) bool { return a.takeAnswer(res) })
}

// Claim takes over an incoming TLS connection if its host and its certificate are a gateway's, and reports whether it did.
func (s *Set) Claim(conn *transport.Conn, stream *tls.Conn) bool {
	flow := &model.Flow{Remote: stream.RemoteAddr().String(), Connection: conn.ID, Tls: true}
	for _, g := range s.current() {
		a := g.addressOf(flow)
		if a == nil || a.verify(stream.ConnectionState()) != nil {
			continue
		}
		conn.Gateway = g.Name
		go s.cfg.Sockets.Serve(g.ctx, conn, stream)
		return true
	}
	return false
}

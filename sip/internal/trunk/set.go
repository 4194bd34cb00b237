// Package trunk keeps a node's mutually authenticated TLS connections to partner systems.
//
// A trunk is the link to one partner. It has a connection to each of the partner's addresses, probes them, and holds each
// message until it is known to have arrived, so that another connection can take it. Start at [Set], then read trunk.go.
package trunk

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"sync"

	"holdfast/internal/model"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/transport"
	"holdfast/sip/internal/wire"
)

// Config is what the trunks need.
type Config struct {
	Name        string         // The node's.
	TLS         netip.AddrPort // The node's own listener. Without one it has no certificate, and so no trunk can connect.
	Advertised  netip.Addr
	Certificate func() *tls.Certificate
	Resolver    *net.Resolver
	// System returns the system, which lists the partners, or nil.
	System func() *model.System
	// Fail is called for a request that Send had accepted, and that the partner has not answered.
	Fail func(request *model.Outbound, why *wire.StatusError)

	Sockets *transport.Transport
	Guard   *guard.Guard
	Metrics *metrics.Edge
	Logger  *slog.Logger
}

// Set holds a trunk for each partner. It is safe for concurrent use.
type Set struct {
	cfg     Config
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	system   *model.System     // The one that was last seen.
	byDomain map[string]*trunk // The map is replaced, never changed.
}

// NewSet returns a Set. It opens its trunks when it is first used.
func NewSet(cfg Config) *Set {
	s := &Set{cfg: cfg}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// Close closes every trunk, and waits for its goroutines.
func (s *Set) Close() {
	s.mu.Lock()
	s.stop() // With the lock held, so that no trunk is opened after this.
	s.mu.Unlock()
	s.workers.Wait()
}

// Refresh opens and closes trunks, so that they match the system's partners.
func (s *Set) Refresh() { s.current() }

// current returns the trunks of the present system. A partner whose entry has changed gets a new trunk,
// so that the connections of a withdrawn authority close. So does one whose trunk has stopped after a panic.
func (s *Set) current() map[string]*trunk {
	s.mu.Lock()
	defer s.mu.Unlock()
	system := s.cfg.System()
	if system == s.system && !s.anyStopped() || s.ctx.Err() != nil {
		return s.byDomain
	}
	kept := map[string]*trunk{}
	for domain, t := range s.byDomain {
		if t.ctx.Err() == nil && t.partner.EqualVT(system.Partner(domain)) {
			kept[domain] = t
		} else {
			t.stop()
			s.cfg.Metrics.PartnersUp.DeleteLabelValues(domain)
		}
	}
	for _, p := range system.GetPartners() {
		if kept[p.Domain] == nil {
			kept[p.Domain] = s.open(p, system.ServiceIdentity)
		}
	}
	s.system, s.byDomain = system, kept
	return kept
}

func (s *Set) anyStopped() bool {
	for _, t := range s.byDomain {
		if t.ctx.Err() != nil {
			return true
		}
	}
	return false
}

// of returns a partner's trunk, or nil.
func (s *Set) of(domain string) *trunk {
	if domain == "" {
		return nil
	}
	return s.current()[domain]
}

// Send sends a message to the partner of its flow, and never blocks.
func (s *Set) Send(out *model.Outbound) error {
	err := transport.ErrNoConnection
	if t := s.of(out.Flow.Partner); t != nil {
		t.run(func() { err = t.send(out) })
	}
	return err
}

// OnResponse must see every response that arrives. It reports whether that answers a trunk's own probe, and so goes no further.
func (s *Set) OnResponse(res *model.Message) (probe bool) {
	if t := s.of(res.Flow.Partner); t != nil {
		t.run(func() { probe = t.onResponse(res) })
	}
	return probe
}

// Claim takes over an incoming connection if its certificate is a partner's, and reports whether it did.
func (s *Set) Claim(conn *transport.Conn, stream *tls.Conn) bool {
	chain := stream.ConnectionState().PeerCertificates
	if len(chain) == 0 {
		return false
	}
	for _, p := range s.cfg.System().GetPartners() {
		t := s.of(p.Domain)
		if t == nil || t.verify(chain) != nil {
			continue
		}
		s.cfg.Sockets.MarkAuthenticated(&model.Flow{Connection: conn.ID})
		c := t.addConnection(conn, false)
		s.workers.Go(func() { t.run(func() { t.serve(c, stream) }) })
		return true
	}
	return false
}

package siprec

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	dialTimeout = 2 * time.Second
	// The pause after a failure doubles between these.
	firstBackOff = 250 * time.Millisecond
	maxBackOff   = 8 * time.Second
)

// recorder is one entry of the provisioning.
type recorder struct {
	*model.Recorder
	client  *Client
	ctx     context.Context
	stop    context.CancelFunc
	stopped chan struct{}
	// connections has one for each address, or nil while that is down.
	connections []atomic.Pointer[connection]
	// failures has why each address is down. It is nil while that is up, and until it has been tried.
	failures []atomic.Pointer[error]

	mu       sync.Mutex
	sessions map[uint64]*session
	running  sync.WaitGroup
	// sockets has one for each stream. All calls share them, since a recorder tells its streams apart by its own ports.
	sockets [streamCount]*net.UDPConn
}

func startRecorder(ctx context.Context, c *Client, settings *model.Recorder) *recorder {
	r := &recorder{
		Recorder: settings, client: c, stopped: make(chan struct{}), sessions: map[uint64]*session{},
		connections: make([]atomic.Pointer[connection], len(settings.Addresses)),
		failures:    make([]atomic.Pointer[error], len(settings.Addresses)),
	}
	r.ctx, r.stop = context.WithCancel(ctx)
	c.up.WithLabelValues(r.Name).Set(0)
	c.sessions.WithLabelValues(r.Name).Set(0)
	c.gaps.WithLabelValues(r.Name).Add(0)
	// The connections outlast the sessions, which send their BYEs on them.
	connected, disconnect := context.WithCancel(context.Background())
	var dialling sync.WaitGroup
	for i := range r.connections {
		dialling.Go(func() { r.keepConnected(connected, i) })
	}
	go func() {
		defer close(r.stopped)
		<-r.ctx.Done()
		r.mu.Lock()
		r.sessions = nil // No more can start.
		r.mu.Unlock()
		r.running.Wait()
		disconnect()
		dialling.Wait()
		for _, socket := range r.sockets {
			if socket != nil {
				socket.Close()
			}
		}
		c.up.DeleteLabelValues(r.Name)
		c.sessions.DeleteLabelValues(r.Name)
	}()
	return r
}

func (r *recorder) keepConnected(ctx context.Context, i int) {
	address, up := r.Addresses[i], r.client.up.WithLabelValues(r.Name)
	logger, isLogged := r.client.Logger.With("recorder", r.Name, "address", address.Text()), false
	for backOff := firstBackOff; ctx.Err() == nil; backOff = min(2*backOff, maxBackOff) {
		c, err := r.dial(ctx, address)
		if err == nil {
			logger.Info("connected to a recorder")
			began := time.Now()
			r.connections[i].Store(c)
			r.failures[i].Store(nil)
			up.Inc()
			err = c.serve(ctx)
			up.Dec()
			r.connections[i].Store(nil)
			if time.Since(began) > maxBackOff {
				backOff = firstBackOff
			}
			isLogged = false
		}
		r.failures[i].Store(&err)
		if !isLogged && ctx.Err() == nil {
			logger.Warn("a recorder cannot be reached", "cause", err)
			isLogged = true
		}
		_ = wake.Sleep(ctx, backOff) // The loop sees whether the context has ended.
	}
}

// warning returns nil unless every address is down, since they stand in for each other.
func (r *recorder) warning() *model.NodeWarning {
	var causes []string
	for i, address := range r.Addresses {
		failure := r.failures[i].Load()
		if failure == nil {
			return nil
		}
		causes = append(causes, fmt.Sprintf("%s: %v", address.Text(), *failure))
	}
	cause := "it cannot reach the recorder " + r.Name + ": " + strings.Join(causes, "; ")
	return &model.NodeWarning{Kind: "recorder", Name: r.Name, Cause: cause}
}

func (r *recorder) dial(ctx context.Context, address *model.GatewayAddress) (*connection, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: r.client.Address.AsSlice()}}
	conn, err := dialer.DialContext(ctx, "tcp", address.HostPort)
	if err != nil {
		return nil, err
	}
	if address.Transport == "TLS" {
		secure := tls.Client(conn, r.tlsConfig(address))
		if err := secure.HandshakeContext(ctx); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
		conn = secure
	}
	local := netip.AddrPortFrom(r.client.host(), conn.LocalAddr().(*net.TCPAddr).AddrPort().Port())
	return newConnection(conn, address, local, r.client.System().GetServiceIdentity()), nil
}

func (r *recorder) tlsConfig(address *model.GatewayAddress) *tls.Config {
	cfg := &tls.Config{ServerName: r.Domain, RootCAs: x509.NewCertPool()}
	cfg.RootCAs.AppendCertsFromPEM(r.Ca)
	if r.Domain == "" {
		cfg.ServerName = address.AddrPort().Addr().String()
	}
	if own := r.client.Certificate(); own != nil {
		cfg.Certificates = []tls.Certificate{*own}
	}
	return cfg
}

func (c *Client) host() netip.Addr {
	if c.Advertised.IsValid() {
		return c.Advertised
	}
	return c.Address
}

// openSockets binds even ports (RFC 3550 11).
func (r *recorder) openSockets() ([streamCount]*net.UDPConn, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := 0; i < streamCount; {
		if r.sockets[i] != nil {
			i++
			continue
		}
		socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: r.client.Address.AsSlice()})
		if err != nil {
			return r.sockets, err
		}
		if portOf(socket)%2 == 0 {
			r.sockets[i] = socket
		} else {
			socket.Close()
		}
	}
	return r.sockets, nil
}

func portOf(socket *net.UDPConn) int { return socket.LocalAddr().(*net.UDPAddr).Port }

// invite tries the addresses in their order, but one that has just failed this call last.
func (r *recorder) invite(describe func() document, failed *model.GatewayAddress) (_ *dialog, err error) {
	sockets, err := r.openSockets()
	if err != nil {
		return nil, err
	}
	var first, last []*connection
	for i, address := range r.Addresses {
		if c := r.connections[i].Load(); c != nil && address == failed {
			last = append(last, c)
		} else if c != nil {
			first = append(first, c)
		}
	}
	err = errors.New("none of its addresses can be reached")
	for _, c := range append(first, last...) {
		d := newDialog(r, c, sockets)
		err = d.invite(r.ctx, describe())
		if err == nil {
			return d, nil
		}
		d.end()
		err = fmt.Errorf("%s: %w", c.address.Text(), err)
	}
	return nil, err
}

func (r *recorder) add(sp speech) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.sessions[sp.burst.Session]
	if s == nil && r.sessions == nil {
		return
	}
	if s == nil {
		s = newSession(r, sp.burst)
		r.sessions[s.id] = s
		defer r.running.Go(s.run) // Only once it has something to say.
	}
	s.add(sp)
}

func (r *recorder) endCall(id uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.sessions[id]; s != nil {
		s.endCall()
	}
}

// retire reports whether a session is over. If so, later voice of its call starts another.
func (r *recorder) retire(s *session) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	isOver := s.isOver()
	if isOver && r.sessions[s.id] == s {
		delete(r.sessions, s.id)
	}
	return isOver
}

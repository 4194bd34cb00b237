// Package link keeps one mutually authenticated TLS connection to each other
// node, carries messages and calls over it, and says which nodes are alive.
//
// mesh.go is the API. peer.go keeps a session to one node, with accept.go, handshake.go and keys.go.
// session.go queues and carries the frames of frame.go, with rpc.go and compress.go. failure_detector.go judges
// a silence, by the round trip that heartbeat.go measures. detour.go and splice.go go around a broken path.
package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/platform/pause"
)

// Limits, in bytes.
const (
	// MaxMessage bounds a message. Messages keep their order, so none is cut into parts.
	MaxMessage = 1 << 20
	// MaxBody bounds a request or a reply.
	MaxBody = 128 << 20
	// MaxMeta bounds Config.Meta.
	MaxMeta = 16 << 10
	// maxBacklog is how much may wait for one peer before Send drops.
	maxBacklog = 8 << 20
)

// ErrDown says that there is no connection to the peer, or that it broke before the reply.
var ErrDown = errors.New("the link is down")

// serviceCanForward is the link's own, and never reaches a Handler.
const serviceCanForward = 255

// Route tells the receiver what a message or request is for.
type Route struct {
	Service uint8
	Group   uint16
}

// Identity is what a node says about itself when a connection opens.
type Identity struct {
	Name        string `json:"name"`
	Incarnation uint64 `json:"incarnation"`
	Meta        []byte `json:"meta"`
	Address     string `json:"address"` // Where it can be dialled.
	Zone        string `json:"zone"`
	Disk        string `json:"disk"`
	Versions
}

// Versions is the range of a cluster's versions that a node speaks.
type Versions struct {
	MinVersion int `json:"min_version"`
	MaxVersion int `json:"max_version"`
}

// Membership is the nodes of a cluster, as one of them knows it.
type Membership struct {
	Cluster  string            // Tells apart clusters that share a secret. "" until it is known.
	Revision uint64            // Grows with each change.
	Peers    map[string]string // Addresses by name, without this node.
	// ClusterVersion is the version that every peer must speak. The link to one that does not is closed.
	ClusterVersion int
}

// Config describes one end of every link.
type Config struct {
	Self   Identity
	Listen string
	// Secrets are tried in order. Two nodes need only have one in common.
	Secrets [][]byte
	// Settings must be equal at both ends. Their keys appear in log messages.
	Settings map[string]string
	// MaxHandshakes bounds the incoming connections that are not yet authenticated. Zero means 256.
	MaxHandshakes int
	// MaxSplices bounds the sessions that this node forwards between others. Each takes two descriptors. Zero means 32.
	MaxSplices int
	// FailureTimeout is the least silence after which a peer is down. Zero means DefaultFailureTimeout.
	FailureTimeout time.Duration
	Pause          *pause.Detector
	Logger         *slog.Logger
}

// Handler receives what happens on the links. For one peer, calls of Up, Down
// and Receive never overlap, and none of them may block.
type Handler interface {
	// Up announces each new connection. What was sent on the one before may be lost.
	Up(peer Identity)
	// Down says that the peer has crashed, or has been silent for too long.
	Down(name string, cause error)
	// Receive takes ownership of a message.
	Receive(from string, route Route, message []byte)
	// Serve answers a request in its own goroutine. The context ends when the caller is gone.
	Serve(ctx context.Context, from string, route Route, request []byte) ([]byte, error)
	// AnswerJoin answers a node that has the secret, but need not be a member.
	AnswerJoin(ctx context.Context, speaks Versions, request []byte) ([]byte, error)
	// Removed says that a peer with a later Membership no longer has this node in it.
	Removed(by string)
}

// Mesh is one node's links to all the others.
type Mesh struct {
	cfg        Config
	keys       keyring
	listener   net.Listener
	dialer     net.Dialer
	peerSet    atomic.Pointer[peerSet]
	refusalLog rateLimitedLog
	handshakes handshakes
	splices    chan struct{} // Holds a token for each.

	mu      sync.Mutex // Orders Start, SetMembers and Close.
	handler Handler
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// peerSet is a Membership, with its connections. It is immutable.
type peerSet struct {
	Membership
	peers map[string]*peer
}

func (m *Mesh) peers() map[string]*peer { return m.peerSet.Load().peers }

// atVersion2 reports whether the cluster's version allows what that one added: timed heartbeats, compression and detours.
func (m *Mesh) atVersion2() bool { return m.peerSet.Load().ClusterVersion >= 2 }

// Listen binds the link's address. Nothing is accepted or dialled before Start.
func Listen(cfg Config) (*Mesh, error) {
	if len(cfg.Self.Meta) > MaxMeta {
		return nil, fmt.Errorf("a node's description has %d bytes; the limit is %d", len(cfg.Self.Meta), MaxMeta)
	}
	keys, err := deriveKeys(cfg.Secrets)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", cfg.Listen)
	if err != nil {
		return nil, err
	}
	m := &Mesh{cfg: cfg, keys: keys, listener: listener}
	m.handshakes.limit = cmp.Or(cfg.MaxHandshakes, defaultMaxHandshakes)
	m.splices = make(chan struct{}, cmp.Or(cfg.MaxSplices, defaultMaxSplices))
	m.cfg.FailureTimeout = cmp.Or(cfg.FailureTimeout, DefaultFailureTimeout)
	m.peerSet.Store(&peerSet{})
	m.cfg.Self.Address = cmp.Or(cfg.Self.Address, m.Address())
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.dialer.Timeout = dialTimeout
	if ip := listener.Addr().(*net.TCPAddr).IP; !ip.IsUnspecified() {
		m.dialer.LocalAddr = &net.TCPAddr{IP: ip}
	}
	return m, nil
}

// Address returns the address that is bound.
func (m *Mesh) Address() string { return m.listener.Addr().String() }

// Start connects to the peers, and keeps doing so until Close.
func (m *Mesh) Start(h Handler) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.handler = h
	m.running.Go(m.accept)
	m.running.Go(m.watch)
	for _, p := range m.peers() {
		p.start()
	}
}

// SetMembers links to new peers, and drops those that are gone, with no call of Down.
// It never waits for the Handler.
func (m *Mesh) SetMembers(members Membership) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old, next, added := m.peers(), map[string]*peer{}, []*peer{}
	for name, address := range members.Peers {
		next[name] = old[name]
		if next[name] == nil {
			next[name] = newPeer(m, name)
			added = append(added, next[name])
		}
		next[name].address.Store(&address)
	}
	m.peerSet.Store(&peerSet{members, next})
	for name, p := range old {
		if next[name] == nil {
			p.remove()
		}
	}
	if m.handler != nil && m.ctx.Err() == nil {
		for _, p := range added {
			p.start()
		}
	}
}

// Close breaks every link, and waits for the handler's calls to return.
func (m *Mesh) Close() error {
	err := m.listener.Close() // First, so that the peers' redials are refused.
	m.mu.Lock()
	m.cancel()
	m.mu.Unlock()
	m.running.Wait()
	return err
}

// Send queues a copy of a message. It reports false if the message is too
// large, the peer is down, or too much is waiting for it.
func (m *Mesh) Send(to string, route Route, message []byte) bool {
	p := m.peers()[to]
	return p != nil && len(message) <= MaxMessage && p.current.Load().send(route, message)
}

// SendUrgent sends a small message whatever the backlog, and ahead of what Send has
// queued. Urgent messages keep their order. The peer misses one only if its connection breaks.
func (m *Mesh) SendUrgent(to string, route Route, message []byte) {
	if p := m.peers()[to]; p != nil {
		p.current.Load().sendUrgent(route, message)
	}
}

// Broadcast is SendUrgent to every connected peer.
func (m *Mesh) Broadcast(route Route, message []byte) {
	for _, p := range m.peers() {
		p.current.Load().sendUrgent(route, message)
	}
}

// Call sends a request and waits for the reply. An error of the peer's handler arrives as its text.
func (m *Mesh) Call(ctx context.Context, to string, route Route, request []byte) ([]byte, error) {
	p := m.peers()[to]
	if p == nil {
		return nil, unknown(to)
	}
	return p.current.Load().call(ctx, route, request)
}

// Await returns when there is a connection to the peer.
func (m *Mesh) Await(ctx context.Context, name string) error {
	p := m.peers()[name]
	if p == nil {
		return unknown(name)
	}
	for s := p.current.Load(); !s.isOpen(); s = p.current.Load() {
		select {
		case <-s.replaced:
		case <-ctx.Done():
			return ctx.Err()
		case <-p.ctx.Done():
			return net.ErrClosed
		}
	}
	return nil
}

func unknown(name string) error { return fmt.Errorf("no peer is named %q", name) }

func (m *Mesh) watch() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-m.ctx.Done():
			return
		case <-ticker.C:
			for _, p := range m.peers() {
				p.tick()
			}
		}
	}
}

// Package position is the console's radio. Each browser that signs in gets a *position*: an ordinary MCPTT client that runs
// in the node, and has only its user's rights. The page works it over a WebSocket, and its voice goes by WebRTC.
//
//   - gateway.go takes browsers in, and protocol.go has what they say and are told.
//   - position.go is the life of one, and sign_in.go its start.
//   - lines.go keeps its calls, monitor.go and regroups.go keep it in those of its groups, and talk.go asks for the floor.
//   - incident.go and short_data.go have its other requests.
//   - peer.go is the WebRTC side, and playout.go makes one stream of a line's talkers.
//
// Voice is never decoded here. The browser's codec is that of the position's legs, and the core transcodes as for any radio.
package position

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"

	"github.com/coder/websocket"
	"github.com/pion/ice/v4"
	"github.com/pion/webrtc/v4"
	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/codec/payload"
	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
	"holdfast/internal/platform/dscp"
)

const (
	maxPositions = 512
	// maxSigningIn bounds the sockets on which nobody has signed in. The oldest makes way, so idle ones lock nobody out.
	maxSigningIn = 64
)

var errMadeWay = errors.New("too many browsers are signing in at once")

// Directory is what a radio would learn from its configuration. It decides nothing: the core checks each request itself.
type Directory interface {
	agency.Directory
	Role(user string) *model.Role
	Regroups() []*model.Group
	RegroupOf(group string) *model.Group
	Alias(id string) *alias.Alias
	Memberships(user string) []string
	Affiliation(user string) *model.Affiliation
}

// Node is the node that a gateway runs in.
type Node interface {
	// ConnectSIP opens a connection to the edge, which takes it for one from the browser's address.
	ConnectSIP(browser netip.AddrPort) (net.Conn, error)
	// BoundAddress turns an address that the cluster advertises into the one at which other nodes reach it.
	BoundAddress(advertised netip.Addr) netip.Addr
	// WhyNotTranscoded returns "" for a codec that the node can convert.
	WhyNotTranscoded(payload.Codec) string
	// CallOf returns the session identity of a group's call, or "" if it has none.
	CallOf(ctx context.Context, group string) (string, error)
	// URLs returns where browsers reach the nodes, those that are alive first.
	URLs() []string
	// IsIsolated reports whether the node serves its clients without a quorum.
	IsIsolated() bool
}

// Config describes a gateway.
type Config struct {
	Name string // The node's.
	// Address is the UDP port of all browsers' voice. Advertised, if it is valid, is a second way to it.
	Address    netip.AddrPort
	Advertised netip.Addr
	SIP        netip.AddrPort // The node's. The sockets of calls are bound to its host.
	DSCP       uint8
	// MaxLines bounds the lines of all positions together. Each can take two file descriptors.
	MaxLines  int
	Directory Directory
	Node      Node
	Logger    *slog.Logger
	Metrics   prometheus.Registerer
}

// Gateway serves a node's positions.
type Gateway struct {
	cfg      Config
	mux      ice.UDPMux
	settings webrtc.SettingEngine
	ctx      context.Context
	stop     context.CancelFunc
	// Each holds a token for everything of its kind that is open.
	positions, lines chan struct{}

	mu        sync.Mutex
	signingIn []*position // Oldest first.
}

// Open binds the UDP port.
func Open(cfg Config) (*Gateway, error) {
	listener := net.ListenConfig{Control: dscp.Control(cfg.Address.Addr(), cfg.DSCP)}
	socket, err := listener.ListenPacket(context.Background(), "udp", cfg.Address.String())
	if err != nil {
		return nil, fmt.Errorf("the console's voice (--webrtc-port): %w", err)
	}
	g := &Gateway{cfg: cfg, positions: make(chan struct{}, maxPositions), lines: make(chan struct{}, cfg.MaxLines)}
	g.ctx, g.stop = context.WithCancel(context.Background())
	if err := g.configureICE(socket); err != nil {
		g.Close()
		return nil, err
	}
	gauge := func(name, help string, tokens chan struct{}) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(len(tokens)) })
	}
	cfg.Metrics.MustRegister(
		gauge("holdfast_console_positions", "Browsers that are signed in as a user.", g.positions),
		gauge("holdfast_console_lines", "Groups and calls that those browsers follow.", g.lines))
	return g, nil
}

// Close drops every position without ending its calls, which its page then takes to another node.
func (g *Gateway) Close() {
	g.stop()
	g.mux.Close()
}

// ServeHTTP serves one browser's WebSocket for as long as that lasts.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The page of one node must be able to turn to another. No cookie is read, so a foreign page gains nothing by that.
	socket, err := websocket.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true})
	if err != nil {
		return // It has answered.
	}
	socket.SetReadLimit(maxRequest)
	browser, _ := netip.ParseAddrPort(r.RemoteAddr) // The server listens on TCP.
	newPosition(g, socket, netip.AddrPortFrom(browser.Addr().Unmap(), browser.Port())).run()
}

// beginSignIn returns what to call when the position has signed in, or has failed to.
func (g *Gateway) beginSignIn(p *position) (end func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.signingIn) == maxSigningIn {
		g.signingIn[0].end(errMadeWay)
		g.signingIn = g.signingIn[1:]
	}
	g.signingIn = append(g.signingIn, p)
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.signingIn = slices.DeleteFunc(g.signingIn, func(other *position) bool { return other == p })
	}
}

// take reports whether there was room for another token.
func take(tokens chan struct{}) bool {
	select {
	case tokens <- struct{}{}:
		return true
	default:
		return false
	}
}

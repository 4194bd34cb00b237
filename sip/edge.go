package sip

import (
	"context"
	"crypto/tls"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/auth/token"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/sip/internal/dialog"
	"holdfast/sip/internal/digest"
	"holdfast/sip/internal/gateway"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/transport"
	"holdfast/sip/internal/trunk"
	"holdfast/sip/internal/wire"
)

// Edge is one node's SIP sockets, and all that is decided before a message reaches its shard.
// It is safe for concurrent use.
type Edge struct {
	cfg     EdgeConfig
	metrics *metrics.Edge
	guard   *guard.Guard
	tap     atomic.Pointer[tap]

	sockets  *transport.Transport
	trunks   *trunk.Set
	gateways *gateway.Set
	network  network // Those three, unless a test has put itself in their place.

	digests      *digest.Authenticator
	tokens       token.Checker
	cores        coreList
	gatewayHosts gateway.Hosts

	sources   *limit.Sources
	users     *limit.Users
	socketLag limit.SocketLag
	assured   assuredWork

	notedOverload limit.Bucket

	forwarder  *forwarder
	interShard chan []byte
	locations  locationWriter
	registered registeredConnections
	received   atomic.Uint64 // Messages from the sockets.
	writes     chan struct{} // Holds a token for each directory write under way.

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Listen binds the sockets and starts to serve.
func Listen(cfg EdgeConfig) (*Edge, error) {
	e := newEdge(cfg)
	if err := e.sockets.Listen(); err != nil {
		e.stop()
		return nil, err
	}
	e.workers.Go(e.storeLocations)
	for range closedWriters {
		e.workers.Go(e.storeClosed)
	}
	e.workers.Go(func() { e.keepFlowsOpen(keepAliveInterval) })
	e.workers.Go(e.serveInterShard)
	e.workers.Go(e.runTimers)
	return e, nil
}

func newEdge(cfg EdgeConfig) *Edge {
	e := &Edge{
		cfg:        cfg,
		metrics:    metrics.New(cfg.Metrics),
		digests:    digest.New(cfg.Secret),
		sources:    limit.NewSources(),
		users:      limit.NewUsers(),
		interShard: make(chan []byte, maxInterShard),
		writes:     make(chan struct{}, maxWrites),
	}
	e.ctx, e.stop = context.WithCancel(context.Background())
	e.guard = guard.New(cfg.Logger, e.metrics.Dropped.WithLabelValues("panic"))
	e.locations.latest, e.locations.wake = map[string]*model.Location{}, wake.NewSignal()
	e.registered.identities, e.registered.wake = map[uint64][]string{}, wake.NewSignal()
	e.locations.seen.Life = dialog.TransactionTimeout * time.Millisecond

	// Each run of the node numbers its forwarded messages and its connections beyond all that an earlier run can have used.
	firstID := cfg.Incarnation << 20
	e.forwarder = newForwarder(cfg.Shards, firstID, e.guard, e.refuse, e.metrics)
	if cfg.Route != nil {
		e.forwarder.route, e.forwarder.trying = cfg.Route, e.sendTrying
	}
	e.sockets = transport.New(transport.Config{
		Name: cfg.Name, Incarnation: cfg.Incarnation, FirstID: firstID,
		Address: cfg.Address, TLS: cfg.TLS, Certificate: cfg.Certificate, DSCP: cfg.DSCP, Resolver: cfg.Resolver,
		MaxInbound: cfg.MaxConnections, MaxOutbound: cfg.MaxOutboundConnections, IsCore: e.isCore,
		IsExempt: func(host netip.Addr) bool { return e.isExempt(host) || e.isGateway(host) },
		ClaimTLS: func(conn *transport.Conn, stream *tls.Conn) bool {
			return e.gateways.Claim(conn, stream) || e.trunks.Claim(conn, stream)
		},
		Sources: e.sources, SocketLag: &e.socketLag, Guard: e.guard, Metrics: e.metrics, Logger: cfg.Logger,
	}, transportHandler{e})
	e.trunks = trunk.NewSet(trunk.Config{
		Name: cfg.Name, TLS: cfg.TLS, Advertised: cfg.Advertised, Certificate: cfg.Certificate, Resolver: cfg.Resolver,
		System: cfg.Directory.System, Fail: e.failLocally,
		Sockets: e.sockets, Guard: e.guard, Metrics: e.metrics, Logger: cfg.Logger,
	})
	e.gateways = gateway.NewSet(gateway.Config{
		Name: cfg.Name, Address: cfg.Address, TLS: cfg.TLS, Advertised: cfg.Advertised, Certificate: cfg.Certificate,
		System: cfg.Directory.System, Fail: e.onSendError,
		Sockets: e.sockets, Guard: e.guard, Metrics: e.metrics, Logger: cfg.Logger,
	})
	e.network = socketsAndTrunks{e.sockets, e.trunks, e.gateways}
	return e
}

func (e *Edge) runTimers() {
	ticker := time.NewTicker(resendInterval)
	defer ticker.Stop()
	for {
		select {
		case <-e.ctx.Done():
			return
		case now := <-ticker.C:
			e.guard.Run("forwarding messages again", func() { e.forwarder.tick(now) })
			e.guard.Run("following the partners", e.trunks.Refresh)
			e.guard.Run("following the gateways", e.gateways.Refresh)
			e.guard.Run("closing idle connections", func() { e.sockets.CloseIdle(now) })
		}
	}
}

// LeadersChanged forwards the waiting messages to their shards' new leaders.
func (e *Edge) LeadersChanged() { e.forwarder.resend(time.Now()) }

// AddFloating starts to serve on a floating SIP address, with the same ports. The host must have the address by now.
func (e *Edge) AddFloating(address netip.Addr) error { return e.sockets.AddFloating(address) }

// RemoveFloating stops serving on a floating SIP address, and closes the connections that were made to it.
func (e *Edge) RemoveFloating(address netip.Addr) { e.sockets.RemoveFloating(address.String()) }

// StepBack makes the clients turn to other nodes, or ends that. It closes their connections once, and from then on
// answers no keep-alive, and OPTIONS with 503. What becomes of other requests is for the route and the directory to say.
func (e *Edge) StepBack(back bool) { e.sockets.StepBack(back) }

// Traffic returns two counts that only grow: the datagrams read at the node's own address, and the SIP messages from any socket.
func (e *Edge) Traffic() (datagrams, messages uint64) {
	return e.sockets.Datagrams(), e.received.Load()
}

// atVersion2 reports whether the cluster may store and forward what the first release does not know.
func (e *Edge) atVersion2() bool { return e.cfg.Version != nil && e.cfg.Version() >= 2 }

// forward sends a message to the shard that holds a slot. The shard may store its SDP, so that has only what the cluster's version allows.
func (e *Edge) forward(msg *model.Message, slot uint32) {
	if media := msg.Body.GetMedia(); media != nil && !e.atVersion2() {
		media.OtherAudio = nil
	}
	if info := msg.Body.GetInfo(); info != nil && (!msg.Flow.Trunk() || !e.atVersion2()) {
		info.Organization = "" // Only a user's own server may say whom it works for.
	}
	if msg.Flow.GetGateway() != "" {
		keepOnlyTelephony(msg)
	}
	e.forwarder.forward(msg, slot)
}

// Close closes the sockets, and waits for the edge's goroutines.
func (e *Edge) Close() {
	e.stop()
	e.gateways.Close()
	e.sockets.Close()
	e.trunks.Close()
	e.workers.Wait()
}

// transportHandler is the edge as the transport calls it. It keeps these methods out of the Edge's own.
type transportHandler struct{ edge *Edge }

func (h transportHandler) Receive(data []byte, flow *model.Flow) {
	h.edge.received.Add(1)
	h.edge.receive(data, flow)
}

func (h transportHandler) Closed(flow *model.Flow) { h.edge.registered.closed(flow) }

func (h transportHandler) SendFailed(out *model.Outbound, err error) { h.edge.onSendError(out, err) }

func (h transportHandler) Reject(data []byte, flow *model.Flow, why *wire.StatusError) {
	if r, _ := wire.Parse(data, flow); r != nil && wire.IsAnswerable(r.Message) {
		h.edge.refuse(r.Message, why)
	}
}

// network is where the edge sends.
type network interface {
	send(flow *model.Flow, data []byte) error
	// markAuthenticated frees a flow's connection from the limits on those on which nobody has authenticated.
	markAuthenticated(flow *model.Flow)
}

type socketsAndTrunks struct {
	sockets  *transport.Transport
	trunks   *trunk.Set
	gateways *gateway.Set
}

func (n socketsAndTrunks) send(flow *model.Flow, data []byte) error {
	if flow.Partner != "" {
		return n.trunks.Send(&model.Outbound{Flow: flow, Data: data})
	}
	if flow.Gateway != "" {
		return n.gateways.Send(&model.Outbound{Flow: flow, Data: data})
	}
	return n.sockets.Send(flow, data)
}

func (n socketsAndTrunks) markAuthenticated(flow *model.Flow) { n.sockets.MarkAuthenticated(flow) }

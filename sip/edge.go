package sip

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/auth/token"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/sip/internal/dialog"
	"holdfast/sip/internal/guard"
	"holdfast/sip/internal/wire"
)

// Directory is what the edge reads and writes of the directory. It must be safe for concurrent use.
// A look-up that finds nothing returns nil. now is Unix time, in milliseconds. A write returns
// after its commit, and may run its function again if another node wrote first.
type Directory interface {
	// System is nil until the directory is provisioned.
	System() *model.System
	User(id string) *model.User
	// UserByIdentity returns the user who is provisioned with a public identity.
	UserByIdentity(identity string) *model.User
	Role(user string) *model.Role
	Group(id string) *model.Group
	// Partner returns the partner system that an identity belongs to, or nil.
	Partner(id string) *model.Partner
	// BindingsAt returns the valid bindings whose flows are at one node.
	BindingsAt(edge string, now int64) []*model.Binding
	Registration(user string) *model.Registration
	// Holder returns the user who is logged in on a public identity, or else its Owner.
	Holder(identity string, now int64) string
	// Owner returns the user who is provisioned with a public identity, or else a key that is no user's ID.
	Owner(identity string) string
	// EditBindings changes the bindings of a public identity and gives them to holder, or for "" leaves
	// them where they are. It returns who has them.
	EditBindings(ctx context.Context, identity, holder string, now int64, edit func([]*model.Binding) []*model.Binding) (string, error)
	EditAffiliation(ctx context.Context, user string, edit func(*model.Affiliation)) error
	Activation(user string) *model.Activation
	// Activate gives a user the functional aliases that wish lists, as far as it may hold them. nil changes none.
	Activate(ctx context.Context, user string, now int64, wish func(*model.Publication) *model.Presence) error
	// PutLocations stores locations, by user.
	PutLocations(ctx context.Context, locations map[string]*model.Location) error
}

// Shards is how the edge reaches the leaders.
type Shards interface {
	// Count returns the number of shards.
	Count() uint32
	// Slot returns the slot of a group's or user's ID.
	Slot(key string) uint32
	// ShardOf returns the shard that holds a slot.
	ShardOf(slot uint32) uint32
	// Leader returns "" while the shard has none. Without a quorum, none is to be expected.
	Leader(shard uint32) (node string, term uint64, quorum bool)
	// Offer does not block, and may lose the offer.
	Offer(node string, offer *model.ForwardedMessage)
}

// EdgeConfig is what an Edge needs.
type EdgeConfig struct {
	Name        string         // The node's.
	Incarnation uint64         // Higher in each run of the node.
	Address     netip.AddrPort // For UDP and TCP.
	// TLS is where to listen, given a Certificate, which is asked for at each handshake.
	TLS         netip.AddrPort
	Certificate func() *tls.Certificate
	// Advertised is the address that peers are told, if it is not the one that is bound.
	Advertised netip.Addr
	DSCP       uint8          // Marks all that is sent.
	Resolver   *net.Resolver  // For the names of partners and cores; nil is the system's.
	Secret     []byte         // The same on every node, so that a nonce is good on all.
	Exempt     []netip.Prefix // Sources that no rate limit applies to.
	// MaxConnections bounds the TCP and TLS connections that peers open, and MaxOutboundConnections
	// those that the edge opens. For 0, they are 20,000 and 5,120.
	MaxConnections, MaxOutboundConnections int

	Directory Directory
	Shards    Shards
	Logger    *slog.Logger
	Metrics   prometheus.Registerer
}

// Edge is one node's SIP sockets, and all that is decided before a message reaches its shard.
// It is safe for concurrent use.
type Edge struct {
	cfg       EdgeConfig
	metrics   *metrics
	guard     *guard.Guard
	transport sender
	digests   *digests
	courier   *courier
	cores     coreList
	locations locationWriter
	trunks    trunks
	tokens    token.Checker
	limits    *limits
	load      load
	inner     chan []byte
	tap       atomic.Pointer[tap]

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	writes  chan struct{} // Holds a token for each directory write under way.
}

type sender interface {
	send(flow *model.Flow, data []byte) error
	// trust frees a flow's connection from the limits on those that nobody has answered for.
	trust(flow *model.Flow)
	close()
}

// Listen binds the sockets and starts to serve.
func Listen(cfg EdgeConfig) (*Edge, error) {
	e := newEdge(cfg)
	sockets := &transport{edge: e, table: newConnectionTable(cfg.MaxConnections, cfg.MaxOutboundConnections), detours: newDetours()}
	e.transport, e.trunks.sockets = sockets, sockets
	if err := sockets.listen(); err != nil {
		e.stop()
		sockets.closeListeners()
		return nil, errors.Join(err, sockets.closeUDP())
	}
	if sockets.secure != nil {
		e.workers.Go(sockets.acceptTLS)
	}
	e.workers.Go(e.storeLocations)
	e.workers.Go(func() { e.keepFlowsOpen(keepAliveInterval) })
	e.workers.Go(e.serveInner)
	e.workers.Go(func() {
		ticker := time.NewTicker(offerInterval)
		defer ticker.Stop()
		for {
			select {
			case <-e.ctx.Done():
				return
			case now := <-ticker.C:
				e.guard.Run("forwarding messages again", func() { e.courier.tick(now) })
				e.guard.Run("following the partners", func() { e.trunks.current() })
				e.guard.Run("closing idle connections", func() { sockets.sweep(now) })
			}
		}
	})
	return e, nil
}

func newEdge(cfg EdgeConfig) *Edge {
	e := &Edge{cfg: cfg, metrics: newMetrics(cfg.Metrics), digests: newDigests(cfg.Secret), writes: make(chan struct{}, maxWrites)}
	e.guard = guard.New(cfg.Logger, e.metrics.dropped.WithLabelValues("panic"))
	e.limits = newLimits()
	e.locations.latest, e.locations.wake = map[string]*model.Location{}, wake.NewSignal()
	e.inner = make(chan []byte, maxInner)
	e.locations.seen.life = dialog.TransactionTimeout * time.Millisecond
	e.ctx, e.stop = context.WithCancel(context.Background())
	e.courier = newCourier(cfg.Shards, firstNumber(cfg.Incarnation), e.guard, e.refuse, e.metrics.setUp)
	return e
}

// firstNumber starts a run's tickets and connections beyond all that an earlier run of the node can have used.
func firstNumber(incarnation uint64) uint64 { return incarnation << 20 }

// Close closes the sockets, and waits for the edge's goroutines.
func (e *Edge) Close() {
	e.stop()
	e.transport.close()
	e.workers.Wait()
}

// Deliver sends the messages that a leader has committed, and stops offering those that it has dealt with.
func (e *Edge) Deliver(d *model.Delivery) {
	for _, out := range d.Messages {
		e.guard.Run("sending a message", func() {
			e.transport.trust(out.Flow)
			e.settleSend(out, e.trySend(out.Flow, out.Data))
		})
	}
	e.guard.Run("settling messages", func() { e.courier.settle(d) })
}

// settleSend acts on the outcome of sending a shard's message.
func (e *Edge) settleSend(out *model.Outbound, err error) {
	switch {
	case errors.Is(err, errNoConnection):
		e.bounce(out, &wire.StatusError{Status: 480})
	case errors.Is(err, errTrunkFull):
		e.bounce(out, wire.Unavailable(err.Error()))
	}
}

// bounce fails a request of ours that cannot be sent, so that nobody waits for its timeout (RFC 3261 8.1.3.1).
func (e *Edge) bounce(out *model.Outbound, why *wire.StatusError) {
	if r, fault := wire.Parse(out.Data, out.Flow); fault == nil && wire.IsAnswerable(r.Message) {
		e.receive(e.explain(r.Message, why), out.Flow.CloneVT())
	}
}

// LeadersChanged offers the waiting messages to their shards' new leaders.
func (e *Edge) LeadersChanged() { e.courier.reoffer(time.Now()) }

// received is a message at the edge, with what the edge has found out about it.
type received struct {
	wire.Parsed
	identity string // The public identity that it has proved.
	password uint64 // The stamp of the password that proved it, or 0.
	weighed  bool   // Overload control has let it in.
}

// receive handles one whole message. A panic loses only that message.
func (e *Edge) receive(data []byte, flow *model.Flow) {
	e.guard.Run("handling a message", func() { e.handle(data, flow) })
}

func (e *Edge) handle(data []byte, flow *model.Flow) {
	e.show(flow, data, false)
	if wire.AcknowledgesRefusal(data) {
		e.metrics.request(wire.ACK)
		return
	}
	system := e.cfg.Directory.System()
	flow.Core = flow.Partner == "" && e.cores.trusts(system, flow.Host())
	r := &received{}
	fault := r.Parse(data, flow)
	if fault != nil {
		e.countMalformed(flow)
	}
	switch {
	case r.Message == nil, fault != nil && !wire.IsAnswerable(r.Message):
		e.metrics.dropped.WithLabelValues("malformed").Inc()
		e.cfg.Logger.Debug("dropped a malformed SIP message", "from", flow.Remote, "cause", fault.Cause)
		return
	case r.Status != 0:
		e.metrics.responses.Inc()
		e.passResponse(r)
		return
	}
	e.metrics.request(r.Method)
	switch {
	case fault != nil:
	case system == nil:
		fault = wire.Unavailable("this node has not loaded the directory yet")
	default:
		fault = e.admit(r, system)
		if fault != nil && fault.Status == 400 {
			e.countMalformed(flow)
		}
	}
	if fault != nil {
		e.refuse(r.Message, fault)
	}
}

func (e *Edge) passResponse(r *received) {
	if t := e.trunks.of(r.Flow.Partner); t != nil {
		probe := false
		t.run(func() { probe = t.answered(r) })
		if probe {
			return
		}
	}
	if r.Leg == 0 {
		e.metrics.dropped.WithLabelValues("stray").Inc()
		return
	}
	if err := r.ReadResponse(); err != nil {
		e.metrics.dropped.WithLabelValues("malformed_body").Inc()
		e.countMalformed(r.Flow)
	}
	e.vouch(r)
	e.courier.carry(r.Message, model.SlotOf(r.Leg))
}

func (e *Edge) send(flow *model.Flow, data []byte) {
	_ = e.trySend(flow, data) // It is counted, and the peer will ask again.
}

func (e *Edge) trySend(flow *model.Flow, data []byte) error {
	if flow.Inner {
		e.sendInner(data)
		return nil
	}
	e.show(flow, data, true) // First, or the answer could be shown before it.
	if err := e.transport.send(flow, data); err != nil {
		e.metrics.dropped.WithLabelValues("unsendable").Inc()
		e.cfg.Logger.Debug("cannot send a SIP message", "to", flow.Remote, "error", err)
		return err
	}
	e.metrics.sent.Inc()
	return nil
}

const (
	maxWrites    = 4096
	writeTimeout = 3 * time.Second
)

// write runs a request's directory write, and its answer, off the event loop. then, if not nil, follows a 200.
func (e *Edge) write(req *model.Message, commit func(context.Context) (wire.HeaderBuf, *wire.StatusError, error), then func()) *wire.StatusError {
	select {
	case e.writes <- struct{}{}:
	default:
		return wire.Unavailable("too many directory writes are waiting")
	}
	e.workers.Go(func() {
		defer func() { <-e.writes }()
		granted := false
		if !e.guard.Run("writing to the directory", func() { granted = e.commitAndAnswer(req, commit) }) {
			e.guard.Run("refusing a request", func() { e.refuse(req, serverFailed) })
		}
		if granted && then != nil {
			e.guard.Run("following up a request", then)
		}
	})
	return nil
}

func (e *Edge) commitAndAnswer(req *model.Message, commit func(context.Context) (wire.HeaderBuf, *wire.StatusError, error)) (granted bool) {
	ctx, stop := context.WithTimeout(e.ctx, writeTimeout)
	defer stop()
	headers, fault, err := commit(ctx)
	if err != nil {
		fault = wire.Unavailable("the directory has no quorum")
	}
	if fault != nil {
		e.refuse(req, fault)
		return false
	}
	e.grant(req, headers)
	return true
}

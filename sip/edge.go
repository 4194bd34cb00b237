package sip

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/model"
	"holdfast/internal/token"
)

// retryAfter goes with a 503, in seconds.
const retryAfter = "2"

// Directory is what the edge reads and writes of the directory.
type Directory interface {
	// System is nil until the directory is provisioned.
	System() *model.System
	User(id string) *model.User
	UserByIdentity(identity string) *model.User
	Role(user string) *model.Role
	Group(id string) *model.Group
	// Partner returns the partner system that an identity belongs to, or nil.
	Partner(id string) *model.Partner
	BindingsAt(edge string, now int64) []*model.Binding
	Registration(user string) *model.Registration
	// Holder names the user who is logged in on a public identity, or else is Owner, which may be no user's ID.
	Holder(identity string, now int64) string
	Owner(identity string) string
	EditBindings(ctx context.Context, identity, holder string, now int64, edit func([]*model.Binding) []*model.Binding) (string, error)
	EditAffiliation(ctx context.Context, user string, edit func(*model.Affiliation)) error
	Activation(user string) *model.Activation
	Activate(ctx context.Context, user string, now int64, wish func(*model.Publication) *model.Presence) error
	PutLocations(ctx context.Context, locations map[string]*model.Location) error
}

// Shards is how the edge reaches the leaders.
type Shards interface {
	Count() uint32
	Slot(key string) uint32
	ShardOf(slot uint32) uint32
	// Leader returns "" while the shard has none. Without a quorum, none is to be expected.
	Leader(shard uint32) (node string, term uint64, quorum bool)
	// Offer does not block, and may lose the offer.
	Offer(node string, offer *model.Offer)
}

// EdgeConfig is what an Edge needs.
type EdgeConfig struct {
	Name        string
	Incarnation uint64
	Address     netip.AddrPort // For UDP and TCP.
	// TLS is where to listen, given a Certificate, which is asked for at each handshake.
	TLS         netip.AddrPort
	Certificate func() *tls.Certificate
	// Advertised is the address that peers are told, if it is not the one that is bound.
	Advertised netip.Addr
	DSCP       uint8
	Resolver   *net.Resolver  // For partners' names; nil is the system's.
	Secret     []byte         // The same on every node, so that a nonce is good on all.
	Exempt     []netip.Prefix // Sources that no rate limit applies to.
	Directory  Directory
	Shards     Shards
	Logger     *slog.Logger
	Metrics    prometheus.Registerer
}

// Edge is one node's SIP sockets, and all that is decided before a message reaches its shard.
type Edge struct {
	cfg       EdgeConfig
	metrics   *metrics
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
	sockets := &transport{edge: e, connections: map[uint64]*connection{}, bySite: map[netip.Addr]int{}, detours: newDetours()}
	e.transport, e.trunks.sockets = sockets, sockets
	if err := sockets.listen(); err != nil {
		e.stop()
		sockets.closeTLS()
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
				e.courier.tick(now)
				e.trunks.current()
				sockets.sweep(now)
			}
		}
	})
	return e, nil
}

func newEdge(cfg EdgeConfig) *Edge {
	e := &Edge{cfg: cfg, metrics: newMetrics(cfg.Metrics), digests: newDigests(cfg.Secret), writes: make(chan struct{}, maxWrites)}
	e.limits = newLimits()
	e.locations.latest, e.locations.wake = map[string]*model.Location{}, make(chan struct{}, 1)
	e.inner = make(chan []byte, maxInner)
	e.locations.seen.life = transactionLife * time.Millisecond
	e.ctx, e.stop = context.WithCancel(context.Background())
	e.courier = newCourier(cfg.Shards, firstNumber(cfg.Incarnation), e.refuse, e.metrics.setUp)
	return e
}

// firstNumber starts a run's tickets and connections beyond all that an earlier run of the node can have used.
func firstNumber(incarnation uint64) uint64 { return incarnation << 20 }

// Close closes the sockets.
func (e *Edge) Close() {
	e.stop()
	e.transport.close()
	e.workers.Wait()
}

// Deliver sends what a leader has committed.
func (e *Edge) Deliver(d *model.Delivery) {
	for _, out := range d.Messages {
		e.transport.trust(out.Flow)
		e.settleSend(out, e.trySend(out.Flow, out.Data))
	}
	e.courier.settle(d)
}

// settleSend acts on the outcome of sending a shard's message.
func (e *Edge) settleSend(out *model.Outbound, err error) {
	switch {
	case errors.Is(err, errNoConnection):
		e.bounce(out, &refusal{status: 480})
	case errors.Is(err, errTrunkFull):
		e.bounce(out, unavailable(err.Error()))
	}
}

// bounce fails a request of ours that cannot be sent, so that nobody waits for its timeout (RFC 3261 8.1.3.1).
func (e *Edge) bounce(out *model.Outbound, why *refusal) {
	if r, fault := parse(out.Data, out.Flow); fault == nil && r.Status == 0 && r.Method != ack {
		e.receive(e.explain(r.Message, why), out.Flow.CloneVT())
	}
}

// LeadersChanged offers the waiting messages to their shards' new leaders.
func (e *Edge) LeadersChanged() { e.courier.reoffer(time.Now()) }

// receive handles one whole message.
func (e *Edge) receive(data []byte, flow *model.Flow) {
	e.show(flow, data, false)
	if acknowledgesRefusal(data) {
		e.metrics.request(ack)
		return
	}
	system := e.cfg.Directory.System()
	flow.Core = flow.Partner == "" && e.cores.trusts(system, flow.Host())
	r, fault := parse(data, flow)
	if fault != nil {
		e.countMalformed(flow)
	}
	switch {
	case r == nil, fault != nil && (r.Status != 0 || r.Method == ack):
		e.metrics.dropped.WithLabelValues("malformed").Inc()
		e.cfg.Logger.Debug("dropped a malformed SIP message", "from", flow.Remote, "cause", fault.cause)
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
		fault = unavailable("this node has not loaded the directory yet")
	default:
		if fault = e.admit(r, system); fault != nil && fault.status == 400 {
			e.countMalformed(flow)
		}
	}
	if fault != nil {
		e.refuse(r.Message, fault)
	}
}

func (e *Edge) passResponse(r *received) {
	if t := e.trunks.of(r.Flow.Partner); t != nil && t.answered(r) {
		return
	}
	if r.Leg == 0 {
		e.metrics.dropped.WithLabelValues("stray").Inc()
		return
	}
	if err := r.readResponse(); err != nil {
		e.metrics.dropped.WithLabelValues("malformed_body").Inc()
		e.countMalformed(r.Flow)
	}
	e.vouch(r)
	e.courier.carry(r.Message, model.SlotOf(r.Leg))
}

func unavailable(cause string) *refusal {
	return &refusal{status: 503, cause: cause, extra: lines{}.add("Retry-After", retryAfter)}
}

// refuse answers a request at once, and keeps nothing (RFC 3261 8.2.7).
func (e *Edge) refuse(req *model.Message, fault *refusal) {
	if req.Status != 0 || req.Method == ack || len(req.Via) == 0 {
		e.metrics.dropped.WithLabelValues("unserved").Inc()
		return
	}
	e.send(req.Flow, e.refusalOf(req, fault))
}

func (e *Edge) refusalOf(req *model.Message, fault *refusal) []byte {
	e.metrics.refused.WithLabelValues(number(fault.status)).Inc()
	return e.explain(req, fault)
}

func (e *Edge) explain(req *model.Message, fault *refusal) []byte {
	tail := slices.Clip(fault.extra)
	if fault.cause != "" {
		agent := e.cfg.Name
		if system := e.cfg.Directory.System(); system != nil {
			agent = system.Domain
		}
		tail = tail.addWarnings(agent, &model.Warning{Code: mcpttWarning, Text: fault.cause})
	}
	return statelessResponse(req, fault.status, tail)
}

// statelessResponse has a tag that is the same for a retransmission, and is no leg's, so that the ACK ends here.
func statelessResponse(req *model.Message, status uint32, headers lines) []byte {
	return response(status, "", echo(req, "x"+model.FormatID(req.Transaction)), "", headers.end())
}

// acknowledgesRefusal knows the usual spelling of that ACK without parsing it: in an overload, every other message is one.
func acknowledgesRefusal(data []byte) bool {
	if !bytes.HasPrefix(data, []byte(ack+" ")) {
		return false
	}
	tag, _ := addressParam(ownHeader(data, "To"), "tag")
	return strings.HasPrefix(tag, "x")
}

func (e *Edge) grant(req *model.Message, headers lines) {
	e.send(req.Flow, statelessResponse(req, 200, headers))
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
func (e *Edge) write(req *model.Message, commit func(context.Context) (lines, *refusal, error), then func()) *refusal {
	select {
	case e.writes <- struct{}{}:
	default:
		return unavailable("too many directory writes are waiting")
	}
	e.workers.Go(func() {
		defer func() { <-e.writes }()
		ctx, stop := context.WithTimeout(e.ctx, writeTimeout)
		defer stop()
		switch headers, fault, err := commit(ctx); {
		case err != nil:
			e.refuse(req, unavailable("the directory has no quorum"))
		case fault != nil:
			e.refuse(req, fault)
		default:
			e.grant(req, headers)
			if then != nil {
				then()
			}
		}
	})
	return nil
}

package radio

import (
	"cmp"
	"context"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/platform/wake"
)

const (
	// connectionPoll is how often a radio looks whether its connection is still open. sipgo announces no close.
	connectionPoll = 50 * time.Millisecond
	// After a failure, a radio tries again after firstRetry, and then half as often each time, down to its keep-alive interval.
	firstRetry = 100 * time.Millisecond
	// attemptTime bounds one request, with its turns to other nodes.
	attemptTime = 10 * time.Second
)

// binding is what the last 200 to a REGISTER said.
type binding struct {
	flow      flow
	refreshAt time.Time
}

// flow is the way between the radio and a node. It changes with the node, with each connection, and when a NAT gives it a new port.
type flow struct {
	node   netip.AddrPort
	seenAs string // The radio's address and port, as the node sees them (RFC 3581).
}

func flowOf(res Message) flow {
	received, _ := res.raw.Via().Params.Get("received")
	port, _ := res.raw.Via().Params.Get("rport")
	return flow{res.From, received + " " + port}
}

// Register registers the radio, or refreshes that.
func (r *Radio) Register(ctx context.Context) error {
	res, err := r.register(ctx, r.cfg.Expires)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.bound = binding{flowOf(res), res.At.Add(r.granted(res) / 2)}
	return nil
}

// Deregister removes the radio's binding.
func (r *Radio) Deregister(ctx context.Context) error {
	_, err := r.register(ctx, 0)
	return err
}

func (r *Radio) register(ctx context.Context, expires time.Duration) (Message, error) {
	return r.registration.do(ctx, request{method: sip.REGISTER, headers: headers(
		"Contact", r.contact(),
		"Expires", cmp.Or(seconds(expires), "0"),
	)})
}

// granted returns the expiry that a 200 gives this radio's contact.
func (r *Radio) granted(res Message) time.Duration {
	for _, h := range res.raw.GetHeaders("Contact") {
		contact, ok := h.(*sip.ContactHeader)
		if !ok || !strings.Contains(contact.Value(), r.instance) {
			continue
		}
		text, _ := contact.Params.Get("expires")
		if expires, err := strconv.Atoi(text); err == nil && expires > 0 {
			return time.Duration(expires) * time.Second
		}
	}
	return r.cfg.Expires
}

func (r *Radio) binding() binding {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.bound
}

// StayRegistered keeps a radio that has registered within reach, until ctx ends. It registers again before its binding expires,
// and as soon as it finds that its flow has changed. report is called with each new node, and with the first of a run of failures.
// Meanwhile a call for help that gets 503 is tried at each other node (RFC 3263 4.3).
func (r *Radio) StayRegistered(ctx context.Context, report func(node netip.AddrPort, err error)) {
	r.staying.Store(true)
	defer r.staying.Store(false)
	for r.awaitCheck(ctx) {
		node := r.binding().flow.node
		err := r.checkFlow(ctx)
		if err != nil && ctx.Err() == nil {
			report(netip.AddrPort{}, err)
		}
		for retry := firstRetry; err != nil; retry = min(2*retry, r.pingInterval()) {
			if wake.Sleep(ctx, retry) != nil || r.ctx.Err() != nil {
				return
			}
			node, err = netip.AddrPort{}, r.registerOrTurnAway(ctx)
		}
		if now := r.binding().flow.node; now != node {
			report(now, nil)
		}
	}
}

func (r *Radio) pingInterval() time.Duration { return cmp.Or(r.cfg.KeepAlive, r.cfg.Expires) }

// awaitCheck returns when there is a reason to check the flow. It returns false when the radio should stop.
func (r *Radio) awaitCheck(ctx context.Context) bool {
	due := time.After(min(r.pingInterval(), time.Until(r.binding().refreshAt)))
	var poll <-chan time.Time
	if r.cfg.TCP && r.cfg.Conn == nil {
		poll = time.Tick(connectionPoll)
	}
	for {
		select {
		case <-ctx.Done():
			return false
		case <-r.ctx.Done():
			return false
		case <-due:
			return true
		case <-r.nodeFailed:
			return true
		case <-poll:
			if !r.isConnected() {
				return true
			}
		}
	}
}

func (r *Radio) isConnected() bool {
	conn, err := r.ua.TransportLayer().GetConnection(r.transport(), r.binding().flow.node.String())
	if err == nil {
		_, _ = conn.TryClose() // It only gives back the reference that was just taken.
	}
	return err == nil
}

// checkFlow asks the radio's node whether it is there, which turns to another if it is silent. It registers if the flow is a new one.
func (r *Radio) checkFlow(ctx context.Context) error {
	bound := r.binding()
	if time.Now().Before(bound.refreshAt) && (!r.cfg.TCP || r.isConnected()) {
		asking, cancel := context.WithTimeout(ctx, attemptTime)
		defer cancel()
		res, err := r.newDialog(r.service).do(asking, request{method: sip.OPTIONS})
		if err == nil && flowOf(res) == bound.flow {
			return nil
		}
	}
	return r.registerOrTurnAway(ctx)
}

// RegisterAnywhere registers, and tries each other node in turn for as long as the answer is 503.
func (r *Radio) RegisterAnywhere(ctx context.Context) (err error) {
	for range r.cfg.Nodes {
		if err = r.registerOrTurnAway(ctx); StatusOf(err) != sip.StatusServiceUnavailable {
			break
		}
	}
	return err
}

// registerOrTurnAway also turns away from a node that answers, but cannot serve.
func (r *Radio) registerOrTurnAway(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTime)
	defer cancel()
	node := r.Node()
	err := r.Register(ctx)
	if StatusOf(err) == sip.StatusServiceUnavailable {
		r.failOver(node)
	}
	return err
}

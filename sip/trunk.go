package sip

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"hash/crc32"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/sip/internal/wire"
)

const (
	// trunkPatience is how long a request of ours may wait for a partner's first response.
	trunkPatience = 4500 * time.Millisecond
	trunkTick     = 100 * time.Millisecond
	// maxUnconfirmed bounds the bytes that wait for one partner.
	maxUnconfirmed = 32 << 20
)

var errTrunkFull = errors.New("too many messages are waiting for the partner")

// trunk is this node's link to one partner. It keeps a connection to each of the partner's
// addresses, and each message until it is safe, so that another connection can take it.
type trunk struct {
	sockets  *transport
	partner  *model.Partner
	roots    *x509.CertPool
	identity string // Ours, for probes.
	ctx      context.Context
	stop     context.CancelFunc

	mu          sync.Mutex
	addresses   []*trunkAddress             // In the order of preference.
	connections map[uint64]*trunkConnection // By ID: ours and the partner's.
	unconfirmed []*trunkMessage             // Oldest first.
	size        int                         // Of those.
	asked       map[requestID]*trunkMessage
}

// requestID is what a response repeats of its request.
type requestID struct {
	callID, method string
	cseq           uint32
}

// trunkMessage is a message that may not have reached the partner. A request is safe once it has any
// response. Nothing confirms the others, so they are kept for as long as it takes to find a connection dead.
type trunkMessage struct {
	*model.Outbound
	requestID // Empty if no response is due.
	since     time.Time
	on        *trunkConnection // Nil while it waits for one.
	done      bool
}

func openTrunk(sockets *transport, partner *model.Partner, identity string) *trunk {
	e := sockets.edge
	t := &trunk{
		sockets: sockets, partner: partner, roots: x509.NewCertPool(), identity: identity,
		connections: map[uint64]*trunkConnection{}, asked: map[requestID]*trunkMessage{},
	}
	t.roots.AppendCertsFromPEM(partner.Ca)
	t.ctx, t.stop = context.WithCancel(e.ctx)
	e.metrics.partnersUp.WithLabelValues(partner.Domain)
	for _, cause := range [...]string{down, slow, untrusted, garbled} {
		e.metrics.partnerFailures.WithLabelValues(partner.Domain, cause)
	}
	first := int(crc32.ChecksumIEEE([]byte(e.cfg.Name)) >> 1) // Our nodes prefer different addresses.
	for i := range partner.Addresses {
		t.addresses = append(t.addresses, &trunkAddress{address: partner.Addresses[(first+i)%len(partner.Addresses)], wanted: wake.NewSignal()})
	}
	for _, w := range t.addresses {
		e.workers.Go(func() { t.run(func() { t.maintain(w) }) })
	}
	e.workers.Go(t.watch)
	return t
}

// run reports whether work returned without a panic. After one, the trunk's queue and connections may disagree.
// So the trunk stops, which fails the requests that wait in it, and a new one takes its place.
func (t *trunk) run(work func()) bool {
	ok := t.sockets.edge.guard.Run("serving a partner", work)
	if !ok {
		t.stop()
	}
	return ok
}

// send never blocks. If a request fails later, its shard gets a response that says why.
func (t *trunk) send(out *model.Outbound) error {
	c := &trunkMessage{Outbound: out, since: time.Now()}
	if !bytes.HasPrefix(out.Data, []byte("SIP/")) && !bytes.HasPrefix(out.Data, []byte(wire.ACK)) {
		if r, _ := wire.Parse(out.Data, out.Flow); r != nil {
			c.requestID = requestID{r.CallId, r.Method, r.Cseq}
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.size+len(out.Data) > maxUnconfirmed {
		return errTrunkFull
	}
	if earlier := t.asked[c.requestID]; earlier != nil { // A new leader sends again.
		earlier.done, c.since = true, earlier.since
	}
	if c.method != "" {
		t.asked[c.requestID] = c
	}
	t.unconfirmed, t.size = append(t.unconfirmed, c), t.size+len(out.Data)
	t.dispatch(c)
	return nil
}

// dispatch sends on the flow's own connection, or else on the first of ours that is up.
func (t *trunk) dispatch(c *trunkMessage) {
	c.on = t.connections[c.Flow.Connection]
	for i := 0; c.on == nil && i < len(t.addresses); i++ {
		c.on = t.addresses[i].up
	}
	if c.on != nil {
		_ = c.on.write(c.Data) // It fails only if the connection is closing, and then this is sent again.
		return
	}
	for _, w := range t.addresses {
		w.wanted.Raise()
	}
}

// redispatch moves what was sent on a lost connection, or for nil what waits for one.
func (t *trunk) redispatch(from *trunkConnection) {
	for _, c := range t.unconfirmed {
		if c.on == from && !c.done {
			t.dispatch(c)
		}
	}
}

// answered notes a response, and reports whether it was a probe's, which goes no further.
func (t *trunk) answered(r *received) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if line := t.connections[r.Flow.Connection]; line != nil && r.CallId == line.probeID {
		line.judge(r.Status)
		return true
	}
	if c := t.asked[requestID{r.CallId, r.Method, r.Cseq}]; c != nil {
		c.done = true
	}
	return false
}

func (t *trunk) watch() {
	ticker := time.NewTicker(trunkTick)
	defer ticker.Stop()
	for stopped := false; !stopped; {
		select {
		case <-t.ctx.Done():
			stopped = true
		case <-ticker.C:
		}
		var failed []failure
		t.run(func() { failed = t.review(time.Now(), stopped) })
		for _, f := range failed {
			t.sockets.edge.guard.Run("failing a request", func() { t.sockets.edge.bounce(f.Outbound, f.why) })
		}
	}
}

type failure struct {
	*model.Outbound
	why *wire.StatusError
}

// review probes the connections, forgets what is safe, and returns the requests that have failed.
func (t *trunk) review(now time.Time, stopped bool) (failed []failure) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, line := range t.connections {
		t.check(line, now)
	}
	t.unconfirmed = slices.DeleteFunc(t.unconfirmed, func(c *trunkMessage) bool {
		var why *wire.StatusError
		switch {
		case c.done:
		case stopped:
			why = t.refusal(down)
		case now.Sub(c.since) > trunkPatience:
			why = t.refusal(slow)
			if c.method != "" {
				t.count(slow)
			}
		case c.on == nil && c.method != "" && t.allFailedSince(c.since):
			why = t.refusal(slices.MinFunc(t.addresses, func(a, b *trunkAddress) int { return causeRank(a.failure) - causeRank(b.failure) }).failure)
		default:
			return false
		}
		t.size -= len(c.Data)
		if t.asked[c.requestID] == c {
			delete(t.asked, c.requestID)
		}
		if why != nil && c.method != "" {
			failed = append(failed, failure{c.Outbound, why})
		}
		return true
	})
	return failed
}

func (t *trunk) allFailedSince(since time.Time) bool {
	return len(t.addresses) > 0 && !slices.ContainsFunc(t.addresses, func(w *trunkAddress) bool { return !w.failedAt.After(since) })
}

// causeRank ranks causes by how much they tell an operator.
func causeRank(cause string) int {
	return slices.Index([]string{untrusted, garbled, slow, down}, cause)
}

func (t *trunk) refusal(cause string) *wire.StatusError {
	partner := "the partner system " + t.partner.Domain
	switch cause {
	case slow:
		return &wire.StatusError{Status: 504, Cause: partner + " does not answer"}
	case untrusted:
		return wire.Unavailable(partner + " is untrusted, or does not trust this system's certificate")
	case garbled:
		return wire.Unavailable(partner + " sends malformed messages")
	}
	return wire.Unavailable(partner + " is down")
}

func (t *trunk) count(cause string) {
	t.sockets.edge.metrics.partnerFailures.WithLabelValues(t.partner.Domain, cause).Inc()
}

package trunk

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
	"holdfast/sip/internal/metrics"
	"holdfast/sip/internal/wire"
)

const (
	// responseTimeout is how long a request of ours may wait for a partner's first response.
	responseTimeout = 4500 * time.Millisecond
	checkInterval   = 100 * time.Millisecond
	// maxUnconfirmed bounds the bytes that wait for one partner.
	maxUnconfirmed = 32 << 20
)

// ErrFull says that a trunk holds as much as it may.
var ErrFull = errors.New("too many messages are waiting for the partner")

// trunk is this node's link to one partner. It keeps a connection to each of the partner's
// addresses, and each message until it is safe, so that another connection can take it.
type trunk struct {
	cfg      *Config
	partner  *model.Partner
	roots    *x509.CertPool
	identity string // Ours, for probes.
	ctx      context.Context
	stop     context.CancelFunc

	mu               sync.Mutex
	addresses        []*address             // In the order of preference.
	connections      map[uint64]*connection // By ID: ours and the partner's.
	unconfirmed      []*message             // Oldest first.
	size             int                    // Of those.
	awaitingResponse map[requestID]*message
}

// requestID is what a response repeats of its request.
type requestID struct {
	callID, method string
	cseq           uint32
}

// message is a message that may not have reached the partner. A request is safe once it has any
// response. Nothing confirms the others, so they are kept for as long as it takes to find a connection dead.
type message struct {
	*model.Outbound
	requestID // Empty if no response is due.
	since     time.Time
	conn      *connection // Nil while it waits for one.
	done      bool
}

func (s *Set) open(partner *model.Partner, identity string) *trunk {
	t := &trunk{
		cfg: &s.cfg, partner: partner, roots: x509.NewCertPool(), identity: identity,
		connections: map[uint64]*connection{}, awaitingResponse: map[requestID]*message{},
	}
	t.roots.AppendCertsFromPEM(partner.Ca)
	t.ctx, t.stop = context.WithCancel(s.ctx)
	s.cfg.Metrics.PartnersUp.WithLabelValues(partner.Domain)
	for _, cause := range [...]string{metrics.PartnerDown, metrics.PartnerSlow, metrics.PartnerUntrusted, metrics.PartnerMalformed} {
		s.cfg.Metrics.PartnerFailures.WithLabelValues(partner.Domain, cause)
	}
	first := int(crc32.ChecksumIEEE([]byte(s.cfg.Name)) >> 1) // So that our nodes spread over the partner's addresses.
	for i := range partner.Addresses {
		hostPort := partner.Addresses[(first+i)%len(partner.Addresses)]
		t.addresses = append(t.addresses, &address{address: hostPort, wanted: wake.NewSignal()})
	}
	for _, a := range t.addresses {
		s.workers.Go(func() { t.run(func() { t.maintain(a) }) })
	}
	s.workers.Go(t.watch)
	return t
}

// run contains a panic in work. After one, the trunk's queue and connections may disagree.
// So the trunk stops, which fails the requests that wait in it, and a new one takes its place.
func (t *trunk) run(work func()) {
	if !t.cfg.Guard.Run("serving a partner", work) {
		t.stop()
	}
}

// send never blocks. If a request fails later, its shard gets a response that says why.
func (t *trunk) send(out *model.Outbound) error {
	m := &message{Outbound: out, since: time.Now()}
	if !bytes.HasPrefix(out.Data, []byte("SIP/")) && !bytes.HasPrefix(out.Data, []byte(wire.ACK)) {
		if r, _ := wire.Parse(out.Data, out.Flow); r != nil {
			m.requestID = requestID{r.CallId, r.Method, r.Cseq}
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.size+len(out.Data) > maxUnconfirmed {
		return ErrFull
	}
	if earlier := t.awaitingResponse[m.requestID]; earlier != nil { // A new leader has sent the request again.
		earlier.done, m.since = true, earlier.since
	}
	if m.method != "" {
		t.awaitingResponse[m.requestID] = m
	}
	t.unconfirmed, t.size = append(t.unconfirmed, m), t.size+len(out.Data)
	t.dispatch(m)
	return nil
}

// dispatch sends on the flow's own connection, or else on the first of ours that is up.
func (t *trunk) dispatch(m *message) {
	m.conn = t.connections[m.Flow.Connection]
	for i := 0; m.conn == nil && i < len(t.addresses); i++ {
		m.conn = t.addresses[i].up
	}
	if m.conn != nil {
		_ = m.conn.Write(m.Data) // It fails only if the connection is closing, and then this is sent again.
		return
	}
	for _, a := range t.addresses {
		a.wanted.Raise()
	}
}

// redispatch moves what was sent on a lost connection, or for nil what waits for one.
func (t *trunk) redispatch(from *connection) {
	for _, m := range t.unconfirmed {
		if m.conn == from && !m.done {
			t.dispatch(m)
		}
	}
}

// onResponse notes a response, and reports whether it was a probe's, which goes no further.
func (t *trunk) onResponse(r *model.Message) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.connections[r.Flow.Connection]; c != nil && r.CallId == c.probeID {
		c.onProbeResponse(r.Status)
		return true
	}
	if m := t.awaitingResponse[requestID{r.CallId, r.Method, r.Cseq}]; m != nil {
		m.done = true
	}
	return false
}

func (t *trunk) watch() {
	ticker := time.NewTicker(checkInterval)
	defer ticker.Stop()
	for stopped := false; !stopped; {
		select {
		case <-t.ctx.Done():
			stopped = true
		case <-ticker.C:
		}
		var failed []failure
		t.run(func() { failed = t.expire(time.Now(), stopped) })
		for _, f := range failed {
			t.cfg.Guard.Run("failing a request", func() { t.cfg.Fail(f.Outbound, f.why) })
		}
	}
}

type failure struct {
	*model.Outbound
	why *wire.StatusError
}

// expire probes the connections, forgets what is safe, and returns the requests that have failed.
func (t *trunk) expire(now time.Time, stopped bool) (failed []failure) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range t.connections {
		t.checkLiveness(c, now)
	}
	t.unconfirmed = slices.DeleteFunc(t.unconfirmed, func(m *message) bool {
		var why *wire.StatusError
		switch {
		case m.done:
		case stopped:
			why = t.statusError(metrics.PartnerDown)
		case now.Sub(m.since) > responseTimeout:
			why = t.statusError(metrics.PartnerSlow)
			if m.method != "" {
				t.countFailure(metrics.PartnerSlow)
			}
		case m.conn == nil && m.method != "" && t.allFailedSince(m.since):
			mostTelling := slices.MinFunc(t.addresses, func(a, b *address) int { return causeRank(a.failure) - causeRank(b.failure) })
			why = t.statusError(mostTelling.failure)
		default:
			return false
		}
		t.size -= len(m.Data)
		if t.awaitingResponse[m.requestID] == m {
			delete(t.awaitingResponse, m.requestID)
		}
		if why != nil && m.method != "" {
			failed = append(failed, failure{m.Outbound, why})
		}
		return true
	})
	return failed
}

func (t *trunk) allFailedSince(since time.Time) bool {
	return len(t.addresses) > 0 && !slices.ContainsFunc(t.addresses, func(a *address) bool { return !a.failedAt.After(since) })
}

// causeRank ranks causes by how much they tell an operator.
func causeRank(cause string) int {
	return slices.Index([]string{metrics.PartnerUntrusted, metrics.PartnerMalformed, metrics.PartnerSlow, metrics.PartnerDown}, cause)
}

func (t *trunk) statusError(cause string) *wire.StatusError {
	partner := "the partner system " + t.partner.Domain
	switch cause {
	case metrics.PartnerSlow:
		return &wire.StatusError{Status: 504, Cause: partner + " does not answer"}
	case metrics.PartnerUntrusted:
		return wire.Unavailable(partner + " is untrusted, or does not trust this system's certificate")
	case metrics.PartnerMalformed:
		return wire.Unavailable(partner + " sends malformed messages")
	}
	return wire.Unavailable(partner + " is down")
}

func (t *trunk) countFailure(cause string) {
	t.cfg.Metrics.PartnerFailures.WithLabelValues(t.partner.Domain, cause).Inc()
}

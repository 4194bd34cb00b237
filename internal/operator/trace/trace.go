// Package trace catches one user's SIP and floor messages at a node, masks their secrets, and writes capture files.
package trace

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

const (
	maxTraces = 8
	// maxWaiting is the bytes that one trace holds between two pulls.
	maxWaiting = 4 << 20
	// maxCalls is how many Call-IDs one trace follows. Past it, it starts afresh.
	maxCalls = 4096
	// lease is how long a trace outlasts its last pull.
	lease = 5 * time.Second
)

// Users says under which identities a user is met.
type Users interface {
	User(id string) *model.User
	Registration(user string) *model.Registration
}

// Tap is shown each message of an edge.
type Tap = func(flow *model.Flow, data []byte, sent bool)

// Tracer is the traces at one edge. While there is none, the edge has no tap.
type Tracer struct {
	users   Users
	setTap  func(Tap)
	running atomic.Bool

	mu     sync.Mutex
	traces map[uint64]*trace
}

type trace struct {
	user       string
	floors     bool
	identities []string
	calls      map[string]bool
	captured   *model.Trace
	waiting    int
	expiry     *time.Timer
}

// NewTracer returns a Tracer with no trace.
func NewTracer(users Users, setTap func(Tap)) *Tracer {
	return &Tracer{users: users, setTap: setTap, traces: map[uint64]*trace{}}
}

// Pull begins a trace or prolongs it, and returns what it has caught since the last pull.
func (t *Tracer) Pull(pull *model.TracePull) (*model.Trace, error) {
	id, user := pull.Id, pull.User
	identities := []string{user}
	if u := t.users.User(user); u != nil {
		identities = append(identities, u.PublicIdentity)
	}
	for _, b := range t.users.Registration(user).GetBindings() {
		if b.PublicIdentity != "" { // The user has logged in on another's radio.
			identities = append(identities, b.PublicIdentity)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	running := t.traces[id]
	if running == nil {
		if len(t.traces) >= maxTraces {
			return nil, fmt.Errorf("%d traces are running already", maxTraces)
		}
		running = &trace{user: user, calls: map[string]bool{}, captured: &model.Trace{}, expiry: time.AfterFunc(lease, func() { t.end(id) })}
		running.floors = pull.Floors
		t.traces[id] = running
		t.setTap(t.tap)
		t.running.Store(true)
	}
	running.expiry.Reset(lease)
	caught := running.captured
	running.identities, running.captured, running.waiting = identities, &model.Trace{}, 0
	return caught, nil
}

func (t *Tracer) end(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.traces, id)
	if len(t.traces) == 0 {
		t.setTap(nil)
		t.running.Store(false)
	}
}

func (t *Tracer) tap(flow *model.Flow, data []byte, sent bool) {
	at := time.Now()
	call, peers := parties(data, sent)
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, each := range t.traces {
		if !each.calls[call] && !slices.ContainsFunc(peers, func(id string) bool { return slices.Contains(each.identities, id) }) {
			continue
		}
		if len(each.calls) >= maxCalls {
			clear(each.calls)
		}
		if call != "" {
			each.calls[call] = true
		}
		if each.hasRoom(data) {
			each.captured.Messages = append(each.captured.Messages,
				&model.Traced{At: at.UnixMicro(), Flow: flow.CloneVT(), Sent: sent, Data: Mask(data)})
		}
	}
}

// hasRoom counts a message, as waiting or as lost.
func (t *trace) hasRoom(data []byte) bool {
	t.waiting += len(data)
	if t.waiting > maxWaiting {
		t.captured.Lost++
	}
	return t.waiting <= maxWaiting
}

// parties returns a message's Call-ID, and the identities that it gives the peer. A caller's name in
// the From of our INVITE to another is not among them. It reads malformed messages too: those are worth tracing.
func parties(data []byte, sent bool) (call string, peers []string) {
	peerAsks := bytes.HasPrefix(data, []byte("SIP/")) == sent
	registers := bytes.HasPrefix(data, []byte("REGISTER "))
	for line := range bytes.Lines(data) {
		name, value, _ := bytes.Cut(bytes.TrimSpace(line), []byte(":"))
		switch name := strings.ToLower(string(bytes.TrimSpace(name))); {
		case name == "":
			return call, peers
		case name == "call-id" || name == "i":
			call = string(bytes.TrimSpace(value))
		case (name == "from" || name == "f") && peerAsks,
			(name == "to" || name == "t") && (!peerAsks || registers),
			name == "p-asserted-identity" && !sent:
			peers = append(peers, identityIn(string(value)))
		}
	}
	return call, peers
}

func identityIn(address string) string {
	if _, within, found := strings.Cut(address, "<"); found {
		address, _, _ = strings.Cut(within, ">")
	}
	id, _ := uri.Canonical(address) // Text that is no URI gives "", which matches no user.
	return id
}

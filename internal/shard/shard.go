// Package shard is the one place where SIP, call control, media and the cluster meet. SIP messages
// step the dialog machine, its events step the call procedures, and the changed records go to Raft.
// Only after their commit do messages leave, and does the relay's plan change.
//
// All of that is the core, which has no goroutine or clock, so the simulation can drive it:
//
//	core.go, effects.go       passing events and effects between the state machines
//	batch.go, batcher.go      what waits for a commit, and when to commit
//	media.go, relay_leg.go    the floor and the relay
//	ports.go, lanes.go        which ports a leg gets
//	group_calls.go            the count of each user's group calls
//	audit.go, query.go        the audit trail, and answers for the API
//	legs.go                   the figures of each leg, and its floor messages in a trace
//	regroup.go                writing a regroup, and carrying distress to and from it
//	recording.go              which voice is recorded
//	isolation.go              serving without a quorum, and the merge afterwards
//
// [Shard] adds the goroutines and the clock:
//
//	lead.go, handover.go      the start of a term, and what follows its end
//	former_calls.go           the calls that are kept up after a term has ended for lack of a quorum
//	loop.go, schedule.go      the loop that owns the core, and what it does next
//	watchdog.go, failure.go   containing a core that panics or hangs
package shard

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"holdfast/cluster"
	"holdfast/internal/codec/payload"
	"holdfast/internal/directory"
	"holdfast/internal/directory/alias"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/internal/platform/pause"
	"holdfast/internal/platform/wake"
	"holdfast/media"
)

// maxQueuedMessages bounds the inbox. A message that finds it full is dropped, and its edge forwards it again.
const maxQueuedMessages = 4096

// ErrNotLeader says that a query must go to another node, or be tried again.
var ErrNotLeader = errors.New("this node does not lead the shard")

// Cluster is what a shard needs of the cluster, besides its terms.
type Cluster interface {
	Nodes
	View() *cluster.View
	SyncDirectory(ctx context.Context) error
	// CatchUpDirectory is SyncDirectory, except that in isolation this node's own copy will do.
	CatchUpDirectory(ctx context.Context) error
	DirectoryCurrent() bool
	// SteppedBack reports whether this node is cut off from a majority that serves the clients.
	SteppedBack() bool
	// AskShard asks the leader of a shard.
	AskShard(ctx context.Context, q *model.Query) (*model.Report, error)
	Call(ctx context.Context, to string, request []byte) ([]byte, error)
}

// Block is what a shard needs of its [media.Block].
type Block interface {
	Relay
	Events() <-chan media.Event
}

// Config is what a Shard needs.
type Config struct {
	ID        int
	Cluster   Cluster
	Directory *directory.Directory
	Block     Block
	// MediaAddress goes into SDP.
	MediaAddress netip.Addr
	// Floating says that MediaAddress follows the shard's leader, so no leg has to move after a takeover.
	Floating bool
	Lanes    int
	// IsolationID is 0, unless this is an isolated shard.
	IsolationID uint64
	// WhyNotTranscoded is the relay's. Sealer seals the SRTP keys in the shard's records.
	WhyNotTranscoded func(payload.Codec) string
	Sealer           journal.Sealer
	Tracer           Tracer
	Recorder         Recorder
	// FitnessChanged is called whenever Err may have changed.
	FitnessChanged func()
	Pause          *pause.Detector
	Logger         *slog.Logger
	Metrics        *Metrics
}

// Shard is one shard on this node. It has work only while the node leads it, or has just done so.
type Shard struct {
	Config
	users   alias.Directory
	inbox   chan *model.ForwardedMessage
	queries chan func(*loop) // Each is run by the loop.
	wake    wake.Signal      // One of the fields under mu has changed, or the watchdog asks for a sign of life.
	urgent  wake.Signal      // The inbox must not wait for the next batch time.

	mu           sync.Mutex
	leading      <-chan struct{} // Closed when the last term has ended.
	changedUsers map[string]bool // Whose registration or affiliation has changed. It is nil between terms.
	nodesChanged bool
	auditLog     *auditLog
	obsolete     []journal.Record // For the loop to delete.

	// stopAfterTerm ends the work that followed the last term, and returns that term's core if its floors still count.
	stopAfterTerm    func() *core
	draining         atomic.Bool
	followsMoves     atomic.Bool // Else location reports do not wake the loop.
	keepsFormerCalls atomic.Bool
	formerRequests   chan func(c *core, now int64)
	fitness          fitness
}

// New returns a shard that does not lead.
func New(cfg Config) *Shard {
	ended := make(chan struct{})
	close(ended)
	s := &Shard{
		Config:         cfg,
		inbox:          make(chan *model.ForwardedMessage, maxQueuedMessages),
		queries:        make(chan func(*loop)),
		wake:           wake.NewSignal(),
		urgent:         wake.NewSignal(),
		formerRequests: make(chan func(*core, int64), maxFormerRequests),
		leading:        ended,
		stopAfterTerm:  func() *core { return nil },
	}
	s.users = s.newEnv(cfg.Cluster)
	return s
}

// Submit queues a message. It never blocks.
func (s *Shard) Submit(m *model.ForwardedMessage) {
	select {
	case s.inbox <- m:
		if m.Message.Urgent || len(s.inbox) == workQuantum {
			s.urgent.Raise()
		}
	default:
		s.Metrics.overflows.Inc()
	}
}

// Query asks the leader.
func (s *Shard) Query(ctx context.Context, q *model.Query) (*model.Report, error) {
	// A group's affiliations are in the directory, where another node may just have confirmed one.
	if q.Group != "" || q.Audit != nil && s.ID == 0 {
		if err := s.Cluster.SyncDirectory(ctx); err != nil {
			return nil, err
		}
	}
	// A merge invites users who registered in isolation, whom its sender has just filed in the directory.
	if q.Merge != nil || q.AdHocOrder != nil {
		catchingUp, cancel := context.WithTimeout(ctx, directoryTimeout)
		_ = s.Cluster.CatchUpDirectory(catchingUp) // Its emergencies count all the same.
		cancel()
	}
	return callLoop(ctx, s, func(l *loop, reply func(*model.Report)) {
		if q.Handover {
			reply(&model.Report{Handover: l.handover()})
			return
		}
		if q.AdHocOrder != nil {
			l.followsMoves.Store(true)
		}
		l.core.answerQuery(q, l.term.Now(), reply)
	})
}

// callLoop runs a question in the loop, and waits for its one reply, which may come with a later commit.
func callLoop[T any](ctx context.Context, s *Shard, question func(l *loop, reply func(T))) (none T, _ error) {
	s.mu.Lock()
	deposed := s.leading
	s.mu.Unlock()
	replies := make(chan T, 1)
	run := func(l *loop) { question(l, func(reply T) { replies <- reply }) }
	for queries := s.queries; ; {
		select {
		case queries <- run:
			queries = nil
		case reply := <-replies:
			return reply, nil
		case <-deposed:
			return none, ErrNotLeader
		case <-ctx.Done():
			return none, ctx.Err()
		}
	}
}

// Users is the directory as calls see it, for an operator who asks whom an alias would reach.
func (s *Shard) Users() alias.Directory { return s.users }

// UsersChanged reports new registrations or affiliations. It never blocks.
func (s *Shard) UsersChanged(users []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changedUsers == nil {
		return
	}
	followsMoves := s.followsMoves.Load()
	for _, user := range users {
		if _, onlyMoved := directory.MovedUser(user); followsMoves || !onlyMoved {
			s.changedUsers[user] = true
		}
	}
	if len(s.changedUsers) > 0 {
		s.wake.Raise()
	}
}

// NodesChanged reports that a node died or came back, or that a shard has a new leader. It never blocks.
func (s *Shard) NodesChanged() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nodesChanged = true
	s.wake.Raise()
}

// deleteLater has the loop delete a record with its next commit, unless the term has ended.
func (s *Shard) deleteLater(term context.Context, record journal.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if term.Err() == nil {
		s.obsolete = append(s.obsolete, record)
		s.wake.Raise()
	}
}

package shard

import (
	"context"
	crand "crypto/rand"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/directory/alias"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/internal/platform/pause"
	"holdfast/internal/platform/wake"
	"holdfast/media"
)

// maxQueuedMessages bounds the messages that wait for the loop. The edge offers a dropped one again.
const maxQueuedMessages = 4096

// ErrNotLeader says that a query must go to another node, or be tried again.
var ErrNotLeader = errors.New("this node does not lead the shard")

// Cluster is what a shard needs of the cluster, besides its terms.
type Cluster interface {
	Nodes
	View() *cluster.View
	SyncDirectory(ctx context.Context) error
	DirectoryCurrent() bool
	Call(ctx context.Context, to string, request []byte) ([]byte, error)
}

// Config is what a Shard needs.
type Config struct {
	ID        int
	Cluster   Cluster
	Directory *directory.Directory
	Block     *media.Block
	// MediaAddress goes into SDP.
	MediaAddress netip.Addr
	Floating     bool // It is the same on every node, so no leg has to move.
	Lanes        int
	Pause        *pause.Detector
	Logger       *slog.Logger
	Metrics      *Metrics
}

// Shard is one shard on this node. It has work only while the node leads it, or has just done so.
type Shard struct {
	Config
	env     *env
	inbox   chan *model.ForwardedMessage
	queries chan func(*loop) // Each is run by the loop.
	wake    wake.Signal      // Users, nodes or the trail have changed.
	urgent  wake.Signal      // The offers must not wait for the next beat.

	mu           sync.Mutex
	leading      <-chan struct{} // The Done of the last term.
	users        map[string]bool // Whose registration or affiliation changed.
	nodesChanged bool
	auditLog     *auditLog
	obsolete     []journal.Record // To be deleted from the records.

	// stopAfterTerm ends the last term's coast, and returns its core if its floors still count.
	stopAfterTerm func() *core
	draining      atomic.Bool
}

// New returns a shard that does not lead.
func New(cfg Config) *Shard {
	var seed [32]byte
	crand.Read(seed[:])
	never := make(chan struct{})
	close(never)
	return &Shard{
		Config: cfg,
		env: &env{
			Directory: cfg.Directory, Nodes: cfg.Cluster, shard: cfg.ID, random: rand.NewChaCha8(seed),
			wall: func() int64 { return time.Now().UnixMilli() },
		},
		inbox: make(chan *model.ForwardedMessage, maxQueuedMessages), queries: make(chan func(*loop)), wake: wake.NewSignal(), urgent: wake.NewSignal(),
		leading: never, stopAfterTerm: func() *core { return nil },
	}
}

// Submit queues a message. It never blocks.
func (s *Shard) Submit(o *model.ForwardedMessage) {
	select {
	case s.inbox <- o:
		if o.Message.Urgent || len(s.inbox) == workQuantum {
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
	return callLoop(ctx, s, func(l *loop, reply func(*model.Report)) {
		if q.Handover {
			reply(&model.Report{Handover: l.handover()})
			return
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
func (s *Shard) Users() alias.Directory { return s.env }

// UsersChanged reports new registrations or affiliations. It never blocks.
func (s *Shard) UsersChanged(users []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == nil {
		return
	}
	for _, user := range users {
		s.users[user] = true
	}
	s.wake.Raise()
}

// NodesChanged reports that a node died or came back, or that a shard has a new leader. It never blocks.
func (s *Shard) NodesChanged() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nodesChanged = true
	s.wake.Raise()
}

// Lead runs the shard for one term.
func (s *Shard) Lead(term *cluster.Term) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		select {
		case <-term.Done():
			cancel()
		case <-ctx.Done():
		}
	}()
	if !s.awaitDirectory(ctx) {
		return
	}
	began := time.Now()
	stored, err := journal.Load(term.Records())
	if err != nil {
		s.Logger.Error("cannot lead a shard whose records cannot be read", "shard", s.ID, "error", err)
		<-ctx.Done()
		return
	}
	for len(s.inbox) > 0 {
		<-s.inbox // Their edges have given up on them, or will offer them again.
	}
	s.setLeading(ctx.Done(), map[string]bool{})
	defer s.setLeading(ctx.Done(), nil)

	c := newCore(s.env, s.Block, portRange{s.MediaAddress, s.Lanes}, term.Number(), stored, s.stopAfterTerm(), term.Now())
	c.access.metrics = s.Metrics
	if len(stored.Sessions) > 0 {
		s.Metrics.takeovers.Observe(time.Since(began).Seconds())
		s.Metrics.resumed.Add(float64(len(stored.Sessions)))
		s.Logger.Info("took calls over", "shard", s.ID, "calls", len(stored.Sessions), "legs", len(stored.Participants))
	}
	s.setAuditLog(c.auditLog)
	defer s.setAuditLog(nil)
	term.Announce()
	newLoop(s, c, term).run(ctx)
	s.startAfterTerm(c, term)
}

func (s *Shard) setLeading(done <-chan struct{}, users map[string]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leading, s.users = done, users
}

func (s *Shard) setAuditLog(t *auditLog) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.auditLog, s.obsolete = t, nil
}

// awaitDirectory keeps a node that has just started from judging calls by an empty directory.
func (s *Shard) awaitDirectory(ctx context.Context) bool {
	for !s.Cluster.DirectoryCurrent() || s.Directory.System() == nil {
		select {
		case <-ctx.Done():
			return false
		case <-s.wake:
		case <-time.After(10 * time.Millisecond):
		}
	}
	return true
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

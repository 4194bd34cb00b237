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
	"holdfast/internal/alias"
	"holdfast/internal/directory"
	"holdfast/internal/journal"
	"holdfast/internal/model"
	"holdfast/internal/pause"
	"holdfast/internal/timers"
	"holdfast/media"
)

const (
	// maxOffers bounds the messages that wait for the loop. The edge offers a dropped one again.
	maxOffers = 4096
	// afterPause is how long the floor keeps still after the process has: long enough to hear of a successor.
	afterPause = 500 * time.Millisecond
)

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
	world   *world
	offers  chan *model.Offer
	queries chan query
	nudges  chan struct{}
	rushes  chan struct{} // The offers must not wait for the next beat.

	mu           sync.Mutex
	leading      <-chan struct{} // The Done of the last term.
	users        map[string]bool // Whose registration or affiliation changed.
	nodesChanged bool
	trail        *trail
	filed        []*model.AuditChunk // To be deleted from the records.

	// stopCoasting ends the last term's coast, and returns its core if its floors still count.
	stopCoasting func() *core
	lingering    atomic.Bool
}

type query struct {
	*model.Query
	reply  chan *model.Report
	census chan census // In place of the others.
}

// New returns a shard that does not lead.
func New(cfg Config) *Shard {
	var seed [32]byte
	crand.Read(seed[:])
	never := make(chan struct{})
	close(never)
	return &Shard{
		Config: cfg,
		world: &world{
			Directory: cfg.Directory, Nodes: cfg.Cluster, shard: cfg.ID, random: rand.NewChaCha8(seed),
			wall: func() int64 { return time.Now().UnixMilli() },
		},
		offers: make(chan *model.Offer, maxOffers), queries: make(chan query), nudges: make(chan struct{}, 1), rushes: make(chan struct{}, 1),
		leading: never, stopCoasting: func() *core { return nil },
	}
}

// Offer queues a message. It never blocks.
func (s *Shard) Offer(o *model.Offer) {
	select {
	case s.offers <- o:
		if o.Message.Urgent || len(s.offers) == stride {
			raise(s.rushes)
		}
	default:
		s.Metrics.overflows.Inc()
	}
}

// Query asks the leader.
func (s *Shard) Query(ctx context.Context, q *model.Query) (*model.Report, error) {
	s.mu.Lock()
	deposed := s.leading
	s.mu.Unlock()
	// A group's affiliations are in the directory, where another node may just have confirmed one.
	if q.Group != "" || q.Audit != nil && s.ID == 0 {
		if err := s.Cluster.SyncDirectory(ctx); err != nil {
			return nil, err
		}
	}
	queries, reply := s.queries, make(chan *model.Report, 1)
	for {
		select {
		case queries <- query{Query: q, reply: reply}:
			queries = nil
		case report := <-reply:
			return report, nil
		case <-deposed:
			return nil, ErrNotLeader
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Users is the directory as calls see it, for an operator who asks whom an alias would reach.
func (s *Shard) Users() alias.Directory { return s.world }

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
	s.nudge()
}

// NodesChanged reports that a node died or came back, or that a shard has a new leader. It never blocks.
func (s *Shard) NodesChanged() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nodesChanged = true
	s.nudge()
}

func (s *Shard) nudge() { raise(s.nudges) }

func raise(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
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
	for len(s.offers) > 0 {
		<-s.offers // Their edges have given up on them, or will offer them again.
	}
	s.setLeading(ctx.Done(), map[string]bool{})
	defer s.setLeading(ctx.Done(), nil)

	c := newCore(s.world, s.Block, portRange{s.MediaAddress, s.Lanes}, term.Number(), stored, s.stopCoasting(), term.Now())
	c.access.metrics = s.Metrics
	if len(stored.Sessions) > 0 {
		s.Metrics.takeovers.Observe(time.Since(began).Seconds())
		s.Metrics.resumed.Add(float64(len(stored.Sessions)))
		s.Logger.Info("took calls over", "shard", s.ID, "calls", len(stored.Sessions), "legs", len(stored.Participants))
	}
	s.setTrail(c.trail)
	defer s.setTrail(nil)
	term.Announce()
	newLoop(s, c, term).run(ctx)
	s.startCoasting(c, term)
}

func (s *Shard) setLeading(done <-chan struct{}, users map[string]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leading, s.users = done, users
}

func (s *Shard) setTrail(t *trail) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.trail, s.filed = t, nil
}

// awaitDirectory keeps a node that has just started from judging calls by an empty directory.
func (s *Shard) awaitDirectory(ctx context.Context) bool {
	for !s.Cluster.DirectoryCurrent() || s.Directory.System() == nil {
		select {
		case <-ctx.Done():
			return false
		case <-s.nudges:
		case <-time.After(10 * time.Millisecond):
		}
	}
	return true
}

func (s *Shard) startCoasting(c *core, term *cluster.Term) {
	stop, done := make(chan struct{}), make(chan *core, 1)
	go func() { done <- s.coast(c, term, stop) }()
	s.stopCoasting = sync.OnceValue(func() *core {
		close(stop)
		return <-done
	})
}

// coast keeps voice and the floor going after the term has ended, until another
// leader is known: a node that is cut off from its quorum is still the best that its
// calls have. It returns the core if it is stopped before that.
func (s *Shard) coast(c *core, term *cluster.Term, stop <-chan struct{}) *core {
	wake := time.NewTimer(0)
	defer wake.Stop()
	for s.Cluster.View().Shards[s.ID].Term <= c.term {
		events, next := s.Block.Events(), term.Now()+pausePoll
		if s.Pause.Within(afterPause) {
			events = nil
		} else {
			s.hearAll(c, term)
			c.tickFloors(term.Now())
			next = c.floors.Next()
		}
		setTimer(wake, next, term.Now())
		select {
		case <-stop:
			return c
		case e := <-events:
			c.hear(&e, term.Now())
		case <-s.nudges:
		case <-wake.C:
		}
	}
	s.lingering.Store(true)
	defer s.lingering.Store(false)
	s.linger(c, stop)
	return nil
}

// Close ends the coast of the last term. Call it after Lead has returned for good.
func (s *Shard) Close() { s.stopCoasting() }

// hearAll takes in the relay's waiting events, so that a timer does not run out on a talker who was heard.
func (s *Shard) hearAll(c *core, term *cluster.Term) {
	for events, n := s.Block.Events(), len(s.Block.Events()); n > 0; n-- {
		e := <-events
		c.hear(&e, term.Now())
	}
}

// pausePoll is how often a loop looks whether it may run the floor again, in milliseconds.
const pausePoll = 20

func setTimer(t *time.Timer, at, now int64) {
	if at == timers.Never {
		t.Stop()
		return
	}
	t.Reset(time.Duration(at-now) * time.Millisecond)
}

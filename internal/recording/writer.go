package recording

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	// blockInterval is most of what a node's death can cost.
	blockInterval = 250 * time.Millisecond
	// A segment is deleted whole, so these are the steps in which retention works.
	maxSegmentSize = 32 << 20
	maxSegmentAge  = 10 * time.Minute
	// A copy may fall this far behind before it is given up, in bytes and in pieces.
	maxQueuedBytes  = 64 << 20
	maxQueuedPieces = 120
	// A copy that has failed is tried again with a new segment. While the other copy works, that can wait.
	retrySoon  = time.Second
	retryLater = 30 * time.Second
)

var errTooSlow = errors.New("the disk does not keep up")

// writer makes segments of the tracks. It waits for no disk and no peer, so a track never holds more than one block.
type writer struct {
	*Service
	local, remote *copier

	mu    sync.Mutex
	added []*Track
	wake  wake.Signal

	// These belong to run.
	tracks  []*Track
	segment *openSegment
	failed  map[Member]time.Time // When each run of a peer last failed to take a piece.
}

// openSegment is the one that is being written. A copy that has missed a piece gets no later one, and so stays a prefix.
type openSegment struct {
	name                    string
	peer                    Member // As it was then. If it has restarted since, it may have lost its copy.
	began                   time.Time
	size                    int64
	localFailed, peerFailed atomic.Bool
	failureNoted            bool
}

func newWriter(s *Service) *writer {
	w := &writer{Service: s, wake: wake.NewSignal(), failed: map[Member]time.Time{}}
	w.local = w.newCopier("local", func(p *piece) error { return s.store.append(p.SegmentPiece) })
	w.remote = w.newCopier("second", func(p *piece) error {
		ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
		defer cancel()
		_, err := s.cfg.Cluster.Ask(ctx, p.peer, &model.RecordingQuery{Append: p.SegmentPiece})
		if err != nil {
			return fmt.Errorf("%s: %w", p.peer, err)
		}
		return nil
	})
	return w
}

func (w *writer) add(t *Track) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.added = append(w.added, t)
	w.wake.Raise()
}

func (w *writer) run(ctx context.Context) {
	for _, c := range []*copier{w.local, w.remote} {
		w.workers.Go(c.run)
		defer close(c.queue)
	}
	for ctx.Err() == nil {
		if len(w.tracks) == 0 {
			select {
			case <-w.wake:
			case <-ctx.Done():
			}
		}
		_ = wake.Sleep(ctx, blockInterval) // At the end, too, there is something to write.
		w.writeBlocks(time.Now())
	}
}

func (w *writer) writeBlocks(now time.Time) {
	w.mu.Lock()
	w.metrics.bursts.Add(float64(len(w.added)))
	w.tracks, w.added = append(w.tracks, w.added...), nil
	w.mu.Unlock()
	if len(w.tracks) == 0 {
		return
	}
	w.roll(now)
	s := w.segment
	frames := make([]byte, 0, len(w.tracks)<<10)
	w.tracks = slices.DeleteFunc(w.tracks, func(t *Track) bool {
		b := t.cut(s.name, now)
		if b == nil {
			return false
		}
		frames = appendFrame(frames, b)
		if w.cfg.Forwarder != nil {
			w.cfg.Forwarder.Forward(t.burst, b)
		}
		return b.Last
	})
	w.metrics.tracks.Set(float64(len(w.tracks)))
	if len(frames) == 0 {
		return
	}
	p := &piece{SegmentPiece: &model.SegmentPiece{Segment: s.name, Offset: s.size, Frames: frames}, peer: s.peer.Name}
	s.size += int64(len(frames))
	if p.peer == "" {
		p.missed.Add(1)
	} else {
		w.remote.submit(p, &s.peerFailed)
	}
	w.local.submit(p, &s.localFailed)
}

// roll begins a new segment if the present one is full or old, or if a new one would have more copies.
func (w *writer) roll(now time.Time) {
	s, limits := w.segment, w.cfg.Retention
	if s != nil && s.peerFailed.Load() && !s.failureNoted {
		w.failed[s.peer], s.failureNoted = now, true
	}
	peers := w.peers(now)
	if s != nil {
		age, hasPeer := now.Sub(s.began), s.peer.Name != "" && !s.failureNoted
		isFull := s.size >= min(maxSegmentSize, limits.Size/8) || age >= min(maxSegmentAge, limits.Age/2)
		hasBetterPeer := len(peers) > 0 && (!hasPeer || !slices.Contains(peers, s.peer))
		retriesDisk := s.localFailed.Load() && (age >= retryLater || !hasPeer && age >= retrySoon)
		if !isFull && !hasBetterPeer && !retriesDisk {
			return
		}
	}
	w.segment = &openSegment{name: nameOf(now, rand.Uint32()), began: now}
	if len(peers) > 0 {
		w.segment.peer = peers[0]
	}
}

// peers returns the nodes that could take a second copy now, the best first.
func (w *writer) peers(now time.Time) []Member {
	members := w.cfg.Cluster.Members()
	pause := retryLater
	if len(members) == 2 { // There is no other to turn to.
		pause = 5 * retrySoon
	}
	maps.DeleteFunc(w.failed, func(_ Member, at time.Time) bool { return now.Sub(at) >= pause })
	return slices.DeleteFunc(rankPeers(members, w.cfg.Name), func(m Member) bool { return !w.failed[m].IsZero() })
}

// rankPeers returns the other nodes that are in service, with those in another zone first, and otherwise at random.
func rankPeers(members []Member, self string) (others []Member) {
	var zone string
	for _, m := range members {
		if m.Name == self {
			zone = m.Zone
		} else if m.Alive && !m.Leaving {
			others = append(others, m)
		}
	}
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	rank := map[bool]int{true: 1}
	slices.SortStableFunc(others, func(a, b Member) int { return cmp.Compare(rank[a.Zone == zone], rank[b.Zone == zone]) })
	return others
}

// piece is on its way to both copies.
type piece struct {
	*model.SegmentPiece
	peer   string
	missed atomic.Int32 // How many of them it has not reached.
}

// copier writes pieces to one of the two copies, in order.
type copier struct {
	writer   *writer
	copy     string
	write    func(*piece) error
	queue    chan queuedPiece
	queued   atomic.Int64
	failures prometheus.Counter
	loggedAt atomic.Int64

	lastFailure atomic.Pointer[failedWrite]
}

type queuedPiece struct {
	*piece
	failed *atomic.Bool
}

func (w *writer) newCopier(name string, write func(*piece) error) *copier {
	return &copier{
		writer: w, copy: name, write: write, queue: make(chan queuedPiece, maxQueuedPieces), failures: w.metrics.failures.WithLabelValues(name),
	}
}

func (c *copier) submit(p *piece, failed *atomic.Bool) {
	if c.queued.Load() > maxQueuedBytes || len(c.queue) == cap(c.queue) {
		c.fail(queuedPiece{p, failed}, errTooSlow)
		return
	}
	c.queued.Add(int64(len(p.Frames)))
	c.queue <- queuedPiece{p, failed}
}

func (c *copier) run() {
	var broken string // The segment in which a write has failed.
	for p := range c.queue {
		if p.Segment == broken {
			c.fail(p, nil)
		} else if err := c.write(p.piece); err != nil {
			broken = p.Segment
			c.fail(p, err)
		}
		c.queued.Add(-int64(len(p.Frames)))
	}
}

func (c *copier) fail(p queuedPiece, cause error) {
	p.failed.Store(true)
	c.failures.Inc()
	if cause != nil {
		c.lastFailure.Store(&failedWrite{time.Now(), cause})
	}
	if p.missed.Add(1) == 2 {
		c.writer.metrics.droppedBytes.Add(float64(len(p.Frames)))
	}
	if now := time.Now().Unix(); cause != nil && now-c.loggedAt.Load() >= 60 {
		c.loggedAt.Store(now)
		c.writer.cfg.Logger.Error("cannot write a copy of the recordings", "copy", c.copy, "error", cause)
	}
}

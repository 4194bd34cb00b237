// Package recording keeps the voice of calls on the nodes' disks, outside Raft, and finds and plays it again.
//
// The relay gives each recorded talker's packets to a [Track]. Four times a second the writer makes a block of each track, and appends
// those to a segment: a file on this node, and the same bytes on one other. So every copy of a segment is a prefix of the longest.
//
//	track.go, writer.go               from packets to segments
//	store.go, segment.go, index.go    one node's files, and its index of them
//	retention.go, repair.go           deleting segments, and keeping two copies of each
//	scrub.go                          finding and mending damage
//	search.go, audio.go               finding recordings on all nodes, and decoding them
//	warnings.go                       what an operator is told of the disk
package recording

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"holdfast/internal/model"
)

// Member is a node of the cluster.
type Member struct {
	Name, Zone  string
	Incarnation uint64
	// Alive says that it answers. Leaving says that it is about to go, and should be given nothing to keep.
	Alive, Leaving bool
}

// Cluster is the other nodes, and the directory's holds.
type Cluster interface {
	Members() []Member
	// Ask brings a query to a member's Service.Answer. The member may be this node.
	Ask(ctx context.Context, node string, q *model.RecordingQuery) (*model.RecordingReport, error)
	Holds() []*model.Hold
	// SyncHolds returns when Holds has all that the cluster has.
	SyncHolds(ctx context.Context) error
}

// Forwarder is shown all that is recorded. Neither method may block.
type Forwarder interface {
	// Forward must copy what it keeps of the block.
	Forward(*model.Burst, *model.RecordingBlock)
	CallEnded(session uint64)
}

// Retention limits one node's recordings. Sizes are bytes.
type Retention struct {
	Age  time.Duration
	Size int64
	// MinFree is what must stay free on the disk, which the Raft log may share.
	MinFree int64
}

// Config describes a Service.
type Config struct {
	Name, Dir string
	Retention Retention
	// RebuildAfter is how long a node may be down before its older copies are made again elsewhere.
	RebuildAfter time.Duration
	// CodecHelper is the path of holdfast-codecs.
	CodecHelper string
	Cluster     Cluster
	Forwarder   Forwarder // It may be nil.
	Logger      *slog.Logger
	Metrics     prometheus.Registerer
}

// Service is one node's share of the recordings. It is safe for concurrent use.
type Service struct {
	cfg     Config
	metrics metrics
	store   *store
	writer  *writer
	stop    context.CancelFunc
	workers sync.WaitGroup
	// unmended is what the last scrub could not mend. It is nil before the first.
	unmended atomic.Pointer[unmended]
}

type metrics struct {
	bursts, droppedBytes, copiedBytes   prometheus.Counter
	damagedReads, mends                 prometheus.Counter
	failures                            *prometheus.CounterVec
	tracks, singleCopies, damagedCopies prometheus.Gauge
}

// New returns a Service that touches neither its disk nor its cluster before Start.
func New(cfg Config) *Service {
	s := &Service{cfg: cfg, store: newStore(cfg.Dir, cfg.Retention.MinFree, cfg.Logger), stop: func() {}}
	with := promauto.With(cfg.Metrics)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: "holdfast_recording_" + name, Help: help})
	}
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: "holdfast_recording_" + name, Help: help})
	}
	s.metrics = metrics{
		bursts:        counter("bursts_total", "Talk bursts and parties that this node has begun to record."),
		droppedBytes:  counter("dropped_bytes_total", "Recorded voice that reached no disk."),
		copiedBytes:   counter("repaired_bytes_total", "Bytes that this node has sent to make lost copies again."),
		damagedReads:  counter("damaged_reads_total", "Reads of recorded voice that found this node's copy damaged."),
		mends:         counter("mends_total", "Damaged pieces of this node's segments that were replaced from another copy."),
		damagedCopies: gauge("damaged_copies", "Segments on this node with damage that could not be mended."),
		tracks:        gauge("tracks", "Talkers that this node is recording."),
		singleCopies:  gauge("single_copies", "Segments of which only this node is known to have a whole copy, in a cluster of several."),
		failures: with.NewCounterVec(prometheus.CounterOpts{
			Name: "holdfast_recording_write_failures_total", Help: "Writes of recorded voice that failed or came too late, by copy.",
		}, []string{"copy"}),
	}
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "holdfast_recording_stored_bytes", Help: "The size of this node's recordings."},
		func() float64 { return float64(s.store.size()) })
	s.writer = newWriter(s)
	return s
}

// Start returns at once. A large index takes seconds to load, and calls must not wait for that.
func (s *Service) Start() {
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.workers.Go(func() { s.writer.run(ctx) })
	s.workers.Go(func() { s.store.maintain(ctx) })
	go s.store.load()
	go s.keepRetention(ctx)
	go s.keepCopies(ctx)
	go s.keepWhole(ctx)
}

// closeTimeout keeps a hung disk from holding up the node's exit.
const closeTimeout = 2 * time.Second

// Close writes what the tracks still hold.
func (s *Service) Close() {
	s.stop()
	closed := make(chan struct{})
	go func() {
		s.workers.Wait()
		s.store.flush(0)
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
	}
}

// Answer serves a query from this node's own files.
func (s *Service) Answer(ctx context.Context, q *model.RecordingQuery) (*model.RecordingReport, error) {
	report := &model.RecordingReport{}
	if q.Append != nil {
		return report, s.store.append(q.Append)
	}
	err := s.store.awaitLoaded(ctx)
	switch {
	case err != nil:
	case q.Search != nil:
		report.Ids = s.store.search(q.Search, s.visibility())
	case q.PartsOf != nil:
		report.Parts, err = s.store.partsOf(q.PartsOf, s.visibility())
	case q.Read != nil:
		report.Blocks, err = s.store.read(q.Read)
		if errors.Is(err, errFrame) || errors.Is(err, io.EOF) {
			s.metrics.damagedReads.Inc()
			s.store.noteDamage(q.Read.Segment)
		}
	case q.Fetch != nil:
		report.Piece, err = s.store.fetch(q.Fetch)
	case q.Inventory:
		report.Segments, report.AcceptsFrom = s.store.inventory(), s.acceptsFrom()
	default:
		err = errors.New("the query asks for nothing")
	}
	return report, err
}

// askAll returns the answers of the members that give one in time, and the names of the others.
func (s *Service) askAll(ctx context.Context, q *model.RecordingQuery) (answers map[string]*model.RecordingReport, missing []string) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	members := s.cfg.Cluster.Members()
	reports := make([]*model.RecordingReport, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		asking.Go(func() {
			if report, err := s.ask(ctx, m.Name, q); err == nil {
				reports[i] = report
			}
		})
	}
	asking.Wait()
	answers = map[string]*model.RecordingReport{}
	for i, m := range members {
		if reports[i] == nil {
			missing = append(missing, m.Name)
		} else {
			answers[m.Name] = reports[i]
		}
	}
	return answers, missing
}

// askTimeout is for a node whose disk hangs. One that is down fails at once.
const askTimeout = 3 * time.Second

// ask gives up on this node's own disk as it would on another's.
func (s *Service) ask(ctx context.Context, node string, q *model.RecordingQuery) (*model.RecordingReport, error) {
	type answer struct {
		report *model.RecordingReport
		err    error
	}
	answered := make(chan answer, 1)
	go func() {
		report, err := s.cfg.Cluster.Ask(ctx, node, q)
		answered <- answer{report, err}
	}()
	select {
	case a := <-answered:
		return a.report, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

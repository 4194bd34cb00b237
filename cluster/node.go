package cluster

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/internal/platform/pause"
	"holdfast/internal/platform/wake"
)

var (
	errNotRunning = errors.New("the node is not running")
	errVacantSeat = errors.New("no member has that seat")
)

// Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg                          Config
	name                         string
	rebuildAfter, rebalanceAfter time.Duration
	logger                       *slog.Logger
	pause                        *pause.Detector
	metrics                      *metrics

	data      *dataDir
	mesh      *link.Mesh
	roster    *roster
	groups    []*group // By groupID. One with no replica here idles, with an empty log or an old one.
	directory *directory

	ctx              context.Context // Ends at Close.
	cancel           context.CancelFunc
	seating, workers sync.WaitGroup
	close            func() error
	halted           context.Context // Ends when the node halts.
	setHalted        context.CancelCauseFunc

	starting sync.Mutex
	handler  Handler
	started  time.Time
	seated   atomic.Bool // The groups run.
	running  atomic.Bool
	leaving  atomic.Bool
	version  atomic.Int64
}

// Open locks and reads the data directory, or creates it, and binds the link's address.
func Open(cfg Config) (*Node, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	data, err := openDataDir(cfg)
	if err != nil {
		return nil, err
	}
	n := &Node{
		name:           cfg.Name,
		logger:         cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		pause:          cfg.Pause,
		data:           data,
		cfg:            cfg,
		rebuildAfter:   cmp.Or(cfg.RebuildAfter, defaultRebuildAfter),
		rebalanceAfter: cmp.Or(cfg.RebalanceAfter, defaultRebalanceAfter),
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.halted, n.setHalted = context.WithCancelCause(context.Background())
	n.version.Store(int64(data.Format))
	n.close = sync.OnceValue(n.shutDown)
	n.metrics = newMetrics(n)
	if err := n.assemble(cfg); err != nil {
		n.cancel()
		return nil, errors.Join(err, data.close())
	}
	if err := n.metrics.register(cfg.Metrics); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) assemble(cfg Config) (err error) {
	self := link.Identity{
		Name: n.name, Incarnation: n.data.Incarnation, Meta: bytes.Clone(cfg.Meta), Address: cfg.address(), Zone: cfg.Zone, Disk: n.data.Disk,
		Versions: cfg.versions(),
	}
	n.mesh, err = link.Listen(link.Config{
		Self:     self,
		Listen:   cfg.Listen,
		Secrets:  cfg.secrets(),
		Settings: n.data.settings(),
		Pause:    n.pause,
		Logger:   n.logger,
	})
	if err != nil {
		return fmt.Errorf("cluster link: %w", err)
	}
	self.Address = cmp.Or(self.Address, n.mesh.Address())
	for id := range n.data.Chart.Groups {
		n.groups = append(n.groups, newGroup(n, groupID(id)))
	}
	n.directory = newDirectory(n.groups[directoryGroup])
	n.roster = newRoster(n, n.data.Chart, cfg.Peers, self)
	return nil
}

// Start restores the node's state, and joins the others. It does not wait for
// them. Close the node even if Start fails.
func (n *Node) Start(h Handler) error {
	n.starting.Lock()
	defer n.starting.Unlock()
	if n.handler != nil || n.ctx.Err() != nil {
		return errors.New("a node can be started only once")
	}
	n.handler = h
	if n.data.Seat == "" && len(n.data.Founders) == 1 {
		if err := n.data.found(); err != nil {
			return err
		}
	}
	seated := n.data.Seat != ""
	if seated {
		if err := n.startGroups(); err != nil {
			return err
		}
	}
	n.running.Store(true)
	n.mesh.Start(router{n})
	if !seated {
		n.seating.Go(func() {
			err := n.findSeat(n.cfg)
			if err == nil {
				err = n.startGroups()
			}
			if err != nil && n.ctx.Err() == nil {
				n.halt(err)
			}
		})
	}
	n.directory.start()
	n.workers.Go(n.keepChart)
	n.workers.Go(n.watchDisk)
	n.workers.Go(func() {
		for n.await(n.roster.changed) {
			h.Changed()
		}
	})
	return nil
}

func (n *Node) startGroups() error {
	seat := n.data.Seat
	for _, g := range n.groups {
		if err := g.open(seat); err != nil {
			return fmt.Errorf("data directory %s: %s: %w", n.data.path, g.id, err)
		}
	}
	n.started = time.Now()
	n.seated.Store(true)
	n.roster.takeSeat(seat)
	for _, g := range n.groups {
		n.workers.Go(g.compact)
		n.workers.Go(g.steward)
		n.workers.Go(g.holdOffice)
	}
	n.workers.Go(n.directory.learn)
	return nil
}

// Close stops the node at once, and waits for the handler's calls to return.
// Unless Leave came first, the others take it for a crash.
func (n *Node) Close() error { return n.close() }

func (n *Node) shutDown() error {
	n.starting.Lock()
	defer n.starting.Unlock()
	n.running.Store(false)
	n.cancel()
	err := n.mesh.Close()
	n.seating.Wait()
	for _, g := range n.groups {
		if g.raft != nil {
			err = errors.Join(err, g.raft.Shutdown().Error())
		}
	}
	n.workers.Wait()
	n.metrics.unregister()
	return errors.Join(err, n.data.close())
}

// Leave tells the others that this node is going, and hands over all that it
// leads. It returns when each of its groups has another leader, or cannot have
// one. Until Close, the node still votes, stores and carries messages.
func (n *Node) Leave(ctx context.Context) error {
	n.leaving.Store(true)
	n.roster.leave()
	for {
		o := n.roster.outlook()
		if !n.seated.Load() || !slices.ContainsFunc(o.groups, n.mustHandOver) {
			return nil
		}
		select {
		case <-o.stale:
		case <-ctx.Done():
			return ctx.Err()
		case <-n.ctx.Done():
			return errNotRunning
		}
	}
}

func (n *Node) mustHandOver(g groupOutlook) bool {
	return g.votes(n.name) && g.Quorum && len(g.heirs) > 0 && (g.Leader == "" || g.Leader == n.name)
}

// Shards returns the number of shards.
func (n *Node) Shards() int { return n.data.Shards }

// ShardOf returns the shard that holds a slot.
func (n *Node) ShardOf(slot int) int { return slot % n.data.Shards }

// Incarnation is greater at each Open.
func (n *Node) Incarnation() uint64 { return n.data.Incarnation }

// View returns what this node knows of the cluster. It takes no lock.
func (n *Node) View() *View { return n.roster.outlook().view }

// await reports false if the node closes first.
func (n *Node) await(s wake.Signal) bool {
	select {
	case <-s:
		return n.ctx.Err() == nil
	case <-n.ctx.Done():
		return false
	}
}

// sleep returns early if the node closes.
func (n *Node) sleep(d time.Duration) { _ = wake.Sleep(n.ctx, d) }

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
	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/internal/platform/pause"
	"holdfast/internal/platform/wake"
)

var errNotRunning = errors.New("the node is not running")

// Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg                          Config
	name                         string
	rebuildAfter, rebalanceAfter time.Duration
	logger                       *slog.Logger
	pause                        *pause.Detector
	metrics                      *metrics

	data      *store.Dir
	mesh      *link.Mesh
	peers     *peerTracker
	groups    []*group // By GroupID. One with no replica here idles, with an empty log or an old one.
	directory *directory

	ctx           context.Context // Ends at Close.
	cancel        context.CancelFunc
	bootstrapping sync.WaitGroup // Holds the goroutine that starts the groups late, if there is one.
	workers       sync.WaitGroup
	close         func() error
	halted        context.Context // Ends when the node halts.
	setHalted     context.CancelCauseFunc

	starting      sync.Mutex
	handler       Handler
	started       time.Time
	groupsRunning atomic.Bool
	running       atomic.Bool
	leaving       atomic.Bool
	slowDisk      atomic.Bool
	version       atomic.Int64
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
		return nil, errors.Join(err, data.Close())
	}
	if err := n.metrics.register(cfg.Metrics); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) assemble(cfg Config) (err error) {
	self := link.Identity{
		Name: n.name, Incarnation: n.data.Incarnation, Meta: bytes.Clone(cfg.Meta),
		Address: cfg.address(), Zone: cfg.Zone, Disk: n.data.Disk, Versions: cfg.versions(),
	}
	n.mesh, err = link.Listen(link.Config{
		Self:           self,
		Listen:         cfg.Listen,
		Secrets:        cfg.secrets(),
		Settings:       n.data.Settings(),
		MaxHandshakes:  cfg.MaxHandshakes,
		MaxSplices:     cfg.MaxSplices,
		FailureTimeout: cfg.failureTimeout(),
		Pause:          n.pause,
		Logger:         n.logger,
	})
	if err != nil {
		return fmt.Errorf("cluster link: %w", err)
	}
	self.Address = cmp.Or(self.Address, n.mesh.Address())
	for id := range n.data.Topology.Groups {
		n.groups = append(n.groups, newGroup(n, topology.GroupID(id)))
	}
	n.directory = newDirectory(n.groups[topology.Directory])
	n.peers = newPeerTracker(n, n.data.Topology, cfg.Peers, self)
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
	if n.data.ServerID == "" && len(n.data.BootstrapPeers) == 1 {
		if err := bootstrap(n.data); err != nil {
			return err
		}
	}
	hasServerID := n.data.ServerID != ""
	if hasServerID {
		if err := n.startGroups(); err != nil {
			return err
		}
	}
	n.running.Store(true)
	n.mesh.Start(router{n})
	if !hasServerID {
		n.bootstrapping.Go(func() {
			err := n.bootstrapOrRejoin()
			if err == nil {
				err = n.startGroups()
			}
			if err != nil && n.ctx.Err() == nil {
				n.halt(err)
			}
		})
	}
	n.directory.start()
	n.workers.Go(n.persistTopology)
	n.workers.Go(n.watchDisk)
	n.workers.Go(n.watchDiskSpeed)
	n.workers.Go(func() {
		for n.await(n.peers.viewChanged) {
			h.Changed()
		}
	})
	return nil
}

func (n *Node) startGroups() error {
	serverID := n.data.ServerID
	for _, g := range n.groups {
		if err := g.raft.Start(serverID); err != nil {
			return inDataDir(n.data.Path, fmt.Errorf("%s: %w", g.id, err))
		}
	}
	n.started = time.Now()
	n.groupsRunning.Store(true)
	n.peers.groupsStarted(serverID)
	for _, g := range n.groups {
		n.workers.Go(g.compact)
		n.workers.Go(g.manageLeadership)
		n.workers.Go(g.leaderLoop)
	}
	n.workers.Go(n.directory.learnCommits)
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
	n.bootstrapping.Wait()
	for _, g := range n.groups {
		err = errors.Join(err, g.raft.Shutdown())
	}
	n.workers.Wait()
	n.metrics.unregister()
	return errors.Join(err, n.data.Close())
}

// Leave tells the others that this node is going, and hands over all that it
// leads. It returns when each of its groups has another leader, or cannot have
// one. Until Close, the node still votes, stores and carries messages.
func (n *Node) Leave(ctx context.Context) error {
	n.leaving.Store(true)
	n.peers.leave()
	for {
		cs := n.state()
		if !n.groupsRunning.Load() || !slices.ContainsFunc(cs.groups, n.mustHandOver) {
			return nil
		}
		select {
		case <-cs.changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-n.ctx.Done():
			return errNotRunning
		}
	}
}

func (n *Node) mustHandOver(gs groupState) bool {
	return gs.Votes(n.name) && gs.Quorum && len(gs.transferees) > 0 && (gs.Leader == "" || gs.Leader == n.name)
}

// Shards returns the number of shards.
func (n *Node) Shards() int { return n.data.Shards }

// ShardOf returns the shard that holds a slot.
func (n *Node) ShardOf(slot int) int { return slot % n.data.Shards }

// Incarnation is greater at each Open.
func (n *Node) Incarnation() uint64 { return n.data.Incarnation }

// View returns what this node knows of the cluster. It takes no lock.
func (n *Node) View() *View { return n.state().view }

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

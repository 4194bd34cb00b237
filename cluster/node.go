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
	"holdfast/internal/pause"
)

var errNotRunning = errors.New("the node is not running")

// Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	name    string
	logger  *slog.Logger
	pause   *pause.Detector
	metrics *metrics

	data      *dataDir
	mesh      *link.Mesh
	roster    *roster
	groups    map[groupID]*group // Those with a replica here.
	directory *directory

	ctx     context.Context // Ends at Close.
	cancel  context.CancelFunc
	workers sync.WaitGroup
	close   func() error

	starting sync.Mutex
	handler  Handler
	started  time.Time
	running  atomic.Bool
	leaving  atomic.Bool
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
		name:   cfg.Name,
		logger: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		pause:  cfg.Pause,
		data:   data,
		groups: map[groupID]*group{},
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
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
	self := link.Identity{Name: n.name, Incarnation: n.data.Incarnation, Meta: bytes.Clone(cfg.Meta)}
	addresses, others := map[string]string{}, map[string]string{}
	for _, p := range cfg.Peers {
		addresses[p.Name] = p.Address
		if p.Name != n.name {
			others[p.Name] = p.Address
		}
	}
	n.mesh, err = link.Listen(link.Config{
		Self:     self,
		Listen:   cfg.Listen,
		Peers:    others,
		Secret:   cfg.Secret,
		Settings: n.data.settings(),
		Pause:    n.pause,
		Logger:   n.logger,
	})
	if err != nil {
		return fmt.Errorf("cluster link: %w", err)
	}
	addresses[n.name] = cmp.Or(addresses[n.name], n.mesh.Address())

	places := placeGroups(n.data.manifest)
	for id, place := range places {
		if place.holds(n.name) {
			n.groups[groupID(id)] = newGroup(n, groupID(id))
		}
	}
	n.directory = newDirectory(n.groups[directoryGroup])
	n.roster = newRoster(n, places, addresses, self)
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
	for id, g := range n.groups {
		if err := g.open(); err != nil {
			return fmt.Errorf("%s: %w", id, err)
		}
	}
	n.started = time.Now()
	n.running.Store(true)
	n.mesh.Start(router{n})
	for _, g := range n.groups {
		n.workers.Go(g.compact)
		if g.outlook().votes(n.name) {
			n.workers.Go(g.steward)
			n.workers.Go(g.holdOffice)
		}
	}
	n.directory.start()
	n.workers.Go(func() {
		for n.await(n.roster.changed) {
			h.Changed()
		}
	})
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
		if !slices.ContainsFunc(o.groups, n.mustHandOver) {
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

// signal wakes one goroutine. Raising it twice before that looks is raising it once.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// await reports false if the node closes first.
func (n *Node) await(s signal) bool {
	select {
	case <-s:
		return n.ctx.Err() == nil
	case <-n.ctx.Done():
		return false
	}
}

// sleep returns early if the node closes.
func (n *Node) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-n.ctx.Done():
	}
}

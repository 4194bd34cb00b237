package node

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
	"holdfast/internal/platform/wake"
	"holdfast/internal/shard"
	"holdfast/media"
)

// The life of one isolated shard on its host: it opens, serves, is merged (isolation_merge.go), and its log is deleted.

const (
	// hostWait is how long a node leaves a lost shard to a better host that has not taken it.
	hostWait = 500 * time.Millisecond
	// maxIdle is how old a log may be for its calls to go on after a merge. Radios have given up on an older one's.
	maxIdle = 3 * time.Minute
	// failurePause follows a term in which the shard has failed.
	failurePause = 100 * time.Millisecond
)

// isolatedHost runs an isolated shard on this node, whenever one is needed.
type isolatedHost struct {
	*isolator
	id     int
	table  string
	config shard.Config
	block  func() *media.Guest

	changed   wake.Signal // Something that it steers by may have.
	isRunning atomic.Bool
	current   atomic.Pointer[shard.Shard] // Nil while it is closed.
	isServing atomic.Bool
	// isWanted says that distress waits at this node's edge. A node that has stepped back opens a shard for nothing less.
	isWanted atomic.Bool
}

func (h *isolatedHost) startIfNeeded(ctx context.Context) {
	if isolation.IsServed(h.cluster.View().Shards[h.id]) {
		h.isWanted.Store(false)
	}
	h.changed.Raise()
	mayResume := h.log.Has(h.table) && h.hasReadDirectoryLog()
	if h.isRunning.Load() || !h.shouldServe() && !mayResume {
		return
	}
	h.isRunning.Store(true)
	h.workers.Go(func() {
		defer h.wake.Raise()
		defer h.isRunning.Store(false)
		for !h.runTerm(ctx) && wake.Sleep(ctx, failurePause) == nil {
			continue
		}
	})
}

// shouldServe reports whether this node is the one to take the shard's new calls.
func (h *isolatedHost) shouldServe() bool {
	now := h.situation.Load()
	lostFor, isLost := now.lostShards[h.id]
	host, found := isolation.Host(h.candidates(h.id))
	switch {
	case !isLost || isolation.IsServed(h.cluster.View().Shards[h.id]):
		return false
	case host.Serves:
		return host.Name == h.cfg.Name
	case now.steppedBack:
		return h.isWanted.Load()
	}
	return !found || host.Name == h.cfg.Name || lostFor >= hostWait
}

// candidates returns the linked nodes that serve a shard in isolation, or could.
func (i *isolator) candidates(shard int) (candidates []isolation.Candidate) {
	replicas := i.cluster.View().Shards[shard].Replicas
	for name, m := range i.membersByName() {
		serves := slices.Contains(m.status.GetServes(), uint32(shard))
		if m.servesClients() || serves && (m.Leaving || name == i.cfg.Name) {
			candidates = append(candidates, isolation.Candidate{Name: name, Serves: serves, IsReplica: slices.Contains(replicas, name)})
		}
	}
	return candidates
}

// servingHost returns the node whose isolated shard takes a shard's new calls, or "".
func (i *isolator) servingHost(shard int) string {
	if host, _ := isolation.Host(i.candidates(shard)); host.Serves {
		return host.Name
	}
	return ""
}

// hostsOf returns the linked nodes that run an isolated shard, which may only be finishing its calls.
func (i *isolator) hostsOf(shard uint32) (names []string) {
	for name, m := range i.membersByName() {
		if (m.Alive || m.Leaving || name == i.cfg.Name) && slices.Contains(m.status.GetHosts(), shard) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// hostOfID returns the linked node whose isolated shard has made a leg's or a session's ID, or "".
func (i *isolator) hostOfID(shard uint32, id uint64) string {
	if !model.IsIsolated(id) {
		return ""
	}
	for _, host := range i.hostsOf(shard) {
		if model.MayBeHostedBy(id, host) {
			return host
		}
	}
	return ""
}

// runTerm reports whether all has been merged, and the log deleted. Otherwise the shard has failed, or the node is stopping.
func (h *isolatedHost) runTerm(ctx context.Context) (isDone bool) {
	ctx, endTerm := context.WithCancel(ctx)
	term := isolation.NewTerm(ctx, h.log, h.table)
	config := h.config
	config.Cluster, config.Block, config.IsolationID = isolatedCluster{shardCluster{h.cluster, h.Node}}, h.block(), term.Isolation()
	config.MediaAddress, config.Floating, config.FitnessChanged = h.ownMediaAddress(), false, func() {}
	s := shard.New(config)
	var leading sync.WaitGroup
	leading.Go(func() {
		defer endTerm()
		s.Lead(term)
	})
	h.current.Store(s)
	h.announce(true, false)

	isDone = h.steer(ctx, s, term.Idle > maxIdle)

	h.announce(false, false)
	h.current.Store(nil)
	endTerm()
	leading.Wait()
	s.Close()
	if isDone {
		h.log.Drop(h.table)
		h.cfg.Logger.Info("an isolated shard has been merged", "shard", h.id)
	}
	return isDone
}

// steer has the shard serve or be merged, as the cluster changes around it. It reports whether nothing is left of it.
func (h *isolatedHost) steer(ctx context.Context, s *shard.Shard, isStale bool) (isDone bool) {
	m := &merger{isolatedHost: h, shard: s, dropsCalls: isStale}
	poll := time.NewTicker(isolationPoll)
	defer poll.Stop()
	for {
		select {
		case <-ctx.Done():
			return false
		case <-h.changed:
		case <-poll.C:
		}
		switch shouldServe := h.shouldServe(); {
		case shouldServe && !h.isServing.Load():
			if s.Inherit(ctx, isolation.RecordsIn(h.storedRecords())) == nil {
				m = &merger{isolatedHost: h, shard: s}
				h.announce(true, true)
			}
		case !shouldServe && h.isServing.Load():
			h.announce(true, false)
			_ = s.StopServing(ctx) // It fails only if the term has ended.
		case m.step(ctx):
			return true
		}
	}
}

func (h *isolatedHost) storedRecords() []cluster.Change {
	records, err := h.cluster.StoredRecords(h.id)
	if err != nil {
		h.cfg.Logger.Error("cannot read the end of a shard's log, so isolation uses an older copy", "shard", h.id, "cause", err)
	}
	return records
}

func (h *isolatedHost) announce(hosts, serves bool) {
	set := func(list []uint32, isMember bool) []uint32 {
		list = slices.DeleteFunc(list, func(id uint32) bool { return id == uint32(h.id) })
		if isMember {
			list = append(list, uint32(h.id))
		}
		return list
	}
	h.isServing.Store(serves)
	h.editEdgeStatus(func(s *model.EdgeStatus) { s.Hosts, s.Serves = set(s.Hosts, hosts), set(s.Serves, serves) })
}

// submit drops a request in a former call unless the shard serves. Its edge then forwards it again, to whoever does.
func (h *isolatedHost) submit(m *model.ForwardedMessage) {
	leg := m.Message.Leg
	if s := h.current.Load(); s != nil && (h.isServing.Load() || leg == 0 || model.IsIsolated(leg)) {
		s.Submit(m)
	}
}

// isolatedCluster is the cluster as an isolated shard sees it. Without a quorum, this node's copy of the directory is the best there is.
type isolatedCluster struct{ shardCluster }

func (isolatedCluster) DirectoryCurrent() bool { return true }

func (c isolatedCluster) SyncDirectory(ctx context.Context) error { return c.CatchUpDirectory(ctx) }

package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

var errNotProvisioned = errors.New("the cluster is not provisioned: start a node with --provision")

// apiSource answers the API.
type apiSource struct{ *Node }

func (s apiSource) Ready() error {
	view := s.cluster.View()
	switch {
	case s.Err() != nil:
		return s.Err()
	case s.leaving.Load():
		return errors.New("this node is leaving")
	case s.membersByName()[s.cfg.Name].Drained:
		return errors.New("this node is drained")
	case s.isolator.err() != nil:
		return s.isolator.err()
	case view.Directory.Leader == "" || !s.cluster.DirectoryCurrent():
		return errors.New("the directory has no leader")
	case !s.membersByName()[s.cfg.Name].Alive:
		return errors.New("this node's disk does not answer")
	case s.cluster.DiskErr() != nil && !s.leadsAShard(view): // If it leads on, no other node is better, and it still serves.
		return s.cluster.DiskErr()
	case s.directory.System() == nil:
		return errNotProvisioned
	}
	for id, shard := range view.Shards {
		if err := s.unfit(id); err != nil {
			return err
		}
		if shard.Leader == "" || !shard.Quorum {
			return fmt.Errorf("shard %d has no leader", id)
		}
	}
	return s.floatingSIP.err()
}

func (n *Node) leadsAShard(view *cluster.View) bool {
	return slices.ContainsFunc(view.Shards, func(s cluster.Shard) bool { return s.Leader == n.cfg.Name })
}

// Reachable reports whether a binding's own flow can be sent on. Without a NAT in the way, any node can send to a UDP client.
func (s apiSource) Reachable(b *model.Binding) bool {
	_, alive := shardCluster{s.cluster, s.Node}.Edge(b.Flow)
	hasStandIn := !b.Flow.Reliable() && !b.BehindNAT() || b.Flow.Core && !b.Flow.Secure()
	return !b.Closed && (alive || hasStandIn)
}

func (s apiSource) Domain() string { return s.directory.System().GetDomain() }

func (s apiSource) OwnCopy() *directory.Directory { return s.directory }

func (s apiSource) Sessions(ctx context.Context) ([]*model.SessionReport, error) {
	all, err := s.askAll(ctx, false)
	return all.GetSessions(), err
}

func (s apiSource) Emergencies(ctx context.Context) ([]*model.EmergencyReport, error) {
	all, err := s.askAll(ctx, true)
	return all.GetEmergencies(), err
}

func (s apiSource) Order(ctx context.Context, order *model.Order) (bool, error) {
	slot := slotOf(order.Group)
	if order.Session != 0 {
		slot = model.SlotOf(order.Session)
	}
	q := &model.Query{Shard: edgeShards(s).ShardOf(slot), Order: order}
	done, isSettled, err := s.orderIsolated(ctx, q)
	if isSettled {
		return done, err
	}
	report, err := s.askShard(ctx, q)
	return done || report.GetDone(), err
}

// askAll joins every shard's report of its sessions, or else of its emergencies.
func (s apiSource) askAll(ctx context.Context, emergencies bool) (*model.Report, error) {
	all, reports := &model.Report{}, make([]*model.Report, len(s.shards))
	asking, untilFailure := errgroup.WithContext(ctx)
	for id := range reports {
		asking.Go(func() (err error) {
			reports[id], err = s.askShard(untilFailure, &model.Query{Shard: uint32(id), Emergencies: emergencies})
			return err
		})
	}
	if err := asking.Wait(); err != nil {
		return nil, err
	}
	for _, r := range reports {
		join(all, r)
	}
	s.addIsolated(ctx, all, emergencies, nil)
	return all, nil
}

func (s apiSource) Group(ctx context.Context, id string) (*model.GroupReport, error) {
	report, err := s.askShard(ctx, &model.Query{Shard: edgeShards(s).ShardOf(slotOf(id)), Group: id})
	return report.GetGroup(), err
}

func (s apiSource) Directory(ctx context.Context) (*directory.Directory, error) {
	if err := s.syncDirectory(ctx); errors.Is(err, cluster.ErrNoQuorum) {
		return s.directory, fmt.Errorf("the directory cannot be read: %w; %s", err, s.isolator.advice())
	} else if err != nil {
		return s.directory, fmt.Errorf("the directory cannot be read: %w", err)
	}
	if s.directory.System() == nil {
		return s.directory, errNotProvisioned
	}
	return s.directory, nil
}

func (s apiSource) AwaitAllNodes(ctx context.Context) {
	var asking sync.WaitGroup
	for _, m := range s.cluster.View().Members {
		asking.Go(func() { _, _ = s.askNode(ctx, m.Name, &model.Query{CatchUp: true}) }) // One that fails catches up by itself.
	}
	asking.Wait()
}

func (s apiSource) Alias(ctx context.Context, id string) (*alias.Alias, alias.Directory, error) {
	if _, err := s.Directory(ctx); err != nil {
		return nil, nil, err
	}
	return s.directory.Alias(id), s.shards[0].Users(), nil // Every shard has the same view of them.
}

func (s apiSource) Drain(ctx context.Context, name string, drained bool) error {
	return s.cluster.Drain(ctx, name, drained)
}

func (s apiSource) Remove(ctx context.Context, name string) error { return s.cluster.Remove(ctx, name) }

func (s apiSource) Backup(ctx context.Context) (*cluster.Backup, error) { return s.cluster.Backup(ctx) }

func (s apiSource) Checksums() []cluster.Checksum { return s.cluster.Checksums() }

func (s apiSource) PullTrace(ctx context.Context, node string, pull *model.TracePull) (*model.Trace, error) {
	pull = &model.TracePull{Id: pull.Id, User: pull.User, Floors: s.cluster.Version() >= cluster.Version2}
	report, err := s.askNode(ctx, node, &model.Query{Trace: pull})
	return report.GetTrace(), err
}

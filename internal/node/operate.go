package node

import (
	"context"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/secret"
	"holdfast/internal/shard"
)

// How a node comes into the cluster, and goes out of it.

// edgeHandover is how long a leaving node stays at least, for the dialogs that use its edge to move.
const edgeHandover = 500 * time.Millisecond

func (cfg Config) cluster() cluster.Config {
	return cluster.Config{
		Name: cfg.Name, Listen: cfg.Link.String(), Peers: cfg.Peers, Dir: cfg.Dir, Secret: cfg.Secret, PreviousSecret: cfg.PreviousSecret,
		Shards: cfg.Shards, Replicas: cfg.Replicas, Zone: cfg.Zone, RebuildAfter: cfg.RebuildAfter, RebalanceAfter: cfg.RebalanceAfter,
		Meta: describe(cfg), Logger: cfg.Logger,
	}
}

func (cfg Config) tokens() []string {
	tokens := []string{secret.Token(cfg.Secret)}
	if cfg.PreviousSecret != nil {
		tokens = append(tokens, secret.Token(cfg.PreviousSecret))
	}
	return tokens
}

// Join has a new node admitted through one of the addresses. Start comes next.
func Join(ctx context.Context, cfg Config, addresses []string) error {
	return cluster.Join(ctx, cfg.cluster(), addresses)
}

// Done is closed when the node can take no further part in the cluster.
func (n *Node) Done() <-chan struct{} { return n.cluster.Done() }

// Err says why, or is nil.
func (n *Node) Err() error { return n.cluster.Err() }

// Needed reports whether the node may have calls that no other can take over.
func (n *Node) Needed() bool {
	return n.cluster.DirectoryCurrent() && slices.ContainsFunc(n.cluster.View().Shards, func(s cluster.Shard) bool { return !s.Quorum })
}

// Leave hands the node's calls over to the others, as far as they can take them, and relays until their legs have moved.
func (n *Node) Leave(ctx context.Context) error {
	n.leaving.Store(true)
	if err := n.cluster.Leave(ctx); err != nil {
		return err
	}
	if !slices.ContainsFunc(n.cluster.View().Members, func(m cluster.Member) bool { return m.Alive && m.Name != n.cfg.Name }) && n.Err() == nil {
		return nil
	}
	err := sleep(ctx, edgeHandover)
	for err == nil && slices.ContainsFunc(n.shards, (*shard.Shard).Lingering) {
		err = sleep(ctx, retryInterval)
	}
	return err
}

func (s source) Drain(ctx context.Context, name string, drained bool) error {
	return s.cluster.Drain(ctx, name, drained)
}

func (s source) Remove(ctx context.Context, name string) error { return s.cluster.Remove(ctx, name) }

func (s source) Backup(ctx context.Context) (*cluster.Backup, error) { return s.cluster.Backup(ctx) }

func (s source) Checksums() []cluster.Checksum { return s.cluster.Checksums() }

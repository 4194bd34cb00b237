package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/topology"
	"holdfast/internal/platform/pause"
)

const (
	defaultShards   = 6
	defaultReplicas = 3

	defaultRebuildAfter   = 5 * time.Minute
	defaultRebalanceAfter = 10 * time.Second
)

// DefaultFailureTimeout stands in for a Config.FailureTimeout of zero.
const DefaultFailureTimeout = link.DefaultFailureTimeout

// CheckFailureTimeout refuses a time that cannot serve as Config.FailureTimeout.
func CheckFailureTimeout(d time.Duration) error {
	// A node notices its own pause only if that lasts 250 ms, so with less it would blame its peers for one.
	// Raft's own timeout is 3 s, and the link must decide first.
	const least, most = 300 * time.Millisecond, 2 * time.Second
	if d < least || d > most {
		return fmt.Errorf("the failure timeout must be from %v to %v, not %v", least, most, d)
	}
	return nil
}

// Peer names a node and the host:port of its link.
type Peer struct{ Name, Address string }

// Config describes one node.
type Config struct {
	Name string
	// Listen is the host:port of the link. Outgoing connections leave from its host.
	Listen string
	// Peers are the bootstrap peers: the cluster's first members, this node included. Without
	// any, it bootstraps a cluster alone, unless Join came first.
	Peers []Peer
	// Dir is the data directory.
	Dir string
	// Secret is the same on every node. The link's keys derive from it.
	Secret []byte
	// PreviousSecret links it to nodes that do not have Secret yet. It may be nil.
	PreviousSecret []byte
	// Zone names what fails together. A shard's replicas are kept in different zones, as far as can be.
	Zone string
	// RebuildAfter is how long a node may be down before its replicas are rebuilt elsewhere. Zero means 5 minutes.
	RebuildAfter time.Duration
	// RebalanceAfter is how long a busy shard stays with a leader that has more than its share. Zero means 10 seconds.
	RebalanceAfter time.Duration
	// FailureTimeout is the least silence after which a peer counts as failed. A distant peer gets longer. Zero means 400 ms.
	FailureTimeout time.Duration
	// Shards is fixed at creation. Zero means the stored value, or 6.
	Shards int
	// Replicas is fixed at creation. Zero means the stored value, or 3.
	// A shard has no more replicas than there are nodes.
	Replicas int
	// MaxHandshakes bounds the incoming link connections that are not yet authenticated, each of
	// which holds a descriptor. One more closes the oldest. Zero means 256.
	MaxHandshakes int
	// MaxSplices bounds the links that this node forwards between nodes that cannot reach each other.
	// Each holds two descriptors. Zero means 32.
	MaxSplices int
	// Meta is opaque, and shown to every node in Member.Meta.
	Meta []byte

	// These three may be nil.
	Pause   *pause.Detector
	Logger  *slog.Logger
	Metrics prometheus.Registerer

	wall       func() time.Time // Nil but in tests.
	maxVersion int              // Zero but in tests, where it stands for an older build.
}

func (c Config) check() error {
	names := c.bootstrapPeers()
	switch {
	case c.Dir == "":
		return errors.New("a node needs a data directory")
	case c.Shards < 0 || c.Shards > topology.MaxShards:
		return fmt.Errorf("the shard count must be from 1 to %d, not %d", topology.MaxShards, c.Shards)
	case c.Replicas < 0 || c.Replicas > topology.MaxReplicas:
		return fmt.Errorf("the replica count must be from 1 to %d, not %d", topology.MaxReplicas, c.Replicas)
	case len(names) > topology.MaxNodes:
		return fmt.Errorf("a cluster has at most %d nodes, not %d", topology.MaxNodes, len(names))
	case !slices.Contains(names, c.Name):
		return fmt.Errorf("the peers %v do not include this node, %q", names, c.Name)
	case len(c.Zone) > topology.MaxName:
		return fmt.Errorf("a zone's name has at most %d bytes, unlike %q", topology.MaxName, c.Zone)
	case c.RebuildAfter < 0 || c.RebalanceAfter < 0:
		return errors.New("the times to rebuild and to rebalance after cannot be negative")
	case c.MaxHandshakes < 0:
		return errors.New("the limit on handshakes cannot be negative")
	case c.MaxSplices < 0:
		return errors.New("the limit on splices cannot be negative")
	case len(names) > 1 && len(c.Secret) == 0:
		return errors.New("a cluster of several nodes needs a secret")
	}
	for i, name := range names {
		if err := topology.CheckName(name); err != nil {
			return err
		}
		if i > 0 && name == names[i-1] {
			return fmt.Errorf("two peers are named %q", name)
		}
	}
	for _, p := range c.Peers {
		if _, _, err := net.SplitHostPort(p.Address); err != nil {
			return fmt.Errorf("peer %s: %w", p.Name, err)
		}
	}
	return CheckFailureTimeout(c.failureTimeout())
}

func (c Config) failureTimeout() time.Duration {
	return cmp.Or(c.FailureTimeout, DefaultFailureTimeout)
}

// bootstrapPeers returns the sorted names of the cluster's first members.
func (c Config) bootstrapPeers() []string {
	if len(c.Peers) == 0 {
		return []string{c.Name}
	}
	var names []string
	for _, p := range c.Peers {
		names = append(names, p.Name)
	}
	slices.Sort(names)
	return names
}

// address returns where the others reach this node, or "" if the kernel is to choose its port.
func (c Config) address() string {
	if i := slices.IndexFunc(c.Peers, func(p Peer) bool { return p.Name == c.Name }); i >= 0 {
		return c.Peers[i].Address
	}
	if strings.HasSuffix(c.Listen, ":0") {
		return ""
	}
	return c.Listen
}

// versions returns those that this node speaks.
func (c Config) versions() link.Versions {
	return link.Versions{MinVersion: oldestVersion, MaxVersion: cmp.Or(c.maxVersion, latestVersion)}
}

func (c Config) now() time.Time {
	if c.wall != nil {
		return c.wall()
	}
	return time.Now()
}

func (c Config) secrets() [][]byte {
	if c.PreviousSecret == nil {
		return [][]byte{c.Secret}
	}
	return [][]byte{c.Secret, c.PreviousSecret}
}

// Package raftnode is one replica of one Raft group, run by hashicorp/raft. The rest of the
// cluster uses the library only through it, apart from the log (wal) and the RPCs (transport).
//
// node.go is the library's ordinary API. inject.go steers it with RPCs that no peer has sent, leader_sync.go
// lets a leader write while its followers do, storage.go prepares and reads its files, and snapshots.go
// keeps large ones from holding up the log. Those four rest on the internals of v1.7.2, so this package
// tests each of their functions. Run those tests first when you change the library's version.
package raftnode

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/transport"
)

const (
	// timeout is Raft's own for heartbeats, elections and the leader's lease. It is only the fallback behind the link's failure
	// detector, so it can be slow. That saves CPU, because the library sends ten heartbeats in each timeout, even when idle.
	timeout = 3 * time.Second
	// MaxAppend is how many entries one RPC may carry.
	MaxAppend = 32
)

// ErrUnknownServer is what Config.Await returns for a server that is no longer a member's.
var ErrUnknownServer = errors.New("no member has that server ID")

// Role is what a replica is in its present term.
type Role = raft.RaftState

// The roles of the Raft paper.
const (
	Follower  = raft.Follower
	Candidate = raft.Candidate
	Leader    = raft.Leader
)

// StateMachine is what the committed entries are applied to.
type StateMachine interface {
	Apply(term, index uint64, data []byte)
	// Snapshot captures the state, and returns a function that writes it while later entries are applied.
	Snapshot() func(io.Writer) error
	Restore(io.Reader) error
}

// Config describes one replica. All of it is required.
type Config struct {
	Storage      Storage
	StateMachine StateMachine
	Logger       *slog.Logger

	Mesh  *link.Mesh
	Route link.Route // Requests on it must reach Serve on the other nodes.
	Clock transport.Clock
	// Await returns the name of a server's node, when that can take part in Raft.
	Await func(ctx context.Context, serverID string) (string, error)

	// RoleChanged is called from Raft's main loop, so it must not wait for Raft.
	RoleChanged func(role Role, term uint64)
	// Appended is called when a leader has added to this node's log. It must not block.
	Appended func()
	// Replicated is called when a follower has stored so many entries of ours, before Raft hears of that.
	Replicated func(entries int, lastIndex uint64)
	// DiskFailed is called when a term, a vote or a leader's entry could not be stored. From then on no RPC may be sent or answered.
	DiskFailed func(error)
}

// Node is safe for concurrent use once Start has returned.
type Node struct {
	cfg       Config
	life      context.Context
	raft      *raft.Raft
	transport *transport.Transport
	log       *logStore
	leading   atomic.Bool // Raft's main loop sets it.
}

// New returns a Node that works from Start until life ends.
func New(life context.Context, cfg Config) *Node {
	n := &Node{cfg: cfg, life: life, log: &logStore{Group: cfg.Storage.Log}}
	n.log.mayDeferSync = n.mayDeferSync
	n.transport = transport.New(life, transport.Config{
		Await:      cfg.Await,
		Mesh:       cfg.Mesh,
		Route:      cfg.Route,
		Clock:      cfg.Clock,
		Appended:   cfg.Appended,
		Installed:  n.forgetLogEnd,
		Replicated: n.replicated,
	})
	return n
}

// Start restores the last snapshot, and starts Raft as a follower.
func (n *Node) Start(serverID string) error {
	n.transport.Self = serverID
	logger := newLogger(n.cfg.Logger)
	snapshots, err := n.cfg.Storage.openSnapshots(logger)
	if err != nil {
		return err
	}
	n.raft, err = raft.NewRaft(&raft.Config{
		ProtocolVersion:    raft.ProtocolVersionMax,
		LocalID:            raft.ServerID(serverID),
		HeartbeatTimeout:   timeout,
		ElectionTimeout:    timeout,
		LeaderLeaseTimeout: timeout,
		CommitTimeout:      time.Second, // How long an idle shard's followers may take to apply its last entry.
		MaxAppendEntries:   MaxAppend,
		BatchApplyCh:       true, // So that Propose never waits for Raft's main loop.
		SnapshotInterval:   24 * time.Hour,
		SnapshotThreshold:  math.MaxUint64,
		NoLegacyTelemetry:  true,
		Logger:             logger,
	}, fsm{n.cfg.StateMachine}, n.log, stableStore{n.log.Group, n.cfg.DiskFailed}, snapshots, n.transport)
	if err != nil {
		return fmt.Errorf("%w; empty the data directory, and the node will be rebuilt from the others", err)
	}
	// An observer's filter runs in Raft's main loop, so the term that it reads is that of the change.
	n.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if role, ok := o.Data.(Role); ok {
			n.leading.Store(role == Leader)
			n.transport.Abandon()
			n.cfg.RoleChanged(role, o.Raft.CurrentTerm())
		}
		return false
	}))
	return nil
}

// Shutdown stops Raft, if it was started. End the Node's life first, or it waits for the RPCs in progress.
func (n *Node) Shutdown() error {
	if n.raft == nil {
		return nil
	}
	return n.raft.Shutdown().Error()
}

// Serve answers an RPC from another node's replica.
func (n *Node) Serve(ctx context.Context, from string, request []byte) ([]byte, error) {
	return n.transport.Serve(ctx, from, request)
}

// ServerID returns what Start was given.
func (n *Node) ServerID() string { return n.transport.Self }

// Role returns the present one.
func (n *Node) Role() Role { return n.raft.State() }

// Term returns the present one.
func (n *Node) Term() uint64 { return n.raft.CurrentTerm() }

// CommitIndex returns the last index that is known to be committed.
func (n *Node) CommitIndex() uint64 { return n.raft.CommitIndex() }

// Propose appends an entry, and does not wait. The StateMachine shows when it is committed. Raft's future
// is dropped, because it cannot be abandoned and may hang at shutdown. Whatever fails it also changes the role.
func (n *Node) Propose(data []byte) { n.raft.Apply(data, 0) }

// Snapshot writes a snapshot, and drops all but so many entries of the log.
func (n *Node) Snapshot(keptEntries int) error {
	config := n.raft.ReloadableConfig()
	config.TrailingLogs = uint64(keptEntries)
	return errors.Join(n.raft.ReloadConfig(config), n.raft.Snapshot().Error())
}

// Configuration returns the latest that this replica has, committed or not, by server IDs.
func (n *Node) Configuration() topology.Placement {
	return placementOf(n.raft.GetConfiguration().Configuration())
}

// Reconfigure has a leader commit a change of the configuration. If ctx ends first, the change may still take effect.
func (n *Node) Reconfigure(ctx context.Context, change topology.ConfigChange) error {
	result := make(chan error, 1)
	// Nothing waits for this goroutine, because a future may hang at shutdown.
	go func() { result <- n.startChange(change).Error() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (n *Node) startChange(change topology.ConfigChange) raft.IndexFuture {
	id, address := raft.ServerID(change.ServerID), raft.ServerAddress(change.ServerID)
	switch change.Command {
	case topology.AddNonvoter:
		return n.raft.AddNonvoter(id, address, 0, 0)
	case topology.AddVoter:
		return n.raft.AddVoter(id, address, 0, 0)
	case topology.DemoteVoter:
		return n.raft.DemoteVoter(id, 0, 0)
	default:
		return n.raft.RemoveServer(id, 0, 0)
	}
}

func placementOf(c raft.Configuration) (p topology.Placement) {
	for _, s := range c.Servers {
		p.Add(string(s.ID), s.Suffrage == raft.Voter)
	}
	return p
}

func configurationOf(p topology.Placement) (c raft.Configuration) {
	for _, id := range p.Replicas {
		server := raft.Server{Suffrage: raft.Nonvoter, ID: raft.ServerID(id), Address: raft.ServerAddress(id)}
		if p.Votes(id) {
			server.Suffrage = raft.Voter
		}
		c.Servers = append(c.Servers, server)
	}
	return c
}

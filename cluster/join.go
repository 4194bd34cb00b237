package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/internal/platform/wake"
)

const (
	// joinRetryDelay paces a node that asks to be let in, and joinLogDelay its warnings.
	joinRetryDelay = 200 * time.Millisecond
	joinLogDelay   = 10 * time.Second
)

// ErrRemoved says that a data directory is no longer a member's.
var ErrRemoved = errors.New(
	"this node has been removed from the cluster, or replaced: to bring it back, empty its data directory and use --join")

// joinRequest is the entry that a node wants in the topology. The node that answers fills in its server ID.
type joinRequest = topology.Member

type joinResponse struct {
	Refusal  string         `json:"refusal,omitempty"` // Asking again will not help.
	Manifest store.Manifest `json:"manifest"`
}

func randomID() string { return strings.ToLower(rand.Text()[:12]) }

// Join makes an empty data directory that of a member of the cluster which has a node at
// one of the addresses. It tries until ctx ends. With a directory that is in use already, it does nothing.
func Join(ctx context.Context, cfg Config, addresses []string) error {
	if err := cfg.check(); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(cfg.Dir, store.ManifestName)); !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	// The disk is tried before we ask, because to be let in displaces any stopped member that has this name.
	d, err := store.Lock(cfg.Dir)
	if err != nil {
		return inDataDir(cfg.Dir, err)
	}
	defer d.Close()
	if err := d.CreateLog(); err != nil {
		return inDataDir(cfg.Dir, err)
	}
	m, err := requestJoin(ctx, cfg, randomID(), addresses)
	if err != nil {
		return err
	}
	return d.Update(func(ours *store.Manifest) { *ours = m })
}

// requestJoin asks the addresses in turn to let this node in with a disk, and returns the manifest that it is given.
func requestJoin(ctx context.Context, cfg Config, disk string, addresses []string) (store.Manifest, error) {
	request, _ := json.Marshal(joinRequest{Name: cfg.Name, Address: cfg.address(), Zone: cfg.Zone, Disk: disk}) // This type always marshals.
	var logged time.Time
	for i := 0; ; i++ {
		address := addresses[i%len(addresses)]
		var response joinResponse
		reply, err := link.RequestJoin(ctx, address, cfg.secrets(), cfg.versions(), request)
		if err == nil {
			err = json.Unmarshal(reply, &response)
		}
		switch m := response.Manifest; {
		case link.IsMismatch(err):
			return m, fmt.Errorf("cannot join through %s: %w", address, err)
		case response.Refusal != "":
			return m, fmt.Errorf("cannot join through %s: %s", address, response.Refusal)
		case err == nil:
			return m, m.Topology.Check(m.Shards)
		case time.Since(logged) >= joinLogDelay && ctx.Err() == nil:
			logged = time.Now()
			cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).Warn("waiting to join the cluster", "through", address, "cause", err)
		}
		if err := wake.Sleep(ctx, joinRetryDelay); err != nil {
			return store.Manifest{}, err
		}
	}
}

// AnswerJoin lets a node in, under a new name or in place of a lost disk.
func (r router) AnswerJoin(ctx context.Context, speaks link.Versions, request []byte) ([]byte, error) {
	var m joinRequest
	if err := json.Unmarshal(request, &m); err != nil {
		return nil, err
	}
	m.ServerID = topology.ServerID(m.Name, m.Disk)
	var refusal error
	// The version is checked inside the update, so that it cannot rise between the check and the commit.
	topo, err := r.updateTopology(ctx, func(topo *topology.Topology) error {
		refusal = errors.Join(topology.CheckName(m.Name), checkJoinerVersion(m.Name, speaks, topo.Version()), topo.Admit(m, r.state().reaches))
		return refusal
	})
	switch {
	case refusal != nil:
		r.logger.Warn("refused to let a node join", "peer", m.Name, "cause", refusal)
		return json.Marshal(joinResponse{Refusal: refusal.Error()})
	case err != nil:
		return nil, err
	}
	r.logger.Info("a node has joined", "peer", m.Name, "address", m.Address)
	return json.Marshal(joinResponse{Manifest: store.Manifest{
		Name: m.Name, Disk: m.Disk, ServerID: m.ServerID,
		Shards: r.data.Shards, Replicas: r.data.Replicas, BootstrapPeers: r.data.BootstrapPeers, Topology: topo,
	}})
}

// bootstrapOrRejoin finds the server ID of a bootstrap peer whose data directory is empty. Either the cluster is
// new, or this node has lost its disk and must not vote as the server that it was. It waits until a majority of the
// bootstrap peers, or any node with a committed topology, has told it which. It could do nothing without them anyway.
func (n *Node) bootstrapOrRejoin() error {
	began := time.Now()
	for {
		cs := n.state()
		self, peers := cs.topology.Member(n.name), len(n.data.BootstrapPeers)
		switch {
		case self == nil:
			return ErrRemoved
		case self.Disk == n.data.Disk && self.ServerID != n.name: // It has rejoined.
			return n.data.Update(func(m *store.Manifest) { m.ServerID, m.Topology = self.ServerID, cs.topology })
		case !self.Owns(n.data.Disk):
			if err := n.replaceLostDisk(cs.topology); err != nil {
				return err
			}
			continue
		case cs.statuses == peers, cs.topology.Revision > 0, cs.statuses > peers/2 && time.Since(began) >= startGrace:
			return bootstrap(n.data)
		}
		select {
		case <-cs.changed:
		case <-time.After(startGrace / 4):
		case <-n.ctx.Done():
			return errNotRunning
		}
	}
}

// noticeTime is more than the longest failure timeout.
const noticeTime = 3 * time.Second

func (n *Node) replaceLostDisk(topo *topology.Topology) error {
	n.logger.Warn("the cluster knew this node with another data directory; joining as a new replica")
	var addresses []string
	for _, m := range topo.Members {
		if m.Name != n.name {
			addresses = append(addresses, m.Address)
		}
	}
	m, err := requestJoin(n.ctx, n.cfg, n.data.Disk, addresses)
	// A peer refuses until it has noticed that our last run has ended. If that run had our address, it surely has ended.
	isSuccessor := topo.Member(n.name).Address == n.cfg.address()
	for began := time.Now(); err != nil && isSuccessor && time.Since(began) < noticeTime && wake.Sleep(n.ctx, joinRetryDelay) == nil; {
		m, err = requestJoin(n.ctx, n.cfg, n.data.Disk, addresses)
	}
	if err != nil {
		return err
	}
	n.peers.adopt(m.Topology)
	return nil
}

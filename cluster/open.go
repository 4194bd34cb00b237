package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"holdfast/cluster/internal/raftnode"
	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
)

// openDataDir locks and reads the data directory, or creates it, and gives the node its next incarnation.
func openDataDir(cfg Config) (*store.Dir, error) {
	d, err := store.Lock(cfg.Dir)
	if err != nil {
		return nil, inDataDir(cfg.Dir, err)
	}
	err = loadOrCreate(d, cfg)
	if err == nil {
		// The wall clock is a lower bound, so that a node which has lost its directory does not repeat an incarnation.
		err = d.Update(func(m *store.Manifest) { m.Incarnation = max(m.Incarnation+1, uint64(time.Now().UnixMilli())) })
	}
	if err != nil {
		return nil, inDataDir(cfg.Dir, errors.Join(err, d.Close()))
	}
	return d, nil
}

func inDataDir(path string, err error) error { return fmt.Errorf("data directory %s: %w", path, err) }

func loadOrCreate(d *store.Dir, cfg Config) error {
	err := d.ReadManifest(cfg.versions().MaxVersion)
	if errors.Is(err, fs.ErrNotExist) {
		d.Manifest = newManifest(cfg)
		return d.CreateLog()
	}
	if err != nil {
		return err
	}
	if err := checkManifest(&d.Manifest, cfg); err != nil {
		return err
	}
	return d.OpenLog()
}

// newManifest returns that of a bootstrap peer's empty data directory.
func newManifest(cfg Config) store.Manifest {
	m := store.Manifest{
		Format:         oldestVersion,
		Name:           cfg.Name,
		Shards:         cmp.Or(cfg.Shards, defaultShards),
		Replicas:       cmp.Or(cfg.Replicas, defaultReplicas),
		BootstrapPeers: cfg.bootstrapPeers(),
		Disk:           randomID(),
	}
	if len(m.BootstrapPeers) == 1 { // Any other peer might be an older build, but a node alone need not wait to find out.
		m.Format = cfg.versions().MaxVersion
	}
	m.Topology = topology.Bootstrap(m.BootstrapPeers, m.Shards, m.Replicas).WithVersion(m.Format)
	for _, p := range cfg.Peers {
		m.Topology.Member(p.Name).Address = p.Address
	}
	return m
}

// checkManifest refuses a data directory that does not go with the node's configuration.
func checkManifest(m *store.Manifest, cfg Config) error {
	neverMember := func(p Peer) bool {
		return m.Topology.Member(p.Name) == nil && !slices.Contains(m.BootstrapPeers, p.Name)
	}
	switch {
	case m.Name != cfg.Name:
		return fmt.Errorf("it belongs to node %q, not %q", m.Name, cfg.Name)
	case cfg.Shards != 0 && cfg.Shards != m.Shards:
		return fmt.Errorf("it was created with %d shards, not %d", m.Shards, cfg.Shards)
	case cfg.Replicas != 0 && cfg.Replicas != m.Replicas:
		return fmt.Errorf("it was created with %d replicas, not %d", m.Replicas, cfg.Replicas)
	case m.Removed():
		return ErrRemoved
	case slices.ContainsFunc(cfg.Peers, neverMember):
		return fmt.Errorf("it was created with the members %v, not %v; a later node joins by itself", m.BootstrapPeers, cfg.bootstrapPeers())
	}
	return nil
}

// bootstrap gives each of a bootstrap peer's groups its first entry, which is the same on every
// peer. The manifest is written afterwards, so the next start makes good a crash in between.
func bootstrap(d *store.Dir) error {
	for id, place := range topology.BootstrapPlacements(d.BootstrapPeers, d.Shards, d.Replicas) {
		if !place.Holds(d.Name) {
			continue
		}
		if err := storageOf(d, topology.GroupID(id)).Bootstrap(place); err != nil {
			return err
		}
	}
	return d.Update(func(m *store.Manifest) { m.ServerID = m.Name })
}

func storageOf(d *store.Dir, id topology.GroupID) raftnode.Storage {
	return raftnode.Storage{Log: d.GroupLog(id), Path: d.GroupPath(id)}
}

package cluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
)

// Restore makes an empty directory the data directory of a new cluster of one node, which holds all that
// the backup does, and has its version. Nodes of the old cluster cannot link to it: they must join.
func (b *Backup) Restore(dir, name string) error {
	if err := topology.CheckName(name); err != nil {
		return err
	}
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		return fmt.Errorf("%s is not empty: restore into a new directory", dir)
	}
	d, err := store.Lock(dir)
	if err != nil {
		return inDataDir(dir, err)
	}
	if err := errors.Join(b.restore(d, name), d.Close()); err != nil {
		return inDataDir(dir, err)
	}
	return nil
}

func (b *Backup) restore(d *store.Dir, name string) error {
	if err := d.CreateLog(); err != nil {
		return err
	}
	alone := []string{name}
	topo := topology.Bootstrap(alone, b.header.Shards, b.header.Replicas).WithVersion(b.header.Format)
	topo.Cluster, topo.Revision = randomID(), 1
	directory := b.groups[topology.Directory].Records
	changes := []Change{{Key: topology.Key, Value: topo.Encode()}}
	for record := range directory.All() {
		if store.IsPiece(record.Key) {
			changes = append(changes, Change{Key: record.Key})
		}
	}
	directory.Apply(changes)
	config := topology.Placement{Replicas: alone, Voters: alone}
	for id, s := range b.groups {
		// Records may name the terms in which they were made, so terms go on from where they were.
		s.Applied = store.Position{Term: max(s.Applied.Term, 1), Index: max(s.Applied.Index, 1)}
		s.Dedup, s.Unfinished = nil, nil
		if err := storageOf(d, topology.GroupID(id)).WriteSnapshot(s.Applied.Term, s.Applied.Index, config, s.Write); err != nil {
			return err
		}
	}
	// The manifest comes last, so that a node refuses a directory that is half restored.
	return d.Update(func(m *store.Manifest) {
		*m = store.Manifest{
			Format: b.header.Format, Name: name, Disk: randomID(), ServerID: name,
			Shards: b.header.Shards, Replicas: b.header.Replicas, BootstrapPeers: alone, Topology: topo,
		}
	})
}

// Salvage makes a backup from the data directories of stopped nodes of one cluster, for when
// its quorum is lost for good. Each group comes from whichever holds its latest entry, committed
// or not. It also returns the shards that none of them holds, which are empty in the backup.
func Salvage(dirs ...string) (b *Backup, missing []int, _ error) {
	var cluster string
	for _, dir := range dirs {
		m, groups, err := readDataDir(dir)
		switch {
		case err != nil:
			return nil, nil, inDataDir(dir, err)
		case b == nil:
			b, cluster = newBackup(m.Shards, m.Replicas), m.Topology.Cluster
			b.groups = groups
		case m.Topology.Cluster != cluster || len(groups) != len(b.groups):
			return nil, nil, fmt.Errorf("%s and %s are of different clusters", dirs[0], dir)
		}
		b.header.Format = max(b.header.Format, m.Format)
		for id, s := range groups {
			if s.Applied.Compare(b.groups[id].Applied) > 0 {
				b.groups[id] = s
			}
		}
	}
	if b == nil || b.groups[topology.Directory].Applied.Index == 0 {
		return nil, nil, errors.New("no data directory holds anything")
	}
	for shard, s := range b.groups[topology.Directory+1:] {
		if s.Applied.Index == 0 {
			missing = append(missing, shard)
		}
	}
	return b, missing, nil
}

// readDataDir returns each group's state after its last entry, or an empty one if its replica was moved away.
func readDataDir(path string) (_ *store.Manifest, groups []store.State, _ error) {
	if _, err := os.Stat(filepath.Join(path, store.ManifestName)); err != nil { // Lock would create a directory that is misspelt.
		return nil, nil, err
	}
	d, err := store.Lock(path)
	if err != nil {
		return nil, nil, err
	}
	defer d.Close()
	if err := d.ReadManifest(latestVersion); err != nil {
		return nil, nil, err
	}
	if d.Removed() {
		return nil, nil, ErrRemoved
	}
	if err := d.OpenLog(); err != nil {
		return nil, nil, err
	}
	for id := range topology.GroupID(len(d.Topology.Groups)) {
		replica := store.NewReplica(store.Observer{})
		config, err := storageOf(d, id).Replay(replica)
		switch {
		case err != nil:
			return nil, nil, fmt.Errorf("%s: %w", id, err)
		case config.Holds(d.ServerID):
			groups = append(groups, replica.Clone())
		default:
			groups = append(groups, store.NewState())
		}
	}
	return &d.Manifest, groups, nil
}

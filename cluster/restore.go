package cluster

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/transport"
)

// termKey is where Raft keeps its term.
const termKey = "CurrentTerm"

// Restore makes an empty directory the data directory of a new cluster of one node, which
// holds all that the backup does. Nodes of the old cluster cannot link to it: they must join.
func (b *Backup) Restore(dir, name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		return fmt.Errorf("%s is not empty: restore into a new directory", dir)
	}
	d := &dataDir{path: dir}
	if err := errors.Join(b.restore(d, name), d.close()); err != nil {
		return fmt.Errorf("data directory %s: %w", dir, err)
	}
	return nil
}

func (b *Backup) restore(d *dataDir, name string) error {
	if err := d.takeLock(); err != nil {
		return err
	}
	if err := d.openLog(true); err != nil {
		return err
	}
	m := manifest{Format: b.header.Format, Name: name, Shards: b.header.Shards, Replicas: b.header.Replicas, Founders: []string{name}, Disk: randomID(), Seat: name}
	m.Chart = foundingChart(m, nil)
	m.Chart.Cluster, m.Chart.Version = randomID(), 1
	b.groups[directoryGroup].records[chartKey] = m.Chart.encode()
	for id, s := range b.groups {
		// Terms go on from where they were, since records may name them.
		s.applied, s.receipts, s.unfinished = position{max(s.applied.term, 1), max(s.applied.index, 1)}, nil, nil
		if err := d.plant(groupID(id), s, placement{m.Founders, m.Founders}); err != nil {
			return err
		}
	}
	return d.update(func(ours *manifest) { *ours = m }) // Last, so that a node refuses a directory that is half done.
}

func (d *dataDir) plant(id groupID, s state, place placement) error {
	snapshots, err := d.snapshots(id, newRaftLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return err
	}
	sink, err := snapshots.Create(raft.SnapshotVersionMax, s.applied.index, s.applied.term, place.configuration(), s.applied.index, &transport.Transport{})
	if err != nil {
		return err
	}
	return errors.Join(s.write(sink), sink.Close(), d.log.Group(uint64(id)).SetUint64([]byte(termKey), s.applied.term))
}

// Salvage makes a backup from the data directories of stopped nodes of one cluster, for when
// its quorum is lost for good. Each group comes from whichever holds its latest entry, committed
// or not. It also returns the shards that none of them holds, which are empty in the backup.
func Salvage(dirs ...string) (b *Backup, missing []int, _ error) {
	var cluster string
	for _, dir := range dirs {
		m, groups, err := salvage(dir)
		switch {
		case err != nil:
			return nil, nil, fmt.Errorf("data directory %s: %w", dir, err)
		case b == nil:
			b, cluster = newBackup(m.Shards, m.Replicas), m.Chart.Cluster
			b.groups = groups
		case m.Chart.Cluster != cluster || len(groups) != len(b.groups):
			return nil, nil, fmt.Errorf("%s and %s are of different clusters", dirs[0], dir)
		}
		b.header.Format = max(b.header.Format, m.Format)
		for id, s := range groups {
			if s.applied.compare(b.groups[id].applied) > 0 {
				b.groups[id] = s
			}
		}
	}
	if b == nil || b.groups[directoryGroup].applied.index == 0 {
		return nil, nil, errors.New("no data directory holds anything")
	}
	for shard, s := range b.groups[directoryGroup+1:] {
		if s.applied.index == 0 {
			missing = append(missing, shard)
		}
	}
	return b, missing, nil
}

func salvage(dir string) (_ manifest, groups []state, err error) {
	if _, err := os.Stat(filepath.Join(dir, manifestName)); err != nil {
		return manifest{}, nil, err
	}
	d := &dataDir{path: dir}
	defer d.close()
	if err := d.takeLock(); err != nil {
		return manifest{}, nil, err
	}
	if _, err := d.readManifest(Config{}); err != nil {
		return manifest{}, nil, err
	}
	if err := d.openLog(false); err != nil {
		return manifest{}, nil, err
	}
	for id := range d.Chart.Groups {
		s, err := d.replay(groupID(id))
		if err != nil {
			return manifest{}, nil, fmt.Errorf("%s: %w", groupID(id), err)
		}
		groups = append(groups, s)
	}
	return d.manifest, groups, nil
}

// replay returns a group's state after its last entry, or an empty one if the replica was moved away.
func (d *dataDir) replay(id groupID) (state, error) {
	r, store := detachedReplica(), d.log.Group(uint64(id))
	snapshots, err := d.snapshots(id, newRaftLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return state{}, err
	}
	list, err := snapshots.List()
	if err != nil {
		return state{}, err
	}
	var latest raft.SnapshotMeta
	if len(list) > 0 {
		_, source, err := snapshots.Open(list[0].ID)
		if err != nil {
			return state{}, err
		}
		if err := errors.Join(r.Restore(source), source.Close()); err != nil {
			return state{}, err
		}
		latest = *list[0]
	}
	for _, last := store.Span(); latest.Index < last; {
		latest.Index++
		var entry raft.Log
		switch err := store.GetLog(latest.Index, &entry); {
		case err != nil:
			return state{}, err
		case entry.Type == raft.LogCommand:
			r.Apply(&entry)
		case entry.Type == raft.LogConfiguration:
			latest.Configuration = raft.DecodeConfiguration(entry.Data)
		}
	}
	if !slices.ContainsFunc(latest.Configuration.Servers, func(s raft.Server) bool { return string(s.ID) == d.Seat }) {
		return detachedReplica().state, nil
	}
	return r.state, nil
}

package raftnode

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/transport"
	"holdfast/cluster/internal/wal"
)

// termKey is where the library keeps its term in the stable store.
const termKey = "CurrentTerm"

// Storage is one replica's files. Its methods are for a replica that is not running.
type Storage struct {
	Log  *wal.Group
	Path string // The folder for its snapshots.
}

// Bootstrap gives an empty log its first entry, which is the group's configuration.
// It leaves a log with entries alone, so it can be repeated after a crash.
func (s Storage) Bootstrap(config topology.Placement) error {
	if _, last := s.Log.Span(); last > 0 {
		return nil
	}
	return s.Log.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(configurationOf(config))})
}

// WriteSnapshot makes an empty replica one that has applied all entries up to a term and index, and is in that term.
func (s Storage) WriteSnapshot(term, index uint64, config topology.Placement, write func(io.Writer) error) error {
	snapshots, err := s.openSnapshots(hclog.NewNullLogger())
	if err != nil {
		return err
	}
	sink, err := snapshots.Create(raft.SnapshotVersionMax, index, term, configurationOf(config), index, &transport.Transport{})
	if err != nil {
		return err
	}
	return errors.Join(write(sink), sink.Close(), s.Log.SetUint64([]byte(termKey), term))
}

// Replay applies the snapshot and the whole log, committed or not, and returns the last configuration.
func (s Storage) Replay(machine StateMachine) (topology.Placement, error) {
	snapshot, err := s.restoreSnapshot(machine)
	if err != nil {
		return topology.Placement{}, err
	}
	config, err := s.replayAfter(snapshot.Index, snapshot.Configuration, machine)
	return placementOf(config), err
}

// ReplayAfter applies the entries after an index, committed or not. It only reads the log, so the replica may be running.
func (s Storage) ReplayAfter(applied uint64, machine StateMachine) error {
	_, err := s.replayAfter(applied, raft.Configuration{}, machine)
	return err
}

func (s Storage) replayAfter(applied uint64, config raft.Configuration, machine StateMachine) (raft.Configuration, error) {
	_, last := s.Log.Span()
	for index := applied + 1; index <= last; index++ {
		var entry raft.Log
		if err := s.Log.GetLog(index, &entry); err != nil {
			return config, err
		}
		switch entry.Type {
		case raft.LogCommand:
			machine.Apply(entry.Term, entry.Index, entry.Data)
		case raft.LogConfiguration:
			config = raft.DecodeConfiguration(entry.Data)
		}
	}
	return config, nil
}

// restoreSnapshot returns zeros if there is none.
func (s Storage) restoreSnapshot(machine StateMachine) (raft.SnapshotMeta, error) {
	snapshots, err := s.openSnapshots(hclog.NewNullLogger())
	if err != nil {
		return raft.SnapshotMeta{}, err
	}
	list, err := snapshots.List()
	if err != nil || len(list) == 0 {
		return raft.SnapshotMeta{}, err
	}
	_, source, err := snapshots.Open(list[0].ID)
	if err != nil {
		return raft.SnapshotMeta{}, err
	}
	return *list[0], errors.Join(machine.Restore(source), source.Close())
}

// openSnapshots also checks that the log takes up where the snapshot leaves off.
// Only one snapshot is kept, because the entries that would follow an older one are gone.
func (s Storage) openSnapshots(logger hclog.Logger) (*snapshotStore, error) {
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(s.Path, 1, logger)
	if err != nil {
		return nil, err
	}
	unfinished, _ := fs.Glob(os.DirFS(s.Path), "snapshots/*.tmp") // Only a bad pattern is an error.
	for _, name := range unfinished {
		if err := os.RemoveAll(filepath.Join(s.Path, name)); err != nil {
			return nil, err
		}
	}
	list, err := snapshots.List()
	if err != nil {
		return nil, err
	}
	first, _ := s.Log.Span()
	if len(list) == 0 && first > 1 || len(list) > 0 && first > list[0].Index+1 {
		return nil, errors.New("its snapshot or the start of its log is missing")
	}
	return &snapshotStore{SnapshotStore: snapshots, path: s.Path}, nil
}

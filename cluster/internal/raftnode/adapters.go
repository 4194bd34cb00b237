package raftnode

import (
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/wal"
)

// fsm is a StateMachine as a raft.ConfigurationStore.
type fsm struct{ machine StateMachine }

func (f fsm) Apply(entry *raft.Log) any {
	f.machine.Apply(entry.Term, entry.Index, entry.Data)
	return nil
}

func (f fsm) Snapshot() (raft.FSMSnapshot, error) { return snapshotWriter(f.machine.Snapshot()), nil }

func (f fsm) Restore(source io.ReadCloser) error { return f.machine.Restore(source) }

// StoreConfiguration makes Raft count a change of the configuration as applied.
// Otherwise it would refuse to take a snapshot until another entry had followed.
func (fsm) StoreConfiguration(uint64, raft.Configuration) {}

type snapshotWriter func(io.Writer) error

func (write snapshotWriter) Persist(sink raft.SnapshotSink) error { return write(sink) }

func (snapshotWriter) Release() {}

// logStore is a group's log. It can pretend to hold one more entry, which forgetLogEnd needs.
type logStore struct {
	*wal.Group
	placeholderIndex atomic.Uint64 // Zero while nothing is pretended.
	mayDeferSync     func([]*raft.Log) bool
}

func (s *logStore) GetLog(index uint64, entry *raft.Log) error {
	if index != 0 && index == s.placeholderIndex.Load() {
		*entry = raft.Log{Index: index} // Its term is 0, so that it conflicts with any real entry.
		return nil
	}
	return s.Group.GetLog(index, entry)
}

func (s *logStore) StoreLogs(entries []*raft.Log) error {
	if len(entries) == 1 && entries[0].Index == s.placeholderIndex.Load() {
		return nil
	}
	if s.mayDeferSync(entries) {
		return s.Append(entries)
	}
	return s.Group.StoreLogs(entries)
}

// stableStore keeps Raft from panicking when it cannot store a term. To go on as if
// it had is safe only because the node sends and answers no RPC after Config.DiskFailed.
type stableStore struct {
	*wal.Group
	failed func(error)
}

func (s stableStore) Set(key, value []byte) error { return s.absorb(s.Group.Set(key, value)) }

func (s stableStore) SetUint64(key []byte, value uint64) error {
	return s.absorb(s.Group.SetUint64(key, value))
}

func (s stableStore) absorb(err error) error {
	if err != nil {
		s.failed(err)
	}
	return nil
}

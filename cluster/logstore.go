package cluster

import (
	"sync/atomic"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/wal"
)

// logStore is a group's log, with room for one entry that is only pretended.
type logStore struct {
	*wal.Group
	phantom atomic.Uint64 // Its index, or zero.
}

func (s *logStore) GetLog(index uint64, entry *raft.Log) error {
	if index != 0 && index == s.phantom.Load() {
		*entry = raft.Log{Index: index} // Of term 0, so that it conflicts with any other.
		return nil
	}
	return s.Group.GetLog(index, entry)
}

func (s *logStore) StoreLogs(entries []*raft.Log) error {
	if len(entries) == 1 && entries[0].Index == s.phantom.Load() {
		return nil
	}
	return s.Group.StoreLogs(entries)
}

// installed follows a leader's snapshot. Raft has dropped the log, but still remembers
// where it ended. If that was past the snapshot, it would refuse every append, and be sent
// snapshots for ever. An append that seems to replace the snapshot's last entry puts it right.
func (g *group) installed(snapshot *raft.InstallSnapshotRequest) {
	g.store.phantom.Store(snapshot.LastLogIndex)
	defer g.store.phantom.Store(0)
	_ = g.transport.Inject(g.node.ctx, &raft.AppendEntriesRequest{ // It fails only at shutdown.
		RPCHeader: snapshot.RPCHeader,
		Term:      snapshot.Term,
		Entries:   []*raft.Log{{Index: snapshot.LastLogIndex, Term: snapshot.LastLogTerm, Type: raft.LogNoop}},
	})
}

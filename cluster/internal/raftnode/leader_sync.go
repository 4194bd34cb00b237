package raftnode

import (
	"slices"

	"github.com/hashicorp/raft"
)

// The library sends a leader's entries only once its log store has returned, and from then on counts the leader in their quorum.
// So a commit would wait for two disks in turn. Instead the store returns at once, and it is each follower's acknowledgement that
// waits for the leader's disk. Two facts make that safe:
//
//   - A quorum of several voters has a follower in it, so Raft commits nothing that the leader's disk lacks. A change of the
//     configuration is synced before it counts, and all earlier entries with it, so none is left when the leader becomes the only voter.
//   - A former leader acknowledges or votes only in a later term. It stores that term first, and all earlier entries with it.
//
// A leader that crashes may lack entries that its followers have. They were not committed, and it cannot lead that term again.

// mayDeferSync reports whether Raft's main loop may go on before these entries are on the disk.
func (n *Node) mayDeferSync(entries []*raft.Log) bool {
	if !n.leading.Load() || slices.ContainsFunc(entries, func(e *raft.Log) bool { return e.Type != raft.LogCommand }) {
		return false
	}
	voters := 0
	for _, server := range n.raft.GetConfiguration().Configuration().Servers {
		if server.Suffrage == raft.Voter {
			voters++
		}
	}
	return voters > 1
}

// replicated keeps a follower's acknowledgement from Raft until this node has the entries on its own disk.
func (n *Node) replicated(entries []*raft.Log) error {
	last := entries[len(entries)-1].Index
	if err := n.log.Sync(last); err != nil {
		n.cfg.DiskFailed(err)
		return err
	}
	n.cfg.Replicated(len(entries), last)
	return nil
}

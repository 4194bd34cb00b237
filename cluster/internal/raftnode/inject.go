package raftnode

import (
	"context"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/transport"
)

// The library has no call for what the functions here do, so they hand it RPCs that no peer has sent.
// An injection fails only when its context ends. Where that is the Node's life, the error needs no handling.

// Campaign starts an election at once, in which the voters take part even if they still believe in a leader.
func (n *Node) Campaign() {
	// Raft ignores TimeoutNow in a candidate, so a candidate must first become a follower.
	// A pre-vote ends on an append of its own term, but a real election only on one of the next.
	for step := range uint64(2) {
		if n.Role() == Candidate {
			_ = n.injectAppend(n.life, n.Term()+step)
		}
	}
	_ = n.transport.Inject(n.life, &raft.TimeoutNowRequest{RPCHeader: transport.Header(n.ServerID())})
}

// StepDown makes the leader of a term a follower. In any later term it does nothing.
func (n *Node) StepDown(term uint64) { _ = n.injectAppend(n.life, term) }

// Flush returns when Raft has handled every RPC that came before the call. It changes nothing, because term 0 is always past.
func (n *Node) Flush(ctx context.Context) error { return n.injectAppend(ctx, 0) }

// injectAppend shows Raft an empty append from nobody. Unless its term is past,
// that makes Raft a follower without a leader, which is always safe.
func (n *Node) injectAppend(ctx context.Context, term uint64) error {
	return n.transport.Inject(ctx, &raft.AppendEntriesRequest{RPCHeader: transport.Header(""), Term: term})
}

// LearnCommit tells a follower that a leader has committed an entry of its own term. Raft would otherwise
// hear of that only with the next append. What is injected is exactly the empty append that the leader could
// have sent, so Raft checks it like any other. If the entry has not arrived yet, call again when it has.
func (n *Node) LearnCommit(leaderID string, term, index uint64) {
	if index <= n.raft.AppliedIndex() || index > n.raft.LastIndex() {
		return
	}
	_ = n.transport.Inject(n.life, &raft.AppendEntriesRequest{
		RPCHeader:         transport.Header(leaderID),
		Term:              term,
		PrevLogEntry:      index,
		PrevLogTerm:       term,
		LeaderCommitIndex: index,
	})
}

// forgetLogEnd follows a leader's snapshot. Raft has dropped the log, but still remembers where it ended.
// If that was past the snapshot, it would refuse every append, and be sent snapshots for ever (hashicorp/raft
// report 697). An append that seems to replace the snapshot's last entry makes it take that entry as the end.
func (n *Node) forgetLogEnd(snapshot *raft.InstallSnapshotRequest) {
	n.log.placeholderIndex.Store(snapshot.LastLogIndex)
	defer n.log.placeholderIndex.Store(0)
	_ = n.transport.Inject(n.life, &raft.AppendEntriesRequest{
		RPCHeader: snapshot.RPCHeader,
		Term:      snapshot.Term,
		Entries:   []*raft.Log{{Index: snapshot.LastLogIndex, Term: snapshot.LastLogTerm, Type: raft.LogNoop}},
	})
}

package raftnode

import (
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"

	"holdfast/cluster/internal/topology"
)

// Each test here states something that this package needs from hashicorp/raft, and that the library does not promise.

var alone = topology.Placement{Replicas: []string{"node"}, Voters: []string{"node"}}

func TestCampaignSkipsThePreVoteAndOverridesALeader(t *testing.T) {
	f := startPair(t)
	require.True(t, f.append(4, 1, 1))
	f.Campaign()
	rpc, request := f.awaitVoteRequest()
	require.EqualValues(t, 5, request.Term)
	require.True(t, request.LeadershipTransfer, "without this flag, a voter that has a leader refuses")
	rpc.Respond(&raft.RequestVoteResponse{Term: 5, Granted: true}, nil)
	require.EqualValues(t, 5, f.awaitRole(Leader))
}

func TestCandidateCanCampaignAgain(t *testing.T) {
	f := startPair(t)
	var last uint64
	for range 5 {
		f.Campaign()
		_, request := f.awaitVoteRequest()
		require.Greater(t, request.Term, last)
		require.Equal(t, Candidate, f.Role())
		last = request.Term
	}
}

func startLeader(t *testing.T, storage Storage) (f *fixture, term uint64) {
	f = startOn(t, storage)
	f.Campaign()
	return f, f.awaitRole(Leader)
}

func TestStepDownEndsOnlyItsOwnTerm(t *testing.T) {
	storage, _ := newStorage(t)
	require.NoError(t, storage.Bootstrap(alone))
	f, first := startLeader(t, storage)
	f.StepDown(first)
	require.Equal(t, Follower, f.Role())
	require.Equal(t, first, f.Term())

	f.Campaign()
	second := f.awaitRole(Leader)
	require.Greater(t, second, first)
	f.StepDown(first)
	require.NoError(t, f.Flush(t.Context()))
	require.Equal(t, Leader, f.Role())
	require.Equal(t, second, f.Term())
}

func TestFlushWaitsForAnEarlierRPCAndChangesNothing(t *testing.T) {
	f := startPair(t)
	require.True(t, f.append(2, 1, 1))
	// While the state machine is locked, Raft's main loop cannot finish with a snapshot.
	f.machine.mu.Lock()
	installed := make(chan struct{})
	go func() {
		defer close(installed)
		f.installSnapshot(3, 9, "state")
	}()
	require.Eventually(t, func() bool { return f.Term() == 3 }, promptly, promptly/1000)
	flushed := make(chan uint64)
	go func() {
		_ = f.Flush(t.Context())
		flushed <- f.raft.LastIndex()
	}()
	f.machine.mu.Unlock()
	require.EqualValues(t, 9, <-flushed)
	<-installed

	_, leader := f.raft.LeaderWithID()
	require.EqualValues(t, "peer", leader)
	require.EqualValues(t, 3, f.Term())
}

func TestLearnCommitAppliesOnlyWhatTheLeaderCommitted(t *testing.T) {
	f := startPair(t)
	require.True(t, f.append(2, 1, 1, "a", "b"))
	f.LearnCommit("peer", 2, 4)
	require.Zero(t, f.CommitIndex(), "that entry has not arrived")
	f.LearnCommit("peer", 2, 2)
	f.awaitApplied("a")
	require.EqualValues(t, 2, f.CommitIndex())

	f.LearnCommit("peer", 3, 3)
	require.EqualValues(t, 2, f.CommitIndex(), "a later leader committed another entry at that index")
	require.True(t, f.append(3, 2, 2, "c"))
	f.LearnCommit("peer", 3, 3)
	f.awaitApplied("ac")
}

// appendsAfterASnapshot gives a follower a tail that runs past a later leader's snapshot.
func appendsAfterASnapshot(f *fixture) bool {
	require.True(f.t, f.append(2, 1, 1, "a", "b", "c", "d", "e"))
	f.installSnapshot(3, 3, "state")
	return f.append(3, 3, 3, "+")
}

func TestFollowerWithALongerLogTakesAppendsAfterASnapshot(t *testing.T) {
	f := startPair(t)
	require.True(t, appendsAfterASnapshot(f))
	f.LearnCommit("peer", 3, 4)
	f.awaitApplied("state+")
	first, last := f.log.Span()
	require.Equal(t, []uint64{4, 4}, []uint64{first, last}, "the placeholder is not stored")
}

// When this fails, the library has been mended, and forgetLogEnd can go.
func TestLibraryStillNeedsForgetLogEnd(t *testing.T) {
	f := startPair(t, func(n *Node) { n.transport.Installed = func(*raft.InstallSnapshotRequest) {} })
	require.False(t, appendsAfterASnapshot(f))
}

func TestWrittenSnapshotGivesTheStateTheTermAndTheConfiguration(t *testing.T) {
	storage, _ := newStorage(t)
	require.NoError(t, storage.WriteSnapshot(7, 40, alone, writing("state")))
	f, term := startLeader(t, storage)
	require.EqualValues(t, 8, term)
	f.Propose([]byte("+"))
	f.awaitApplied("state+")

	change := topology.ConfigChange{Command: topology.AddNonvoter, ServerID: "peer"}
	require.NoError(t, f.Reconfigure(t.Context(), change))
	replayed := &text{}
	config, err := storage.Replay(replayed)
	require.NoError(t, err)
	require.Equal(t, "state+", replayed.String())
	require.Equal(t, topology.Placement{Replicas: pair.Replicas, Voters: alone.Voters}, config)
	require.Equal(t, config, f.Configuration())
}

func TestTermThatCannotBeStoredIsReportedAndNoPanic(t *testing.T) {
	storage, log := newStorage(t)
	require.NoError(t, storage.Bootstrap(pair))
	f := startOn(t, storage)
	require.NoError(t, log.Close())
	f.append(2, 1, 1)
	require.Len(t, f.faults, 1)
}

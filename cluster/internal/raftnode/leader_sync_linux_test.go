package raftnode

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wal"
)

const testSegment = 16 << 10

// hangingDisk is storage whose first write after a full segment waits until release is called. It opens the spare, which has a lease.
func hangingDisk(t *testing.T, config topology.Placement) (_ Storage, release func()) {
	dir := t.TempDir()
	log, err := wal.Open(dir, testSegment)
	require.NoError(t, err)
	t.Cleanup(func() { log.Close() })
	var spare *os.File
	require.Eventually(t, func() bool {
		spare, err = os.Open(filepath.Join(dir, "spare"))
		if err != nil {
			return false
		}
		if info, _ := spare.Stat(); info.Size() == testSegment {
			if _, err := unix.FcntlInt(spare.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err == nil {
				return true
			}
		}
		spare.Close()
		return false
	}, time.Minute, time.Millisecond)
	storage := Storage{Log: log.Group(0), Path: t.TempDir()}
	require.NoError(t, storage.Bootstrap(config))
	return storage, func() { spare.Close() }
}

// followUntil has the peer vote for the node and accept its appends, up to and with the first for which done holds.
func (f *fixture) followUntil(done func(*raft.AppendEntriesRequest) bool) {
	for deadline := time.After(time.Minute); ; {
		select {
		case rpc := <-f.peer.Consumer():
			switch request := rpc.Command.(type) {
			case *raft.RequestVoteRequest:
				rpc.Respond(&raft.RequestVoteResponse{Term: request.Term, Granted: true}, nil)
			case *raft.AppendEntriesRequest:
				rpc.Respond(&raft.AppendEntriesResponse{Term: request.Term, Success: true}, nil)
				if done(request) {
					return
				}
			}
		case <-deadline:
			require.FailNow(f.t, "the append did not come")
		}
	}
}

func carries(data string) func(*raft.AppendEntriesRequest) bool {
	return func(request *raft.AppendEntriesRequest) bool {
		return len(request.Entries) > 0 && string(request.Entries[len(request.Entries)-1].Data) == data
	}
}

func TestALeaderSendsWhileItWritesAndCommitsOnlyAfterwards(t *testing.T) {
	storage, release := hangingDisk(t, pair)
	f := startOn(t, storage)
	defer release()
	f.Campaign()
	f.followUntil(carries(""))
	filler := strings.Repeat("a", testSegment)
	f.Propose([]byte(filler))
	f.followUntil(carries(filler))
	f.awaitApplied(filler)

	f.Propose([]byte("b"))
	f.followUntil(carries("b"))
	f.followUntil(func(*raft.AppendEntriesRequest) bool { return true }) // A heartbeat. The acknowledgement is long there.
	require.Less(t, f.CommitIndex(), f.raft.LastIndex())
	release()
	f.awaitApplied(filler + "b")
}

func TestOnlyALeaderThatNeedsAFollowerDefersItsSync(t *testing.T) {
	command, change := []*raft.Log{{Type: raft.LogCommand}}, []*raft.Log{{Type: raft.LogConfiguration}}
	f := startPair(t)
	require.False(t, f.mayDeferSync(command), "a follower")
	f.Campaign()
	f.followUntil(carries(""))
	require.True(t, f.mayDeferSync(command))
	require.False(t, f.mayDeferSync(change))

	storage, _ := newStorage(t)
	require.NoError(t, storage.Bootstrap(topology.Placement{Replicas: pair.Replicas, Voters: []string{"node"}}))
	single, _ := startLeader(t, storage)
	require.False(t, single.mayDeferSync(command), "the only voter")
}

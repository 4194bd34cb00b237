package cluster

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wal"
)

// The numbers are those of hashicorp/raft's own reports: see docs/cluster.md.

// 695 and 696: leaders are deposed with appends and heartbeats in flight, also while they hand over.
func TestDeposedLeadersNeitherDivergeNorJam(t *testing.T) {
	c := startProcesses(t)
	for range 2 {
		term, _ := c.latest(0)
		c.signal("n1", syscall.SIGUSR2) // It begins to hand over.
		c.signal("n1", syscall.SIGSTOP)
		c.awaitSuccessor(0, term)
		c.signal("n1", syscall.SIGCONT)
		c.awaitProgress("n1", "n2", "n3")
	}
	c.stopAll()
	for id := topology.GroupID(1); id <= processShards; id++ {
		entries := map[store.Position]string{}
		for name := range c.configs {
			c.withLog(name, id, func(log *wal.Group) {
				for index, last := log.Span(); index <= last; index++ {
					var e raft.Log
					require.NoError(t, log.GetLog(index, &e))
					if other, ok := entries[store.Position{Term: e.Term, Index: index}]; ok {
						require.Equal(t, other, string(e.Data))
					}
					entries[store.Position{Term: e.Term, Index: index}] = string(e.Data)
					if index < last-maxLag { // Then it is committed, and no replica may have another term there.
						if other, ok := entries[store.Position{Index: index}]; ok {
							require.Equal(t, other, string(e.Data))
						}
						entries[store.Position{Index: index}] = string(e.Data)
					}
				}
			})
		}
		require.NotEmpty(t, entries)
	}
}

// 697
func TestFollowerWithAConflictingTailGetsPastItsSnapshot(t *testing.T) {
	c := startProcesses(t, heavy)
	c.signal("n1", syscall.SIGKILL)
	var lastShared uint64
	c.withLog("n1", 1, func(log *wal.Group) {
		term, last := log.Last()
		var tail []*raft.Log
		for i := range uint64(20000) {
			tail = append(tail, &raft.Log{Index: last + 1 + i, Term: term, Type: raft.LogNoop})
		}
		require.NoError(t, log.StoreLogs(tail))
		lastShared = last
	})
	eventually(t, "the others have compacted their logs", func() bool {
		_, r := c.latest(0)
		return r.last > int(lastShared)+2*store.SnapshotBytes/heavyBytes
	})
	c.start("n1")
	c.awaitProgress("n1", "n2", "n3")
	c.signal("n2", syscall.SIGKILL)
	c.awaitProgress("", "", "")
}

// 612, and the back-off after failed RPCs.
func TestFollowerIsUsedAgainAfterAStall(t *testing.T) {
	c := startProcesses(t)
	c.signal("n3", syscall.SIGSTOP)
	c.awaitProgress("n1", "n2", "")
	term, _ := c.latest(0)
	c.signal("n3", syscall.SIGCONT)
	c.awaitProgress("n1", "n2", "n3")
	c.signal("n2", syscall.SIGKILL)
	c.awaitProgress("n1", "", "")
	after, _ := c.latest(0)
	require.Equal(t, term, after, "the same leader commits through the follower that had stalled")
}

// 503. A lease on the next segment makes the node's open of it wait, in the middle of a write.
func TestLeaderWithAHungDiskStepsAside(t *testing.T) {
	c := startProcesses(t, heavy)
	var spare *os.File
	eventually(t, "the next segment is leased", func() bool {
		var err error
		spare, err = os.Open(filepath.Join(c.configs["n1"].Dir, "log", "spare"))
		if err != nil {
			return false
		}
		_, err = unix.FcntlInt(spare.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
		if err != nil {
			spare.Close()
		}
		return err == nil
	})
	defer spare.Close()
	c.awaitLog("n1", "a write to the disk hangs")
	eventually(t, "another node leads", func() bool {
		_, r := c.latest(0)
		return r.node != "n1"
	})
	c.awaitProgress("", "", "")
	require.NoError(t, spare.Close())
	c.awaitProgress("n1", "n2", "n3")
}

func TestWallClocksThatDifferOrJumpDoNotMoveShardTime(t *testing.T) {
	c := startProcesses(t)
	_, first := c.latest(0)
	for _, name := range []string{"n2", "n1"} { // A day back on a follower, and then on the leader.
		c.signal(name, syscall.SIGUSR1)
	}
	c.signal("n3", syscall.SIGHUP) // A day ahead.
	for _, name := range []string{"n1", "n2", "n3"} {
		c.awaitProgress("n1", "n2", "n3")
		c.signal(name, syscall.SIGKILL)
		c.awaitProgress("", "", "")
		for shard := range processShards {
			_, r := c.latest(shard)
			require.WithinDuration(t, time.UnixMilli(first.firstTime), time.UnixMilli(r.firstTime), time.Hour)
		}
		c.start(name)
	}
}

func (c *processCluster) stopAll() {
	for name := range c.configs {
		c.signal(name, syscall.SIGKILL)
	}
}

func (c *processCluster) withLog(name string, id topology.GroupID, use func(*wal.Group)) {
	log, err := wal.Open(filepath.Join(c.configs[name].Dir, "log"), wal.SegmentSize)
	require.NoError(c.t, err)
	defer log.Close()
	use(log.Group(uint64(id)))
}

func (c *processCluster) awaitLog(name, text string) {
	c.t.Helper()
	eventually(c.t, name+" says "+text, func() bool { return strings.Contains(c.processes[name].logs.String(), text) })
}

package cluster

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestUpdateDirectoryChecksExpectations(t *testing.T) {
	c := startCluster(t, 3, 1)
	n2, n3 := c.nodes["n2"], c.nodes["n3"]
	absent := []Change{{Key: "user"}}
	require.NoError(t, n2.UpdateDirectory(patient(t), absent, []Change{set("user", "ann"), set("alias", "a")}))
	require.Equal(t, map[string]string{"user": "ann", "alias": "a"}, n2.directoryCopy())

	require.ErrorIs(t, n3.UpdateDirectory(patient(t), absent, []Change{set("user", "bob")}), ErrConflict)
	require.Equal(t, n2.directoryCopy(), n3.directoryCopy(), "a conflict shows its cause")

	require.NoError(t, n3.UpdateDirectory(patient(t), []Change{set("user", "ann")}, absent))
	require.NoError(t, n2.SyncDirectory(patient(t)))
	require.Equal(t, map[string]string{"alias": "a"}, n2.directoryCopy())
}

func TestSyncDirectoryWritesNothing(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSettled() // Until then the cluster writes its own records to the directory.
	// A follower may still be receiving those, so it is the newest entry of any node that counts.
	newest := func() store.Position {
		var entries []store.Position
		for _, n := range c.nodes {
			entries = append(entries, n.directory.lastEntry())
		}
		return slices.MaxFunc(entries, store.Position.Compare)
	}
	before := newest()
	for _, n := range c.nodes {
		require.NoError(t, n.SyncDirectory(patient(t)))
	}
	after := newest()
	require.True(t, before == after || before.Term != after.Term, "the log grew from %v to %v", before, after)
}

// increment adds one to a counter in the directory, as a caller would.
func increment(t *testing.T, n *testNode) error {
	for {
		expect := Change{Key: "counter"}
		old, exists := n.directoryCopy()["counter"]
		if exists {
			expect.Value = []byte(old)
		}
		number, _ := strconv.Atoi(old)
		err := n.UpdateDirectory(patient(t), []Change{expect}, []Change{set("counter", strconv.Itoa(number+1))})
		if !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

func TestUpdatesApplyOnceAcrossLeaderChanges(t *testing.T) {
	const callers, each = 2, 50
	c := startCluster(t, 3, 1)
	var working sync.WaitGroup
	for _, n := range c.nodes {
		for range callers {
			working.Go(func() {
				for i := range each {
					assert.NoError(t, increment(t, n))
					if term := n.directory.leading(); term != nil && i%10 == 0 {
						term.end()
					}
				}
			})
		}
	}
	working.Wait()
	for _, n := range c.nodes {
		require.NoError(t, n.SyncDirectory(patient(t)))
		require.Equal(t, strconv.Itoa(3*callers*each), n.directoryCopy()["counter"])
	}
	c.awaitSameBytes(topology.Directory)
}

func TestRepeatedRequestGetsItsFirstAnswer(t *testing.T) {
	s := new(store.NewState())
	propose := func(incarnation uint64) *proposal {
		create := update{[]Change{{Key: "user"}}, []Change{set("user", "ann")}}
		return &proposal{from: "n2", request: request{requestID{incarnation, 1}, []update{create, create}}}
	}
	first, sameBatch, laterBatch, restarted := propose(7), propose(7), propose(7), propose(8)
	b := checkPreconditions(s, []*proposal{first, sameBatch})
	require.Equal(t, []Change{set("user", "ann")}, b.Changes)
	s.Records.Apply(b.Changes)
	s.Dedup.Apply(b.Dedup)
	require.Empty(t, checkPreconditions(s, []*proposal{laterBatch, restarted}).Changes)

	for _, p := range []*proposal{first, sameBatch, laterBatch} {
		require.Equal(t, []byte{0, 1}, p.conflicts)
	}
	require.Equal(t, []byte{1, 1}, restarted.conflicts)
}

func TestLargeUpdateIsAtomic(t *testing.T) {
	c := startCluster(t, 3, 1)
	var changes []Change
	want := map[string]string{}
	for i := range 20000 {
		key, value := fmt.Sprint("user/", i), strings.Repeat(fmt.Sprint(i%10), 500)
		changes, want[key] = append(changes, set(key, value)), value
	}
	done := make(chan error, 1)
	go func() { done <- c.nodes["n3"].UpdateDirectory(patient(t), nil, changes) }()
	eventually(t, "another node has the update", func() bool {
		size := len(c.nodes["n2"].directoryCopy())
		require.Contains(t, []int{0, len(want)}, size)
		return size > 0
	})
	require.NoError(t, <-done)
	require.True(t, maps.Equal(want, c.nodes["n3"].directoryCopy()))

	huge := []Change{{Key: "huge", Value: make([]byte, maxUpdate)}}
	require.ErrorContains(t, c.nodes["n3"].UpdateDirectory(patient(t), nil, huge), "the limit is")
}

func BenchmarkUpdateDirectory(b *testing.B) {
	n := startCluster(b, 3, 1).nodes["n2"]
	changes := []Change{{Key: "registration", Value: make([]byte, 300)}}
	b.Run("alone", func(b *testing.B) {
		for b.Loop() {
			require.NoError(b, n.UpdateDirectory(b.Context(), nil, changes))
		}
	})
	b.Run("storm", func(b *testing.B) {
		b.SetParallelism(100)
		b.RunParallel(func(pb *testing.PB) {
			for pb.Next() {
				assert.NoError(b, n.UpdateDirectory(b.Context(), nil, changes))
			}
		})
	})
}

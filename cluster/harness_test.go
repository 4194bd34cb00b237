package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/internal/platform/wake"

	"github.com/stretchr/testify/require"
)

// patience only ends a test that has already failed.
const patience = 30 * time.Second

var testSecret = []byte("thirty-two characters of secret!")

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "timed out waiting until %s", what)
	}
}

func patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// testPeers picks ports below the ephemeral range, which no outgoing connection
// can take while a node is down.
func testPeers(t testing.TB, count int) (peers []Peer) {
	for tries := 0; len(peers) < count; tries++ {
		address := fmt.Sprintf("127.0.10.%d:%d", 1+len(peers), 10000+rand.IntN(10000))
		listener, err := net.Listen("tcp", address)
		if err != nil && tries < 100 {
			continue
		}
		require.NoError(t, err)
		require.NoError(t, listener.Close())
		peers = append(peers, Peer{fmt.Sprint("n", 1+len(peers)), address})
	}
	return peers
}

// testNode is a node in this process, and a Handler that remembers what it is told.
type testNode struct {
	*Node
	logs lockedBuffer

	mu       sync.Mutex
	terms    map[int]*Term
	resign   map[int]wake.Signal
	records  map[string]string // Of the directory.
	resets   int
	received []string
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func startNode(t testing.TB, cfg Config) *testNode {
	n := openNode(t, cfg)
	require.NoError(t, n.Start(n))
	return n
}

func openNode(t testing.TB, cfg Config) *testNode {
	n := &testNode{terms: map[int]*Term{}, resign: map[int]wake.Signal{}, records: map[string]string{}}
	cfg.Logger = slog.New(slog.NewTextHandler(&n.logs, nil))
	var err error
	n.Node, err = Open(cfg)
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, n.Close())
		if t.Failed() {
			t.Logf("%s saw %+v\n%s", cfg.Name, n.View(), &n.logs)
		}
	})
	return n
}

func (n *testNode) Lead(term *Term) {
	resign := wake.NewSignal()
	n.mu.Lock()
	n.terms[term.Shard()], n.resign[term.Shard()] = term, resign
	n.mu.Unlock()
	term.Announce()
	select {
	case <-term.Done():
	case <-resign:
	}
}

func (n *testNode) DirectoryChanged(changes []Change, reset bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if reset {
		n.resets++
		clear(n.records)
	}
	for _, c := range changes {
		n.records[c.Key] = string(c.Value)
		if c.Value == nil {
			delete(n.records, c.Key)
		}
	}
}

func (n *testNode) Changed() {}

func (n *testNode) Receive(from string, payload []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.received = append(n.received, from+":"+string(payload))
}

func (n *testNode) Answer(_ context.Context, from string, request []byte) ([]byte, error) {
	if len(request) == 0 {
		return nil, errors.New("nothing was asked")
	}
	return fmt.Appendf(nil, "%s answers %s: %s", n.name, from, request), nil
}

// term returns the Term in which the node leads a shard, or nil.
func (n *testNode) term(shard int) *Term {
	n.mu.Lock()
	defer n.mu.Unlock()
	if term := n.terms[shard]; term != nil && term.ctx.Err() == nil {
		return term
	}
	return nil
}

func (n *testNode) directoryCopy() map[string]string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.records)
}

func (n *testNode) stateBytes(id topology.GroupID) string {
	var b strings.Builder
	n.groups[id].replica.Read(func(s *store.State) { _ = s.Write(&b) })
	return b.String()
}

type testCluster struct {
	t       testing.TB
	configs map[string]Config
	nodes   map[string]*testNode // Those that run.
}

func planCluster(t testing.TB, nodes, shards int) *testCluster {
	c := &testCluster{t, map[string]Config{}, map[string]*testNode{}}
	peers := testPeers(t, nodes)
	for _, p := range peers {
		c.configs[p.Name] = Config{Name: p.Name, Listen: p.Address, Peers: peers, Dir: t.TempDir(),
			Secret: testSecret, Shards: shards, Meta: []byte("about " + p.Name)}
	}
	return c
}

func startCluster(t testing.TB, nodes, shards int) *testCluster {
	c := planCluster(t, nodes, shards)
	c.start(slices.Sorted(maps.Keys(c.configs))...)
	c.awaitLeaders()
	return c
}

func (c *testCluster) start(names ...string) {
	for _, name := range names {
		c.nodes[name] = startNode(c.t, c.configs[name])
	}
}

func (c *testCluster) stop(names ...string) {
	for _, name := range names {
		require.NoError(c.t, c.nodes[name].Close())
		delete(c.nodes, name)
	}
}

func (c *testCluster) awaitLeaders() {
	c.t.Helper()
	eventually(c.t, "every node sees every other, and a leader of every group", func() bool {
		for _, n := range c.nodes {
			v := n.View()
			if !n.DirectoryCurrent() || count(v.Members, func(m Member) bool { return m.Alive }) != len(c.nodes) ||
				slices.ContainsFunc(append([]Shard{v.Directory}, v.Shards...), func(s Shard) bool { return c.nodes[s.Leader] == nil }) {
				return false
			}
		}
		return true
	})
}

func (c *testCluster) awaitSpread(want ...string) {
	c.t.Helper()
	eventually(c.t, fmt.Sprint("the leaders are ", want), func() bool {
		for _, n := range c.nodes {
			if !slices.EqualFunc(n.View().Shards, want, func(s Shard, name string) bool { return s.Leader == name }) {
				return false
			}
		}
		return true
	})
}

func (c *testCluster) leader(shard int) (node *testNode, term *Term) {
	c.t.Helper()
	eventually(c.t, "the shard has a leader", func() bool {
		for _, node = range c.nodes {
			term = node.term(shard)
			if term != nil {
				return true
			}
		}
		return false
	})
	return node, term
}

// commit tries until a leader succeeds, and returns that leader's Term.
func (c *testCluster) commit(shard int, changes ...Change) (term *Term) {
	c.t.Helper()
	eventually(c.t, "a commit succeeds", func() bool {
		_, term = c.leader(shard)
		return term.Commit(changes) == nil
	})
	return term
}

func (c *testCluster) records(shard int) map[string]string {
	records := map[string]string{}
	for key, value := range c.commit(shard).Records() {
		records[key] = string(value)
	}
	return records
}

func (c *testCluster) awaitSameBytes(id topology.GroupID) {
	c.t.Helper()
	eventually(c.t, "the replicas of "+id.String()+" hold the same bytes", func() bool {
		states := map[string]bool{}
		for _, n := range c.nodes {
			if n.groups[id].state().Holds(n.name) {
				states[n.stateBytes(id)] = true
			}
		}
		return len(states) == 1
	})
}

func set(key, value string) Change { return Change{Key: key, Value: []byte(value)} }

// awaitSettled waits until every running node sees that nothing is left to move.
func (c *testCluster) awaitSettled() {
	c.t.Helper()
	c.awaitLeaders()
	eventually(c.t, "the cluster has settled", func() bool {
		for _, n := range c.nodes {
			cs := n.state()
			next, err := n.editTopology(cs.topology.Encode(), n.observeMembers)
			if err != nil || !cs.view.Settled || !bytes.Equal(next.Encode(), cs.topology.Encode()) {
				return false
			}
		}
		return true
	})
}

// holdings counts each node's replicas.
func holdings(v *View) map[string]int {
	held := map[string]int{}
	for _, shard := range v.Shards {
		for _, name := range shard.Replicas {
			held[name]++
		}
	}
	return held
}

package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/operator/provision"
	"holdfast/internal/recording"
	"holdfast/internal/testbed"
)

// These tests run whole nodes in this process, on real sockets. So the race detector sees every part of a node
// at work together, and a test can reach inside to cause a failure that no input is known to cause.

const (
	testShards = 3
	// testTimeout bounds a whole test. Only one that fails comes near it.
	testTimeout = 90 * time.Second
)

var ann, bob, fire = testbed.ID("ann"), testbed.ID("bob"), testbed.ID("fire")

type testCluster struct {
	t      *testing.T
	ctx    context.Context
	subnet [4]byte
	nodes  []*testNode
}

type testNode struct {
	*Node
	log  *testLog
	stop func()
}

// testLog keeps a node's log. A shard's loop writes to it, so it is also a way to make that loop hang or panic.
type testLog struct {
	slog.Handler
	mu       sync.Mutex
	lines    []string
	triggers sync.Map // By message: what to run, once, in the goroutine that logs it.
}

func (l *testLog) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (l *testLog) WithAttrs([]slog.Attr) slog.Handler               { return l }

func (l *testLog) Handle(_ context.Context, record slog.Record) error {
	line := record.Message
	record.Attrs(func(a slog.Attr) bool {
		line += " " + a.String()
		return true
	})
	l.mu.Lock()
	l.lines = append(l.lines, line)
	l.mu.Unlock()
	if run, ok := l.triggers.LoadAndDelete(record.Message); ok {
		run.(func())()
	}
	return nil
}

func (l *testLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return fmt.Sprintf("%q", l.lines)
}

// startCluster returns once every node is ready, and every shard is led by its preferred node.
func startCluster(t *testing.T, size int) *testCluster {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	t.Cleanup(cancel)
	c := &testCluster{t: t, ctx: ctx}
	c.claimSubnet()
	var peers []cluster.Peer
	for i := range size {
		peers = append(peers, cluster.Peer{Name: fmt.Sprint("n", i+1), Address: c.address(i+1, 7400).String()})
	}
	for i, peer := range peers {
		c.nodes = append(c.nodes, c.start(Config{
			Name: peer.Name, Peers: peers, Dir: t.TempDir(), Secret: []byte("a secret that is long enough for a test"), Shards: testShards,
			SIP: c.address(i+1, 5060), Link: c.address(i+1, 7400), HTTP: c.address(i+1, 8080), Media: c.address(i+1, 20000), MediaLanes: 8,
			AuditRetention: audit.Retention{Age: time.Hour, Size: 1 << 30}, RebalanceAfter: time.Hour,
			RecordingRetention: recording.Retention{Age: time.Hour, Size: 1 << 30},
		}))
	}
	_, err := c.nodes[0].Provision(ctx, testSystem)
	require.NoError(t, err)
	for _, n := range c.nodes {
		require.NoError(t, n.AwaitReady(ctx))
	}
	c.eventually("the leaders are spread", func() bool {
		return !slices.ContainsFunc(c.nodes, func(n *testNode) bool { return n.shardsLed() != testShards/size })
	})
	return c
}

func testSystem() (*model.Provisioning, error) {
	system := testbed.System{Domain: testbed.Domain, Users: testbed.Users("ann", "bob")}
	system.Groups = []testbed.Group{{ID: fire, Members: system.UserIDs(), MaxTalkTime: time.Hour}}
	text, err := system.YAML()
	if err != nil {
		return nil, err
	}
	p, _, err := provision.Parse("system", text)
	return p, err
}

// claimSubnet finds loopback addresses that no other test uses, in the way that package testbed does.
func (c *testCluster) claimSubnet() {
	c.eventually("a subnet is free", func() bool {
		c.subnet = [4]byte{127, byte(1 + rand.IntN(250)), byte(rand.IntN(256)), 0}
		claim, err := net.Listen("tcp", c.address(254, 7399).String())
		if err == nil {
			c.t.Cleanup(func() { claim.Close() })
		}
		return err == nil
	})
}

func (c *testCluster) address(host int, port uint16) netip.AddrPort {
	address := c.subnet
	address[3] = byte(host)
	return netip.AddrPortFrom(netip.AddrFrom4(address), port)
}

func (c *testCluster) start(cfg Config) *testNode {
	log := &testLog{Handler: slog.DiscardHandler}
	cfg.Logger = slog.New(log)
	n, err := Start(cfg)
	require.NoError(c.t, err)
	started := &testNode{Node: n, log: log, stop: sync.OnceFunc(n.Close)}
	c.t.Cleanup(func() {
		started.stop()
		if c.t.Failed() {
			c.t.Log(cfg.Name, log)
		}
	})
	return started
}

func (c *testCluster) eventually(what string, holds func() bool) {
	c.t.Helper()
	require.NoError(c.t, testbed.Poll(c.ctx, func() error {
		if !holds() {
			return errors.New("waiting until " + what)
		}
		return nil
	}))
}

func (n *testNode) ready() error { return apiSource{n.Node}.Ready() }

func (n *testNode) shardsLed() (led int) {
	for _, shard := range n.cluster.View().Shards {
		if shard.Leader == n.cfg.Name {
			led++
		}
	}
	return led
}

// leader waits until a node that is not among those given leads the shard of the group fire.
func (c *testCluster) leader(except ...*testNode) (leader *testNode) {
	c.t.Helper()
	c.eventually("the group has a leader", func() bool {
		for _, n := range c.nodes {
			if !slices.Contains(except, n) && n.cluster.View().Shards[n.cluster.ShardOf(cluster.Slot(fire))].Leader == n.cfg.Name {
				leader = n
			}
		}
		return leader != nil
	})
	return leader
}

func (c *testCluster) other(than *testNode) *testNode {
	return c.nodes[(slices.Index(c.nodes, than)+1)%len(c.nodes)]
}

// testCall is a call of the group fire, in which Ann talks and Bob listens.
type testCall struct {
	*testCluster
	ann, bob *radio.Call
	heard    atomic.Int64
}

func (c *testCluster) startCall(edge *testNode) *testCall {
	call := &testCall{testCluster: c}
	join := func(user string) *radio.Call {
		r, err := radio.New(radio.Config{
			User: user, Password: testbed.Password(user), Address: c.address(100, 0).Addr(), Nodes: []netip.AddrPort{edge.cfg.SIP},
			OnVoice: func(*radio.Call, radio.Voice) { call.heard.Add(1) },
		})
		require.NoError(c.t, err)
		c.t.Cleanup(r.Close)
		require.NoError(c.t, r.Register(c.ctx))
		leg, err := r.Join(c.ctx, fire)
		require.NoError(c.t, err)
		return leg
	}
	call.ann, call.bob = join(ann), join(bob)
	_, err := call.ann.RequestFloor(c.ctx)
	require.NoError(c.t, err)
	go func() { _ = call.ann.Talk(c.ctx, func() []byte { return []byte("voice") }) }() // It ends with the radio.
	call.awaitVoiceThrough(c.leader())
	return call
}

func (c *testCall) raiseEmergency() {
	_, err := c.ann.Modify(c.ctx, radio.Emergency())
	require.NoError(c.t, err)
}

// awaitVoiceThrough waits until both legs use a node's relay, and Bob hears Ann there.
func (c *testCall) awaitVoiceThrough(n *testNode) {
	c.t.Helper()
	for _, leg := range []*radio.Call{c.ann, c.bob} {
		_, err := leg.Await(c.ctx, func(s radio.State) bool { return s.Media.Addr() == n.cfg.Media.Addr() })
		require.NoError(c.t, err)
	}
	before := c.heard.Load()
	c.eventually("Bob hears Ann", func() bool { return c.heard.Load() > before+2 })
}

// requireEmergency requires that the emergency stands, that Bob knows of it, and that Ann still has the floor.
func (c *testCall) requireEmergency(via *testNode) {
	c.t.Helper()
	_, err := c.bob.Await(c.ctx, func(s radio.State) bool { return s.Level == model.Emergency && s.Talker == ann })
	require.NoError(c.t, err)
	emergencies, err := apiSource{via.Node}.Emergencies(c.ctx)
	require.NoError(c.t, err)
	require.Len(c.t, emergencies, 1)
	require.Equal(c.t, ann, emergencies[0].By)
}

package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// testTimeout bounds a whole test. Only one that fails comes near it.
const testTimeout = 90 * time.Second

// The users. All have every right but the rookie, who may raise and never cancel.
var (
	ann, bob, cat, dan = testbed.ID("ann"), testbed.ID("bob"), testbed.ID("cat"), testbed.ID("dan")
	dispatcher, rookie = testbed.ID("dispatcher"), testbed.ID("rookie")
)

// The groups. Every user is a member of each.
var (
	fire    = testbed.ID("fire")    // Chat.
	harbour = testbed.ID("harbour") // Chat, with PCMU.
	rescue  = testbed.ID("rescue")  // Prearranged, with PCMU.
)

func standardSystem() testbed.System {
	s := testbed.System{
		Roles: map[string]testbed.Role{"rookie": {Allow: []string{"emergency-group-call"}}},
		Users: append(testbed.Users("ann", "bob", "cat", "dan"),
			testbed.NewUser("dispatcher", testbed.Dispatcher), testbed.NewUser("rookie", "rookie")),
	}
	s.Groups = []testbed.Group{
		{ID: fire, Members: s.UserIDs(), MaxTalkTime: time.Hour},
		{ID: harbour, Members: s.UserIDs(), Codec: "PCMU"},
		{ID: rescue, Members: s.UserIDs(), Codec: "PCMU", Type: model.Prearranged},
	}
	return s
}

// testCluster is one test's cluster. Its methods, and those of its devices, fail the test on any error.
type testCluster struct {
	*testbed.Cluster
	t   *testing.T
	ctx context.Context
}

type clusterOption func(*testbed.Config)

func withFlags(flags ...string) clusterOption { return func(c *testbed.Config) { c.Flags = flags } }

func withSettings(settings map[string]any) clusterOption {
	return func(c *testbed.Config) { c.System.Settings = settings }
}

// withGroup adds a group of all the users.
func withGroup(g testbed.Group) clusterOption {
	return func(c *testbed.Config) {
		g.Members = c.System.UserIDs()
		c.System.Groups = append(c.System.Groups, g)
	}
}

// start makes the test parallel, and gives it a cluster of its own.
func start(t *testing.T, nodes int, settings ...clusterOption) *testCluster {
	t.Helper()
	tc := newTestCluster(t)
	cfg := testbed.Config{Binary: program, Nodes: nodes, System: standardSystem()}
	for _, set := range settings {
		set(&cfg)
	}
	var err error
	tc.Cluster, err = testbed.Start(tc.ctx, cfg)
	require.NoError(t, err)
	t.Cleanup(tc.tearDown)
	return tc
}

func (tc *testCluster) tearDown() {
	for _, n := range tc.Nodes {
		assert.False(tc.t, n.Crashed(), "%s crashed", n.Name)
	}
	if tc.t.Failed() {
		tc.WriteLogs(tc.t.Output())
	}
	tc.Close()
}

// newTestCluster is start without the cluster.
func newTestCluster(t *testing.T) *testCluster {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	t.Cleanup(cancel)
	return &testCluster{t: t, ctx: ctx}
}

func (tc *testCluster) must(err error) {
	tc.t.Helper()
	require.NoError(tc.t, err)
}

// eventually polls what no event announces.
func (tc *testCluster) eventually(check func() error) {
	tc.t.Helper()
	tc.must(testbed.Poll(tc.ctx, check))
}

// restart starts nodes that have exited, and waits until the cluster is ready.
func (tc *testCluster) restart(nodes ...*testbed.Node) {
	tc.t.Helper()
	for _, n := range nodes {
		tc.must(n.Restart())
	}
	tc.must(tc.AwaitReady(tc.ctx))
}

// awaitSession waits until the cluster's only call is as wanted, and returns it.
func (tc *testCluster) awaitSession(via *testbed.Node, want func(testbed.Session) bool) (session testbed.Session) {
	tc.t.Helper()
	tc.eventually(func() error {
		sessions, err := via.Sessions(tc.ctx)
		if err != nil || len(sessions) != 1 || !want(sessions[0]) {
			return errors.Join(err, fmt.Errorf("the sessions are %+v", sessions))
		}
		session = sessions[0]
		return nil
	})
	return session
}

func (tc *testCluster) session(via *testbed.Node) testbed.Session {
	tc.t.Helper()
	return tc.awaitSession(via, func(testbed.Session) bool { return true })
}

// leader returns the node that runs the cluster's only call.
func (tc *testCluster) leader() *testbed.Node {
	tc.t.Helper()
	return tc.Node(tc.session(tc.Nodes[0]).Node)
}

func (tc *testCluster) awaitNoSessions(via *testbed.Node) {
	tc.t.Helper()
	tc.eventually(func() error {
		sessions, err := via.Sessions(tc.ctx)
		if len(sessions) > 0 {
			return fmt.Errorf("the sessions are %+v", sessions)
		}
		return err
	})
}

func (tc *testCluster) group(via *testbed.Node, id string) testbed.GroupStatus {
	tc.t.Helper()
	status, err := via.Group(tc.ctx, id)
	tc.must(err)
	return status
}

// awaitCount waits until a node's metric has reached a value.
func (tc *testCluster) awaitCount(n *testbed.Node, least int, name string, labels ...string) {
	tc.t.Helper()
	tc.eventually(func() error {
		metrics, err := n.Metrics(tc.ctx)
		if sum := metrics.Sum(name, labels...); err == nil && sum < float64(least) {
			return fmt.Errorf("%s%v is %v, not %d", name, labels, sum, least)
		}
		return err
	})
}

// refusal requires that err is a refusal with the status.
func (tc *testCluster) refusal(err error, status int) radio.Message {
	tc.t.Helper()
	var refusal *radio.Refusal
	require.ErrorAs(tc.t, err, &refusal)
	require.Equal(tc.t, status, refusal.Status, "%v", err)
	return refusal.Message
}

// owns reports whether a SIP or media address is the node's, in either layout.
func (tc *testCluster) owns(n *testbed.Node, address netip.AddrPort) bool {
	var owner *testbed.Node
	for _, candidate := range tc.Nodes { // In the order of their ports.
		if candidate.SIP.Addr() == address.Addr() && candidate.SIP.Port() <= address.Port() {
			owner = candidate
		}
	}
	return owner == n
}

func sameSet(a []string, b ...string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

func nameOf(id string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(id, "sip:"), "@")
	return name
}

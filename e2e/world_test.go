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

// patience bounds a whole test. Only one that fails comes near it.
const patience = 90 * time.Second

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

// world is one test's cluster. Its methods, and those of its devices, fail the test on any error.
type world struct {
	*testbed.Cluster
	t   *testing.T
	ctx context.Context
}

type setting func(*testbed.Config)

func withFlags(flags ...string) setting { return func(c *testbed.Config) { c.Flags = flags } }

func withSettings(settings map[string]any) setting {
	return func(c *testbed.Config) { c.System.Settings = settings }
}

// withGroup adds a group of all the users.
func withGroup(g testbed.Group) setting {
	return func(c *testbed.Config) {
		g.Members = c.System.UserIDs()
		c.System.Groups = append(c.System.Groups, g)
	}
}

// start makes the test parallel, and gives it a cluster of its own.
func start(t *testing.T, nodes int, settings ...setting) *world {
	t.Helper()
	w := newWorld(t)
	cfg := testbed.Config{Binary: program, Nodes: nodes, System: standardSystem()}
	for _, set := range settings {
		set(&cfg)
	}
	var err error
	w.Cluster, err = testbed.Start(w.ctx, cfg)
	require.NoError(t, err)
	t.Cleanup(w.tearDown)
	return w
}

func (w *world) tearDown() {
	for _, n := range w.Nodes {
		assert.False(w.t, n.Crashed(), "%s crashed", n.Name)
	}
	if w.t.Failed() {
		w.WriteLogs(w.t.Output())
	}
	w.Close()
}

// newWorld is start without the cluster.
func newWorld(t *testing.T) *world {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return &world{t: t, ctx: ctx}
}

func (w *world) must(err error) {
	w.t.Helper()
	require.NoError(w.t, err)
}

// eventually polls what no event announces.
func (w *world) eventually(check func() error) {
	w.t.Helper()
	w.must(testbed.Poll(w.ctx, check))
}

// restart starts nodes that have exited, and waits until the cluster is ready.
func (w *world) restart(nodes ...*testbed.Node) {
	w.t.Helper()
	for _, n := range nodes {
		w.must(n.Restart())
	}
	w.must(w.AwaitReady(w.ctx))
}

// awaitSession waits until the cluster's only call is as wanted, and returns it.
func (w *world) awaitSession(via *testbed.Node, want func(testbed.Session) bool) (session testbed.Session) {
	w.t.Helper()
	w.eventually(func() error {
		sessions, err := via.Sessions(w.ctx)
		if err != nil || len(sessions) != 1 || !want(sessions[0]) {
			return errors.Join(err, fmt.Errorf("the sessions are %+v", sessions))
		}
		session = sessions[0]
		return nil
	})
	return session
}

func (w *world) session(via *testbed.Node) testbed.Session {
	w.t.Helper()
	return w.awaitSession(via, func(testbed.Session) bool { return true })
}

// leader returns the node that runs the cluster's only call.
func (w *world) leader() *testbed.Node {
	w.t.Helper()
	return w.Node(w.session(w.Nodes[0]).Node)
}

func (w *world) awaitNoSessions(via *testbed.Node) {
	w.t.Helper()
	w.eventually(func() error {
		sessions, err := via.Sessions(w.ctx)
		if len(sessions) > 0 {
			return fmt.Errorf("the sessions are %+v", sessions)
		}
		return err
	})
}

func (w *world) group(via *testbed.Node, id string) testbed.GroupStatus {
	w.t.Helper()
	status, err := via.Group(w.ctx, id)
	w.must(err)
	return status
}

// awaitCount waits until a node's metric has reached a value.
func (w *world) awaitCount(n *testbed.Node, least int, name string, labels ...string) {
	w.t.Helper()
	w.eventually(func() error {
		metrics, err := n.Metrics(w.ctx)
		if sum := metrics.Sum(name, labels...); err == nil && sum < float64(least) {
			return fmt.Errorf("%s%v is %v, not %d", name, labels, sum, least)
		}
		return err
	})
}

// refusal requires that err is a refusal with the status.
func (w *world) refusal(err error, status int) radio.Message {
	w.t.Helper()
	var refusal *radio.Refusal
	require.ErrorAs(w.t, err, &refusal)
	require.Equal(w.t, status, refusal.Status, "%v", err)
	return refusal.Message
}

// owns reports whether a SIP or media address is the node's, in either layout.
func (w *world) owns(n *testbed.Node, address netip.AddrPort) bool {
	var owner *testbed.Node
	for _, candidate := range w.Nodes { // In the order of their ports.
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

package e2e

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

func withSpare(nodes int) setting { return func(c *testbed.Config) { c.Spare = nodes } }

func (w *world) add(via *testbed.Node) *testbed.Node {
	w.t.Helper()
	n, err := w.Add(via)
	w.must(err)
	return n
}

// awaitShares waits until exactly these nodes carry the shards, each its share.
func (w *world) awaitShares(nodes ...*testbed.Node) {
	w.t.Helper()
	w.eventually(func() error {
		status, err := nodes[0].Cluster(w.ctx)
		if err != nil {
			return err
		}
		leads, holds := map[string]int{}, map[string]int{}
		for _, n := range nodes {
			leads[n.Name], holds[n.Name], err = 0, 0, errors.Join(err, n.Ready(w.ctx))
		}
		for _, shard := range status.Shards {
			leads[shard.Leader]++
			for _, name := range shard.Replicas {
				holds[name]++
			}
			if len(shard.Replicas) != min(3, len(nodes)) {
				err = errors.New("a shard is moving")
			}
		}
		for _, load := range []map[string]int{leads, holds} {
			if counts := slices.Collect(maps.Values(load)); !status.Settled || len(load) != len(nodes) || slices.Max(counts)-slices.Min(counts) > 1 {
				return fmt.Errorf("the cluster is %+v", status)
			}
		}
		return err
	})
}

// retire removes a running node, which must then exit by itself.
func (w *world) retire(n, via *testbed.Node) {
	w.t.Helper()
	w.operate(via, "remove", n.Name)
	w.must(n.Wait(w.ctx))
	n.Kill() // So that it does not count as crashed.
}

// unbroken requires that the listeners have heard every packet since their first, once.
func (s *speech) unbroken(listeners ...leg) {
	s.w.t.Helper()
	s.reaches(listeners...)
	for _, l := range listeners {
		heard := l.heard(s.User())
		var numbers []int
		for _, v := range heard {
			numbers = append(numbers, int(int16(v.Sequence-heard[0].Sequence)))
		}
		slices.Sort(numbers)
		for i := 1; i < len(numbers); i++ {
			require.Equal(s.w.t, numbers[i-1]+1, numbers[i], "%s heard %s skip or repeat at %v", l.User(), s.User(), heard[i].At)
		}
	}
}

func TestClusterGrowsAndShrinksWithACallUp(t *testing.T) {
	w := start(t, 1, withSpare(6), withFlags("--rebalance-after", "1s"))
	legs := w.gather()
	legs[0].modify(radio.Emergency())
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	identity := w.session(w.Nodes[0]).Identity

	for _, size := range []int{3, 7} {
		for via := w.Nodes[len(w.Nodes)-1]; len(w.Nodes) < size; {
			w.add(via)
		}
		w.awaitShares(w.Nodes...)
		speech.reaches(legs[1:]...)
	}
	last := w.Nodes[6]
	for i, n := range w.Nodes[:6] { // The founder goes first.
		w.retire(n, last)
		if i == 3 {
			w.awaitShares(w.Nodes[4:]...)
		}
	}
	w.awaitShares(last)

	speech.unbroken(legs[1:]...)
	session := w.session(last)
	assert.Equal(t, identity, session.Identity)
	assert.True(t, session.Emergency)
	speech.yield()
	converse(legs...)
	assert.Contains(t, w.refuses(w.launch(t.TempDir(), w.ask(last, "remove", last.Name)...)), "no other node is up")
	assert.Contains(t, w.refuses(w.launch(t.TempDir(), w.ask(last, "drain", "n9")...)), "no such node")

	w.must(last.Terminate(w.ctx))
	w.restart(last) // With --join still naming a node that is gone.
	assert.Equal(t, identity, w.session(last).Identity)
}

func TestDrainAndUndrainWithACallUp(t *testing.T) {
	w := start(t, 4, withFlags("--rebalance-after", "1s"))
	legs := w.gather()
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	drained := w.leader()

	w.operate(drained, "drain", drained.Name)
	w.awaitShares(w.Others(drained)...)
	assert.ErrorContains(t, drained.Ready(w.ctx), "drained")
	assert.Regexp(t, drained.Name+` .* up,drained +0 +0`, w.operate(drained, "nodes"))
	w.operate(w.Others(drained)[0], "undrain", drained.Name)
	w.awaitShares(w.Nodes...)
	speech.unbroken(legs[1:]...)
}

func TestRollingRestartLosesNoPacket(t *testing.T) {
	w := start(t, 3)
	// The talker misses each re-INVITE twice, so it goes on sending to the old node for 1.5 s.
	var slow atomic.Bool
	var invites atomic.Int32
	talker := w.register(ann, w.Nodes[0], losing(func(d radio.Datagram) bool {
		return slow.Load() && d.Received && begins(d, "INVITE") && invites.Add(1)%3 != 0
	})).join(fire)
	listeners := []leg{w.register(bob, w.Nodes[1]).join(fire), w.register(cat, w.Nodes[2]).join(fire)}
	callee := w.register(dispatcher, w.Nodes[1], autoAnswer)
	caller := w.register(dan, w.Nodes[2])
	out, in := caller.leg(caller.CallUser(w.ctx, dispatcher, radio.FullDuplex())), callee.invited()
	speech, there, back := talker.takeFloor(), out.speak(), in.speak()
	speech.reaches(listeners...)
	slow.Store(true)

	for _, n := range w.Nodes {
		w.must(n.Terminate(w.ctx))
		w.restart(n)
	}
	speech.unbroken(listeners...)
	there.unbroken(in)
	back.unbroken(out)
	assert.Positive(t, invites.Load())
}

func TestNodeThatLostItsDiskRejoinsUnderItsName(t *testing.T) {
	in := stage(t, roles[0])
	in.victim.Kill()
	in.survives()
	in.must(os.RemoveAll(in.victim.Dir()))
	in.restart(in.victim)
	in.eventually(func() error {
		status, err := in.victim.Cluster(in.ctx)
		if err == nil && slices.ContainsFunc(status.Shards, func(s testbed.Shard) bool { return !slices.Contains(s.Replicas, in.victim.Name) }) {
			return fmt.Errorf("the cluster is %+v", status)
		}
		return err
	})

	in.witness, in.victim = in.victim, in.leader() // Now its copy must count.
	if in.victim == in.witness {
		in.victim = in.Others(in.witness)[0]
	}
	in.victim.Kill()
	in.survives()
}

func TestSecretIsRotatedWithACallUp(t *testing.T) {
	w := start(t, 3)
	legs := w.gather(func(c *radio.Config) { c.ReuseNonce = true })
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	args, next := w.Nodes[0].Args(), filepath.Join(t.TempDir(), "secret")
	previous := args[slices.Index(args, "--secret-file")+1]
	w.must(os.WriteFile(next, []byte(strings.Repeat("a new secret ", 4)), 0o600))
	roll := func(flags ...string) {
		for _, n := range w.Nodes {
			w.must(n.Terminate(w.ctx))
			n.Flags = flags
			w.restart(n)
			w.session(n)
			w.must(legs[1].Register(w.ctx))
		}
	}

	roll("--secret-file", next, "--previous-secret-file", previous)
	oldToken := w.Token
	w.Token = strings.TrimSpace(w.holdfast("token", "--secret-file", next))
	roll("--secret-file", next)

	speech.unbroken(legs[1:]...)
	_, err := w.Nodes[0].Get(w.ctx, "/v1/cluster", oldToken)
	assert.ErrorContains(t, err, "401")
}

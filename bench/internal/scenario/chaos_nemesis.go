package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"holdfast/bench/internal/harness"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// nemesis injects the faults of a chaos run, repairs them, and checks the nodes afterwards. The word is Jepsen's.
type nemesis struct {
	cluster *harness.Cluster
	initial []*testbed.Node // The nodes that the cluster began with. The radios know only these.
	extra   *testbed.Node   // A further node, which joins and is removed by turns.
	random  *rand.Rand
	// beforeRepair, if it is not nil, runs while a fault lasts. The repair waits for it.
	beforeRepair func(context.Context) error
}

// fault is one kind of fault, with its repair.
type fault struct {
	key, name string
	lasts     bool // It calls holdFault. The others are repaired at once.
	inject    func(*nemesis, context.Context, *testbed.Node) error
}

var faults = []fault{
	{"kill", "kill -9", true, func(n *nemesis, ctx context.Context, node *testbed.Node) error {
		node.Kill()
		return errors.Join(n.holdFault(ctx), node.Restart())
	}},
	{"stop", "SIGSTOP", true, func(n *nemesis, ctx context.Context, node *testbed.Node) error {
		node.Stop()
		defer node.Continue()
		return n.holdFault(ctx)
	}},
	{"restart", "SIGTERM", false, func(_ *nemesis, ctx context.Context, node *testbed.Node) error {
		return errors.Join(node.Terminate(ctx), node.Restart())
	}},
	{"wipe", "loss of a disk", false, func(_ *nemesis, _ context.Context, node *testbed.Node) error {
		node.Kill()
		return errors.Join(os.RemoveAll(node.Dir()), node.Restart())
	}},
	{"drain", "drain and undrain", false, func(_ *nemesis, ctx context.Context, node *testbed.Node) error {
		return errors.Join(node.Operate(ctx, "drain", node.Name), node.Operate(ctx, "undrain", node.Name))
	}},
	{"member", "join or removal", false, (*nemesis).changeMembers},
	{"cut", "partition", true, func(n *nemesis, ctx context.Context, node *testbed.Node) error {
		ways := 1 + n.random.IntN(3)
		heal, err := n.cluster.Cut(n.cluster.Links(node, ways&1 != 0, ways&2 != 0)...)
		if err != nil {
			return err
		}
		return errors.Join(n.holdFault(ctx), heal())
	}},
	{"power", "power cut", true, func(n *nemesis, ctx context.Context, node *testbed.Node) error {
		return errors.Join(node.PowerOff(), n.holdFault(ctx), node.PowerOn())
	}},
	{"quorum", "loss of the quorum", true, (*nemesis).loseQuorum},
	{"islands", "two islands", true, func(n *nemesis, ctx context.Context, node *testbed.Node) error {
		heal, err := n.cluster.Split(node)
		if err != nil {
			return err
		}
		return errors.Join(n.holdFault(ctx), heal())
	}},
}

// isolates reports whether the fault's node is left to serve in isolation.
func (f fault) isolates() bool { return f.key == "quorum" || f.key == "islands" }

// loseQuorum ends the nodes other than the survivor. On the test network, they lose power as often as they are killed.
func (n *nemesis) loseQuorum(ctx context.Context, survivor *testbed.Node) (err error) {
	end, start := func(node *testbed.Node) error { node.Kill(); return nil }, (*testbed.Node).Restart
	if n.cluster.Network != nil && n.random.IntN(2) == 0 {
		end, start = (*testbed.Node).PowerOff, (*testbed.Node).PowerOn
	}
	lost := slices.DeleteFunc(n.members(), func(node *testbed.Node) bool { return node == survivor })
	for _, node := range lost {
		err = errors.Join(err, end(node))
	}
	err = errors.Join(err, n.holdFault(ctx))
	for _, node := range lost {
		err = errors.Join(err, start(node))
	}
	return err
}

// holdFault lasts from well under to well over the time that a silent node is given.
func (n *nemesis) holdFault(ctx context.Context) error {
	until := time.Now().Add(time.Duration(n.random.IntN(1200)) * time.Millisecond)
	if n.beforeRepair != nil {
		if err := n.beforeRepair(ctx); err != nil {
			return err
		}
	}
	return wake.Sleep(ctx, time.Until(until))
}

func (n *nemesis) changeMembers(ctx context.Context, via *testbed.Node) (err error) {
	switch node := n.extra; {
	case node == nil:
		n.extra, err = n.cluster.Add(via)
		return err
	case node.Exited():
		node.Join = via
		return errors.Join(os.RemoveAll(node.Dir()), node.Restart())
	}
	defer n.extra.Kill() // So that its exit does not count as a crash.
	return errors.Join(via.Operate(ctx, "remove", n.extra.Name), n.extra.Wait(ctx))
}

// removeExtra leaves the nodes that the cluster began with.
func (n *nemesis) removeExtra(ctx context.Context) error {
	if n.extra == nil || n.extra.Exited() {
		return nil
	}
	if err := n.changeMembers(ctx, n.initial[0]); err != nil {
		return err
	}
	return n.awaitRecovery(ctx)
}

func (n *nemesis) members() []*testbed.Node {
	return slices.DeleteFunc(slices.Clone(n.cluster.Nodes),
		func(node *testbed.Node) bool { return node == n.extra && node.Exited() && !node.Crashed() })
}

// awaitRecovery waits until the cluster could bear the next fault.
func (n *nemesis) awaitRecovery(ctx context.Context) error {
	members := n.members()
	if err := testbed.Poll(ctx, func() error {
		for _, node := range members {
			status, err := node.Cluster(ctx)
			anyDown := slices.ContainsFunc(status.Nodes, func(p testbed.Peer) bool { return !p.Alive })
			if err == nil && (!status.Settled || len(status.Nodes) != len(members) || anyDown) {
				err = fmt.Errorf("%s sees %+v", node.Name, status)
			}
			if err := errors.Join(err, node.Ready(ctx)); err != nil {
				return err
			}
		}
		return nil
	}); err != nil {
		return err
	}
	return n.checkReplicas(ctx, false)
}

// logTimeout is how long a log of an isolation may outlast its merge. An INVITE with no answer
// keeps it for 32 s, and for 32 s more if it is then cancelled on the device's new flow.
const logTimeout = 75 * time.Second

// awaitMerged waits until no node has a log of an isolation.
func (n *nemesis) awaitMerged(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, logTimeout)
	defer cancel()
	return testbed.Poll(ctx, func() (err error) {
		for _, node := range n.members() {
			err = errors.Join(err, node.Merged(ctx))
		}
		return err
	})
}

// checkReplicas compares the hashes of replicas that have applied the same index. At rest, all must have the same index.
func (n *nemesis) checkReplicas(ctx context.Context, atRest bool) error {
	seen := map[string][]testbed.Replica{}
	for _, node := range n.members() {
		replicas, err := node.Replicas(ctx)
		if err != nil {
			return err
		}
		for _, r := range replicas {
			differs := func(other testbed.Replica) bool { return other != r && (atRest || other.Index == r.Index) }
			if slices.ContainsFunc(seen[r.Group], differs) {
				return fmt.Errorf("%s holds %v, and others %v", node.Name, r, seen[r.Group])
			}
			seen[r.Group] = append(seen[r.Group], r)
		}
	}
	return nil
}

func (n *nemesis) maxOf(ctx context.Context, metric string) (most float64, _ error) {
	for _, node := range n.members() {
		metrics, err := node.Metrics(ctx)
		if _, known := metrics[metric]; err != nil || !known {
			return 0, errors.Join(err, fmt.Errorf("%s shows no %s", node.Name, metric))
		}
		most = max(most, metrics[metric])
	}
	return most, nil
}

// checkLeaks allows twice the goroutines of the start, since a node may have more peers, or lead more.
func (n *nemesis) checkLeaks(ctx context.Context, goroutines float64) error {
	sessions, err := n.initial[0].Sessions(ctx)
	if err != nil || len(sessions) > 0 {
		return errors.Join(err, fmt.Errorf("calls are left: %+v", sessions))
	}
	for metric, limit := range map[string]float64{"holdfast_media_legs": 0, "go_goroutines": 2 * goroutines} {
		if most, err := n.maxOf(ctx, metric); err != nil || most > limit {
			return errors.Join(err, fmt.Errorf("%s is %v, and should be at most %v", metric, most, limit))
		}
	}
	return nil
}

// execInPlace replaces this process, so that signals and the exit status are the command's.
func execInPlace(cmd *exec.Cmd) error { return syscall.Exec(cmd.Path, cmd.Args, cmd.Env) }

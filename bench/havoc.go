package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// havoc is the nodes' side of a chaos run.
type havoc struct {
	*rig
	founders []*testbed.Node // The radios know these.
	extra    *testbed.Node   // It comes and goes.
	random   *rand.Rand
}

// mishap is one kind of fault, with its repair.
type mishap struct {
	key, name string
	cuts      bool
	strike    func(*havoc, context.Context, *testbed.Node) error
}

var mishaps = []mishap{
	{"kill", "kill -9", false, func(h *havoc, ctx context.Context, n *testbed.Node) error {
		n.Kill()
		return errors.Join(h.endure(ctx), n.Restart())
	}},
	{"stop", "SIGSTOP", false, func(h *havoc, ctx context.Context, n *testbed.Node) error {
		n.Stop()
		defer n.Continue()
		return h.endure(ctx)
	}},
	{"restart", "SIGTERM", false, func(_ *havoc, ctx context.Context, n *testbed.Node) error {
		return errors.Join(n.Terminate(ctx), n.Restart())
	}},
	{"wipe", "loss of a disk", false, func(_ *havoc, _ context.Context, n *testbed.Node) error {
		n.Kill()
		return errors.Join(os.RemoveAll(n.Dir()), n.Restart())
	}},
	{"drain", "drain and undrain", false, func(_ *havoc, ctx context.Context, n *testbed.Node) error {
		return errors.Join(n.Operate(ctx, "drain", n.Name), n.Operate(ctx, "undrain", n.Name))
	}},
	{"member", "join or removal", false, (*havoc).changeMembers},
	{"cut", "partition", true, func(h *havoc, ctx context.Context, n *testbed.Node) error {
		ways := 1 + h.random.IntN(3)
		heal, err := h.Cut(h.Sever(n, ways&1 != 0, ways&2 != 0)...)
		if err != nil {
			return err
		}
		return errors.Join(h.endure(ctx), heal())
	}},
}

// endure lasts from well under to well over the time that a silent node is given.
func (h *havoc) endure(ctx context.Context) error {
	return wake.Sleep(ctx, time.Duration(h.random.IntN(1200))*time.Millisecond)
}

func (h *havoc) changeMembers(ctx context.Context, via *testbed.Node) (err error) {
	switch n := h.extra; {
	case n == nil:
		h.extra, err = h.Add(via)
		return err
	case n.Exited():
		n.Join = via
		return errors.Join(os.RemoveAll(n.Dir()), n.Restart())
	}
	defer h.extra.Kill() // So that its exit does not count as a crash.
	return errors.Join(via.Operate(ctx, "remove", h.extra.Name), h.extra.Wait(ctx))
}

func (h *havoc) members() []*testbed.Node {
	return slices.DeleteFunc(slices.Clone(h.Nodes), func(n *testbed.Node) bool { return n == h.extra && n.Exited() && !n.Crashed() })
}

// awaitCalm waits until the cluster could bear the next fault.
func (h *havoc) awaitCalm(ctx context.Context) error {
	members := h.members()
	if err := testbed.Poll(ctx, func() error {
		for _, n := range members {
			status, err := n.Cluster(ctx)
			if err == nil && (!status.Settled || len(status.Nodes) != len(members) || slices.ContainsFunc(status.Nodes, func(p testbed.Peer) bool { return !p.Alive })) {
				err = fmt.Errorf("%s sees %+v", n.Name, status)
			}
			if err := errors.Join(err, n.Ready(ctx)); err != nil {
				return err
			}
		}
		return nil
	}); err != nil {
		return err
	}
	return h.checkReplicas(ctx, false)
}

// checkReplicas compares those that are equally far. At rest, all must be.
func (h *havoc) checkReplicas(ctx context.Context, atRest bool) error {
	type replica struct {
		Group, SHA256 string
		Index         uint64
	}
	seen := map[string][]replica{}
	for _, n := range h.members() {
		var answer struct{ Replicas []replica }
		body, err := n.Get(ctx, "/v1/replicas", h.Token)
		if err := errors.Join(err, json.Unmarshal(body, &answer)); err != nil {
			return err
		}
		for _, r := range answer.Replicas {
			if slices.ContainsFunc(seen[r.Group], func(other replica) bool { return other != r && (atRest || other.Index == r.Index) }) {
				return fmt.Errorf("%s holds %v, and others %v", n.Name, r, seen[r.Group])
			}
			seen[r.Group] = append(seen[r.Group], r)
		}
	}
	return nil
}

func (h *havoc) mostOf(ctx context.Context, metric string) (most float64, _ error) {
	for _, n := range h.members() {
		metrics, err := n.Metrics(ctx)
		if _, known := metrics[metric]; err != nil || !known {
			return 0, errors.Join(err, fmt.Errorf("%s shows no %s", n.Name, metric))
		}
		most = max(most, metrics[metric])
	}
	return most, nil
}

// checkLeaks allows twice the goroutines of the start, since a node may have more peers, or lead more.
func (h *havoc) checkLeaks(ctx context.Context, goroutines float64) error {
	sessions, err := h.founders[0].Sessions(ctx)
	if err != nil || len(sessions) > 0 {
		return errors.Join(err, fmt.Errorf("calls are left: %+v", sessions))
	}
	for metric, limit := range map[string]float64{"holdfast_media_legs": 0, "go_goroutines": 2 * goroutines} {
		if most, err := h.mostOf(ctx, metric); err != nil || most > limit {
			return errors.Join(err, fmt.Errorf("%s is %v, and should be at most %v", metric, most, limit))
		}
	}
	return nil
}

// become replaces this process, so that signals and the exit status are the command's.
func become(cmd *exec.Cmd) error { return syscall.Exec(cmd.Path, cmd.Args, cmd.Env) }

package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// In kilobytes.
const legMemoryTarget, userMemoryTarget = 8, 2

// memory measures what a user and a call leg hold on to.
type memory struct {
	users, calls int
	rest         time.Duration
}

func (m *memory) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "memory",
		Short: "The memory of a registered user, and of a call leg on its leader",
		Long: "Measure one node's live heap, just after a collection: with no users, with all of them\n" +
			"provisioned and registered, and with calls up. Go's collector lets the process grow to twice that.",
		Annotations: onlyLocal,
	}
	countFlag(cmd.Flags(), &m.users, "users", 50_000, 2, "registered users")
	countFlag(cmd.Flags(), &m.calls, "calls", 10_000, 1, "private calls up")
	cmd.Flags().DurationVar(&m.rest, "rest", 35*time.Second, "the `time` before each measure; transactions expire after 32 s")
	return cmd
}

func (m *memory) run(ctx context.Context, l *lab, r *report) error {
	if 2*m.calls > m.users {
		return fmt.Errorf("%d calls need %d users", m.calls, 2*m.calls)
	}
	node, err := newProfiler()
	if err != nil {
		return err
	}
	start := func(users int) (*rig, error) {
		return l.start(ctx, systemOfUsers(users), node.enable, func(cfg *testbed.Config) { cfg.Nodes = 1 })
	}
	heapAtRest := func() (float64, error) {
		if err := wake.Sleep(ctx, m.rest); err != nil {
			return 0, err
		}
		return node.liveHeap(ctx)
	}
	r.Settings["nodes"] = "1"

	rig, err := start(0)
	if err != nil {
		return err
	}
	empty, err := node.liveHeap(ctx)
	if rig.close(); err != nil {
		return err
	}
	if rig, err = start(m.users); err != nil {
		return err
	}
	defer rig.close()
	t, err := openTrial(ctx, rig, m.users)
	if err != nil {
		return err
	}
	defer t.bank.Close()
	registered, err := heapAtRest()
	if err != nil {
		return err
	}
	if err := t.hold(ctx, 0, m.calls); err != nil {
		return err
	}
	calling, err := heapAtRest()
	if err != nil {
		return err
	}
	r.value("user", "live heap a registered user", (registered-empty)/1000/float64(m.users), "KB").wantAtMost(userMemoryTarget)
	r.value("leg", "live heap a call leg", (calling-registered)/1000/float64(2*m.calls), "KB").wantAtMost(legMemoryTarget)
	resident, err := rig.largest()
	r.value("memory", "resident memory at the end", resident, "MB")
	return err
}

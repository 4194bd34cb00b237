package scenario

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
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

func (m *memory) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "memory",
		Short: "The memory of a registered user, and of a call leg on its leader",
		Long: "Measure one node's live heap, just after a collection: with no users, with all of them\n" +
			"provisioned and registered, and with calls up. Go's collector lets the process grow to twice that.",
		Annotations: onlyLocal,
	}
	CountFlag(cmd.Flags(), &m.users, "users", 50_000, 2, "registered users")
	CountFlag(cmd.Flags(), &m.calls, "calls", 10_000, 1, "private calls up")
	cmd.Flags().DurationVar(&m.rest, "rest", 35*time.Second, "the `time` before each measure; transactions expire after 32 s")
	return cmd
}

func (m *memory) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if 2*m.calls > m.users {
		return fmt.Errorf("%d calls need %d users", m.calls, 2*m.calls)
	}
	node, err := harness.NewProfiler()
	if err != nil {
		return err
	}
	start := func(users int) (*harness.Cluster, error) {
		return env.Start(ctx, harness.SystemOfUsers(users), node.Enable, func(cfg *testbed.Config) { cfg.Nodes = 1 })
	}
	heapAtRest := func() (float64, error) {
		if err := wake.Sleep(ctx, m.rest); err != nil {
			return 0, err
		}
		return node.LiveHeap(ctx)
	}
	r.Settings["nodes"] = "1"

	cluster, err := start(0)
	if err != nil {
		return err
	}
	empty, err := node.LiveHeap(ctx)
	cluster.Close()
	if err != nil {
		return err
	}
	cluster, err = start(m.users)
	if err != nil {
		return err
	}
	defer cluster.Close()
	t, err := harness.OpenTrial(ctx, cluster, m.users, nil)
	if err != nil {
		return err
	}
	defer t.Bank.Close()
	registered, err := heapAtRest()
	if err != nil {
		return err
	}
	if err := t.Hold(ctx, 0, m.calls); err != nil {
		return err
	}
	calling, err := heapAtRest()
	if err != nil {
		return err
	}
	r.Value("user", "live heap a registered user", (registered-empty)/1000/float64(m.users), "KB").WantAtMost(userMemoryTarget)
	r.Value("leg", "live heap a call leg", (calling-registered)/1000/float64(2*m.calls), "KB").WantAtMost(legMemoryTarget)
	resident, err := cluster.LargestResident()
	r.Value("memory", "resident memory at the end", resident, "MB")
	return err
}

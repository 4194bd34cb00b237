package scenario

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
)

const (
	idleCPUTarget    = 5  // Percent of a core.
	idleMemoryTarget = 80 // Megabytes.
)

// idle measures nodes that have nothing to do.
type idle struct {
	users    int
	duration time.Duration
}

func (i *idle) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "idle",
		Short: "The CPU and memory of a node with no calls",
		Long:  "Register some users, leave the cluster alone, and report the most that any node took.",
	}
	CountFlag(cmd.Flags(), &i.users, "users", 100, 0, "registered users")
	durationFlag(cmd.Flags(), &i.duration)
	return cmd
}

func (i *idle) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfUsers(i.users))
	if err != nil {
		return err
	}
	defer cluster.Close()
	if err := harness.ForUsers(ctx, 0, i.users, func(ctx context.Context, user int) error {
		_, err := cluster.Register(ctx, user, func(*radio.Config) {})
		return err
	}); err != nil {
		return err
	}
	spent, err := cluster.Meter(func() error { return wake.Sleep(ctx, i.duration) })
	if err != nil {
		return err
	}
	resident, err := cluster.LargestResident()
	r.Value("cpu", "CPU of the busiest node", 100*spent.Cores(slices.Max(spent.Nodes)), report.PercentOfCore).WantAtMost(idleCPUTarget)
	r.Value("memory", "resident memory of the largest node", resident, "MB").WantAtMost(idleMemoryTarget)
	return err
}

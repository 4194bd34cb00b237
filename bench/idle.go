package main

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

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

func (i *idle) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "idle",
		Short: "The CPU and memory of a node with no calls",
		Long:  "Register some users, leave the cluster alone, and report the most that any node took.",
	}
	countFlag(cmd.Flags(), &i.users, "users", 100, 0, "registered users")
	durationFlag(cmd.Flags(), &i.duration)
	return cmd
}

func (i *idle) run(ctx context.Context, l *lab, r *report) error {
	rig, err := l.start(ctx, systemOfUsers(i.users))
	if err != nil {
		return err
	}
	defer rig.close()
	if err := forUsers(ctx, 0, i.users, func(ctx context.Context, user int) error {
		_, err := rig.register(ctx, user, func(*radio.Config) {})
		return err
	}); err != nil {
		return err
	}
	spent, err := rig.meter(func() error { return wake.Sleep(ctx, i.duration) })
	if err != nil {
		return err
	}
	resident, err := rig.largest()
	r.value("cpu", "CPU of the busiest node", 100*spent.cores(slices.Max(spent.nodes)), percentOfCore).wantAtMost(idleCPUTarget)
	r.value("memory", "resident memory of the largest node", resident, "MB").wantAtMost(idleMemoryTarget)
	return err
}

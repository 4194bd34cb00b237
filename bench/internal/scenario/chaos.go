package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// chaos injects one fault after another into a cluster while its calls go on, and checks its promises after each.
type chaos struct {
	seed, faults, groups, members int
	partitions                    bool
}

func (c *chaos) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "chaos",
		Short:       "Random faults under call load, with the promises checked after each",
		Annotations: onlyLocal,
		Long: "Kill, freeze, restart, wipe, drain, add, remove and cut off nodes, one at a time, while groups talk,\n" +
			"raise and cancel emergencies, and members leave and join.\n\n" +
			"It fails if an answered call drops, an answered emergency is lost, a member without the floor is heard,\n" +
			"replicas differ, or anything is left over at the end. The seed gives the faults, but not their timing.",
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if !c.partitions || testbed.Isolated() {
				return nil
			}
			again, err := testbed.Isolate(cmd.Context(), os.Args[1:]...)
			if err != nil {
				return err
			}
			return execInPlace(again)
		},
	}
	CountFlag(cmd.Flags(), &c.seed, "seed", 1, 0, "chooses the faults")
	CountFlag(cmd.Flags(), &c.faults, "faults", 50, 1, "faults in all")
	CountFlag(cmd.Flags(), &c.groups, "groups", 6, 1, "calls")
	CountFlag(cmd.Flags(), &c.members, "members", 4, 3, "members of each")
	cmd.Flags().BoolVar(&c.partitions, "partitions", false, "cut nodes off too, in a new network namespace; needs root and nftables")
	return cmd
}

func (c *chaos) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if env.Nodes < 3 {
		return errors.New("a call outlives its node only in a cluster of three or more")
	}
	system := harness.SystemOfGroups(c.groups, c.members)
	for i := range system.Groups {
		system.Groups[i].EmergencyTimeout = harness.LongCall
	}
	cluster, err := env.Start(ctx, system, func(cfg *testbed.Config) {
		cfg.Spare, cfg.Flags = 1, append(cfg.Flags, "--rebalance-after", "500ms")
	})
	if err != nil {
		return err
	}
	defer cluster.Close()
	n := &nemesis{cluster: cluster, initial: cluster.Nodes, random: rand.New(rand.NewPCG(uint64(c.seed), 0))}
	if err := c.injectFaults(ctx, n, r); err != nil {
		var logs strings.Builder
		for _, node := range cluster.Nodes {
			log := node.Log()
			fmt.Fprintf(&logs, "--- the end of %s's log\n%s", node.Name, log[max(0, len(log)-3000):])
		}
		return fmt.Errorf("seed %d: %w\n%s", c.seed, err, &logs)
	}
	return nil
}

func (c *chaos) injectFaults(ctx context.Context, n *nemesis, r *report.Report) error {
	workloads := make([]*groupWorkload, c.groups)
	for group := range workloads {
		workloads[group] = newGroupWorkload(n.cluster, group, c.members)
		defer workloads[group].stopTalking()
	}
	each := func(name string, do func(*groupWorkload, context.Context) error) error {
		var all errgroup.Group
		for _, workload := range workloads {
			all.Go(func() error {
				return harness.Step(ctx, harness.GroupID(workload.group)+" "+name, func(ctx context.Context) error { return do(workload, ctx) })
			})
		}
		return all.Wait()
	}
	if err := each("joining", (*groupWorkload).joinAll); err != nil {
		return err
	}
	goroutines, err := n.maxOf(ctx, "go_goroutines")
	if err != nil {
		return err
	}

	var kinds []fault
	gaps := map[string]*report.Histogram{}
	for _, f := range faults {
		if c.partitions || !f.partitions {
			kinds, gaps[f.key] = append(kinds, f), &report.Histogram{}
		}
	}
	for i := range c.faults {
		f, victim := kinds[n.random.IntN(len(kinds))], n.initial[n.random.IntN(len(n.initial))]
		for _, workload := range workloads {
			workload.plan(n.random)
		}
		var both errgroup.Group
		both.Go(func() error { return each("acting", (*groupWorkload).act) })
		both.Go(func() error {
			return harness.Step(ctx, "injecting the fault", func(ctx context.Context) error {
				if err := errors.Join(wake.Sleep(ctx, rand.N(actionWindow)), f.inject(n, ctx, victim)); err != nil {
					return err
				}
				return n.awaitRecovery(ctx)
			})
		})
		err = both.Wait()
		if err == nil {
			err = each("checking", (*groupWorkload).check)
		}
		if err != nil {
			return fmt.Errorf("fault %d, %s of %s: %w", i+1, f.name, victim.Name, err)
		}
		var gap time.Duration
		for _, workload := range workloads {
			gap = max(gap, workload.takeGap())
		}
		gaps[f.key].Record(gap)
	}

	if err := each("hanging up", (*groupWorkload).hangUpAll); err != nil {
		return err
	}
	if err := harness.Step(ctx, "at the end", func(ctx context.Context) error {
		if err := testbed.Poll(ctx, func() error { return n.checkLeaks(ctx, goroutines) }); err != nil {
			return err
		}
		return testbed.Poll(ctx, func() error { return n.checkReplicas(ctx, true) })
	}); err != nil {
		return err
	}
	r.Count("faults", "faults survived", c.faults)
	for _, f := range kinds {
		if gaps[f.key].Count() > 0 {
			r.Spread(f.key+"_gap", "longest voice gap, "+f.name, gaps[f.key])
		}
	}
	return nil
}

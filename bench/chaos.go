package main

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

	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// chaos strikes a cluster with one fault after another while its calls go on, and checks its promises after each.
type chaos struct {
	seed, faults, groups, members int
	partitions                    bool
}

func (c *chaos) command() *cobra.Command {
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
			return become(again)
		},
	}
	countFlag(cmd.Flags(), &c.seed, "seed", 1, 0, "chooses the faults")
	countFlag(cmd.Flags(), &c.faults, "faults", 50, 1, "faults in all")
	countFlag(cmd.Flags(), &c.groups, "groups", 6, 1, "calls")
	countFlag(cmd.Flags(), &c.members, "members", 4, 3, "members of each")
	cmd.Flags().BoolVar(&c.partitions, "partitions", false, "cut nodes off too, in a new network namespace; needs root and nftables")
	return cmd
}

func (c *chaos) run(ctx context.Context, l *lab, r *report) error {
	if l.nodes < 3 {
		return errors.New("a call outlives its node only in a cluster of three or more")
	}
	system := systemOfGroups(c.groups, c.members)
	for i := range system.Groups {
		system.Groups[i].EmergencyTimeout = longCall
	}
	rig, err := l.start(ctx, system, func(cfg *testbed.Config) {
		cfg.Spare, cfg.Flags = 1, append(cfg.Flags, "--rebalance-after", "500ms")
	})
	if err != nil {
		return err
	}
	defer rig.close()
	h := &havoc{rig: rig, founders: rig.Nodes, random: rand.New(rand.NewPCG(uint64(c.seed), 0))}
	if err := c.wreak(ctx, h, r); err != nil {
		var logs strings.Builder
		for _, n := range rig.Nodes {
			log := n.Log()
			fmt.Fprintf(&logs, "--- the end of %s's log\n%s", n.Name, log[max(0, len(log)-3000):])
		}
		return fmt.Errorf("seed %d: %w\n%s", c.seed, err, &logs)
	}
	return nil
}

func (c *chaos) wreak(ctx context.Context, h *havoc, r *report) error {
	crews := make([]*crew, c.groups)
	for group := range crews {
		crews[group] = newCrew(h.rig, group, c.members)
		defer crews[group].hush()
	}
	each := func(name string, do func(*crew, context.Context) error) error {
		var all errgroup.Group
		for _, crew := range crews {
			all.Go(func() error {
				return patiently(ctx, groupID(crew.group)+" "+name, func(ctx context.Context) error { return do(crew, ctx) })
			})
		}
		return all.Wait()
	}
	if err := each("gathering", (*crew).gather); err != nil {
		return err
	}
	goroutines, err := h.mostOf(ctx, "go_goroutines")
	if err != nil {
		return err
	}

	var kinds []mishap
	gaps := map[string]*histogram{}
	for _, m := range mishaps {
		if c.partitions || !m.cuts {
			kinds, gaps[m.key] = append(kinds, m), &histogram{}
		}
	}
	for i := range c.faults {
		m, victim := kinds[h.random.IntN(len(kinds))], h.founders[h.random.IntN(len(h.founders))]
		for _, crew := range crews {
			crew.plan(h.random)
		}
		var both errgroup.Group
		both.Go(func() error { return each("acting", (*crew).act) })
		both.Go(func() error {
			return patiently(ctx, "striking", func(ctx context.Context) error {
				if err := errors.Join(wake.Sleep(ctx, rand.N(actingTime)), m.strike(h, ctx, victim)); err != nil {
					return err
				}
				return h.awaitCalm(ctx)
			})
		})
		if err = both.Wait(); err == nil {
			err = each("checking", (*crew).check)
		}
		if err != nil {
			return fmt.Errorf("fault %d, %s of %s: %w", i+1, m.name, victim.Name, err)
		}
		var gap time.Duration
		for _, crew := range crews {
			gap = max(gap, crew.takeGap())
		}
		gaps[m.key].record(gap)
	}

	if err := each("hanging up", (*crew).disperse); err != nil {
		return err
	}
	if err := patiently(ctx, "at the end", func(ctx context.Context) error {
		if err := testbed.Poll(ctx, func() error { return h.checkLeaks(ctx, goroutines) }); err != nil {
			return err
		}
		return testbed.Poll(ctx, func() error { return h.checkReplicas(ctx, true) })
	}); err != nil {
		return err
	}
	r.count("faults", "faults survived", c.faults)
	for _, m := range kinds {
		if gaps[m.key].count() > 0 {
			r.spread(m.key+"_gap", "longest voice gap, "+m.name, gaps[m.key])
		}
	}
	return nil
}

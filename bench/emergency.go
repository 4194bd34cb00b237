package main

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/spf13/cobra"
)

const (
	upgradeTarget = 250 * time.Millisecond
	grantTarget   = 5 * time.Millisecond
	// noGrowth allows for noise. A cost in proportion to the group would be near 10.
	noGrowth = 1.2
)

// emergency measures the procedures of one large group.
type emergency struct{ members, rounds, requests int }

func (e *emergency) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "emergency",
		Short: "Joins, emergency upgrades and floor requests in one large group",
		Long: "Fill one group's call, raise and cancel its emergency, and pass its floor around.\n\n" +
			"Joins are measured at a tenth of the group's size, and again at its full size. The group has\n" +
			"one condition and one floor, so each step waits for the one before. Times run from a radio's\n" +
			"send to the kernel's timestamp on what arrives, and so leave out the radios' own work.",
	}
	countFlag(cmd.Flags(), &e.members, "members", 1000, 10, "members of the group")
	countFlag(cmd.Flags(), &e.rounds, "rounds", 20, 1, "emergencies to raise and cancel")
	countFlag(cmd.Flags(), &e.requests, "requests", 500, 1, "floor requests")
	return cmd
}

func (e *emergency) run(ctx context.Context, l *lab, r *report) error {
	rig, err := l.start(ctx, systemOfGroups(1, e.members))
	if err != nil {
		return err
	}
	defer rig.close()
	g := &talkgroup{rig: rig, members: make([]member, e.members)}
	for _, part := range []func(context.Context, *talkgroup, *report) error{e.joins, e.upgrades, e.floor} {
		if err := part(ctx, g, r); err != nil {
			return err
		}
	}
	return nil
}

func (e *emergency) joins(ctx context.Context, g *talkgroup, r *report) error {
	var costs []*joinCost
	for _, stage := range []struct {
		key  string
		size int
	}{{"small", e.members / 10}, {"full", e.members}} {
		cost, err := g.grow(ctx, stage.size)
		if err != nil {
			return err
		}
		r.spread("join_"+stage.key, fmt.Sprintf("join at %d members, INVITE to 200", stage.size), &cost.time).partOf(lateEntry)
		r.value("join_bytes_"+stage.key, fmt.Sprintf("Raft bytes for a join at %d members", stage.size), cost.bytes, "B")
		costs = append(costs, cost)
	}
	small, full := costs[0], costs[1]
	r.value("join_bytes_growth", "growth in a join's bytes", full.bytes/small.bytes, "times").wantAtMost(noGrowth)
	r.value("join_time_growth", "growth in a join's median time",
		full.time.percentile(50).Seconds()/small.time.percentile(50).Seconds(), "times").wantAtMost(noGrowth)
	return nil
}

func (e *emergency) upgrades(ctx context.Context, g *talkgroup, r *report) error {
	var raised, cancelled histogram
	spent, err := g.rig.meter(func() error {
		return g.inTurn(ctx, "emergency", e.rounds, func(ctx context.Context, by *member) error {
			if err := g.timeChange(ctx, by, upgrade, &raised); err != nil {
				return err
			}
			return g.timeChange(ctx, by, cancellation, &cancelled)
		})
	})
	if err != nil {
		return err
	}
	upgraded := r.spread("upgrade", "upgrade to the last member", &raised)
	upgraded.wantMax(upgradeTarget)
	r.spread("cancellation", "cancellation to the last member", &cancelled)
	changes := float64(2 * e.rounds)
	r.value("change_server_cpu", "server CPU an upgrade or cancellation", milliseconds(spent.server())/changes, "ms")
	r.value("change_generator_cpu", "generator CPU for the same", milliseconds(spent.generator)/changes, "ms")
	if !upgraded.Target.Met && runtime.NumCPU() <= len(spent.nodes) {
		r.warn("The generator may have been a limit: it shares the nodes' cores, and took %.0f%% of what was spent.", spent.generatorPercent())
	}
	return nil
}

func (e *emergency) floor(ctx context.Context, g *talkgroup, r *report) error {
	var granted, taken histogram
	err := g.inTurn(ctx, "floor request", e.requests, func(ctx context.Context, by *member) error {
		return g.timeFloor(ctx, by, &granted, &taken)
	})
	r.spread("floor_granted", "Floor Request to Granted", &granted).partOf(accessTime).wantP99(grantTarget)
	r.spread("floor_taken", "Floor Request to the last Taken", &taken)
	return err
}

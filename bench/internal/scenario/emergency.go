package scenario

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
)

const (
	upgradeTarget = 250 * time.Millisecond
	grantTarget   = 5 * time.Millisecond
	// noGrowth allows for noise. A cost in proportion to the group would be near 10.
	noGrowth = 1.2
)

// emergency measures the procedures of one large group.
type emergency struct{ members, rounds, requests int }

func (e *emergency) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "emergency",
		Short: "Joins, emergency upgrades and floor requests in one large group",
		Long: "Fill one group's call, raise and cancel its emergency, and pass its floor around.\n\n" +
			"Joins are measured at a tenth of the group's size, and again at its full size. The group has\n" +
			"one condition and one floor, so each step waits for the one before. Times run from a radio's\n" +
			"send to the kernel's timestamp on what arrives, and so leave out the radios' own work.",
	}
	CountFlag(cmd.Flags(), &e.members, "members", 1000, 10, "members of the group")
	CountFlag(cmd.Flags(), &e.rounds, "rounds", 20, 1, "emergencies to raise and cancel")
	CountFlag(cmd.Flags(), &e.requests, "requests", 500, 1, "floor requests")
	return cmd
}

func (e *emergency) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfGroups(1, e.members))
	if err != nil {
		return err
	}
	defer cluster.Close()
	g := &talkgroup{cluster: cluster, members: make([]member, e.members)}
	for _, part := range []func(context.Context, *talkgroup, *report.Report) error{e.joins, e.upgrades, e.floor} {
		if err := part(ctx, g, r); err != nil {
			return err
		}
	}
	return nil
}

func (e *emergency) joins(ctx context.Context, g *talkgroup, r *report.Report) error {
	var costs []*joinCost
	for _, stage := range []struct {
		key  string
		size int
	}{{"small", e.members / 10}, {"full", e.members}} {
		cost, err := g.grow(ctx, stage.size)
		if err != nil {
			return err
		}
		r.Spread("join_"+stage.key, fmt.Sprintf("join at %d members, INVITE to 200", stage.size), &cost.time).PartOf(report.LateEntry)
		r.Value("join_bytes_"+stage.key, fmt.Sprintf("Raft bytes for a join at %d members", stage.size), cost.bytes, "B")
		costs = append(costs, cost)
	}
	small, full := costs[0], costs[1]
	r.Value("join_bytes_growth", "growth in a join's bytes", full.bytes/small.bytes, "times").WantAtMost(noGrowth)
	r.Value("join_time_growth", "growth in a join's median time",
		full.time.Percentile(50).Seconds()/small.time.Percentile(50).Seconds(), "times").WantAtMost(noGrowth)
	return nil
}

func (e *emergency) upgrades(ctx context.Context, g *talkgroup, r *report.Report) error {
	var raised, cancelled report.Histogram
	spent, err := g.cluster.Meter(func() error {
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
	upgraded := r.Spread("upgrade", "upgrade to the last member", &raised)
	upgraded.WantMax(upgradeTarget)
	r.Spread("cancellation", "cancellation to the last member", &cancelled)
	changes := float64(2 * e.rounds)
	r.Value("change_server_cpu", "server CPU an upgrade or cancellation", report.Milliseconds(spent.Server())/changes, "ms")
	r.Value("change_generator_cpu", "generator CPU for the same", report.Milliseconds(spent.Generator)/changes, "ms")
	if !upgraded.Target.Met && runtime.NumCPU() <= len(spent.Nodes) {
		r.Warn("The generator may have been a limit: it shares the nodes' cores, and took %.0f%% of what was spent.", spent.GeneratorPercent())
	}
	return nil
}

func (e *emergency) floor(ctx context.Context, g *talkgroup, r *report.Report) error {
	var granted, taken report.Histogram
	err := g.inTurn(ctx, "floor request", e.requests, func(ctx context.Context, by *member) error {
		return g.timeFloor(ctx, by, &granted, &taken)
	})
	r.Spread("floor_granted", "Floor Request to Granted", &granted).PartOf(report.AccessTime).WantP99(grantTarget)
	r.Spread("floor_taken", "Floor Request to the last Taken", &taken)
	return err
}

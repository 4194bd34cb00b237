package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// restTimeout is how long the replicas may take to come to rest. Transactions expire for 32 s after
// the last call, each second's in one commit, and an idle follower applies a commit up to 2 s late.
const restTimeout = 45 * time.Second

// chaos injects one fault after another into a cluster while its calls go on, and checks its promises after each.
type chaos struct {
	seed, faults, groups, members, clusters int
	partitions, floating                    bool
	only                                    []string
	patience                                time.Duration
}

func (c *chaos) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "chaos",
		Short:       "Random faults under call load, with the promises checked after each",
		Annotations: onlyLocal,
		Long: "Kill, freeze, restart, wipe, drain, add, remove and cut off nodes, one at a time, while groups talk,\n" +
			"raise and cancel emergencies, and members leave and join.\n\n" +
			"On the test network, nodes also lose power, and with each fault one of 12 idle radios calls the others to an\n" +
			"emergency. A fault that lasts is not repaired until all of them are in that call, or --patience has run out.\n\n" +
			"In a cluster of three, two nodes are also lost at once, and on the test network one becomes an island with some\n" +
			"radios. Emergencies must then reach the radios of their side, and after the repair all must be merged.\n\n" +
			"It fails if an answered call drops, an emergency is lost or never reaches a radio, a member without the floor is\n" +
			"heard, replicas differ, or anything is left over at the end. The seed gives the faults, but not their timing.",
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
	flags := cmd.Flags()
	CountFlag(flags, &c.seed, "seed", 1, 0, "chooses the faults")
	CountFlag(flags, &c.faults, "faults", 50, 1, "faults in all")
	CountFlag(flags, &c.groups, "groups", 6, 1, "calls")
	CountFlag(flags, &c.members, "members", 4, 3, "members of each")
	CountFlag(flags, &c.clusters, "clusters", 1, 1, "clusters that run side by side, and share the faults")
	flags.BoolVar(&c.partitions, "partitions", false, "cut nodes off too, in a new network namespace; needs root and nftables")
	flags.BoolVar(&c.floating, "floating", true, "on the test network, use floating SIP and media addresses")
	flags.StringSliceVar(&c.only, "only", nil, "inject only these `kinds` of fault: "+strings.Join(faultKeys(faults), ", "))
	flags.DurationVar(&c.patience, "patience", 3*time.Second, "the longest `time` that a fault waits for an emergency to reach everybody")
	return cmd
}

func faultKeys(kinds []fault) (keys []string) {
	for _, f := range kinds {
		keys = append(keys, f.key)
	}
	return keys
}

func (c *chaos) kinds(nodes int, onNetwork bool) ([]fault, error) {
	kinds := slices.DeleteFunc(slices.Clone(faults), func(f fault) bool {
		needsNetwork := f.key == "power" || f.key == "islands"
		// Only among three is every node a replica of every shard, and so knows the emergencies from before.
		return f.key == "cut" && !c.partitions || needsNetwork && !onNetwork || f.isolates() && nodes != 3
	})
	for _, key := range c.only {
		if keys := faultKeys(kinds); !slices.Contains(keys, key) {
			return nil, fmt.Errorf("--only %s: with these flags, the faults are %s", key, strings.Join(keys, ", "))
		}
	}
	return slices.DeleteFunc(kinds, func(f fault) bool { return len(c.only) > 0 && !slices.Contains(c.only, f.key) }), nil
}

func (c *chaos) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if env.Nodes < 3 {
		return errTooFewNodes
	}
	kinds, err := c.kinds(env.Nodes, env.Links != nil)
	if err != nil {
		return err
	}
	t := newTally()
	all, ctx := errgroup.WithContext(ctx)
	for i := range min(c.clusters, c.faults) {
		run := &chaosRun{chaos: c, kinds: kinds, tally: t, share: (c.faults + c.clusters - 1 - i) / c.clusters}
		all.Go(func() error { return run.run(ctx, env, i) })
	}
	if err := all.Wait(); err != nil {
		return fmt.Errorf("seed %d: %w", c.seed, err)
	}
	r.Count("faults", "faults survived", c.faults)
	t.report(r, env.Links != nil)
	return nil
}

var errTooFewNodes = errors.New("a call outlives its node only in a cluster of three or more")

// withLogs adds the end of each node's log to an error.
func withLogs(cluster *harness.Cluster, err error) error {
	if err == nil {
		return nil
	}
	var logs strings.Builder
	for _, node := range cluster.Nodes {
		log := node.Log()
		fmt.Fprintf(&logs, "--- the end of %s's log\n%s", node.Name, log[max(0, len(log)-3000):])
	}
	return fmt.Errorf("%w\n%s", err, &logs)
}

// chaosRun is one cluster's part of a run.
type chaosRun struct {
	*chaos
	kinds []fault
	tally *tally
	share int // Of the faults.

	nemesis   *nemesis
	workloads workloads
	crew      *crew  // Nil on loopback.
	squad     *squad // Nil unless some kind of fault isolates a node.
}

func (c *chaosRun) run(ctx context.Context, env *harness.Environment, number int) error {
	system, onNetwork := systemOfWorkloads(c.groups, c.members), env.Links != nil
	if onNetwork {
		provisionCrew(&system, 1)
	}
	firstOfSquad, isolates := len(system.Users), slices.ContainsFunc(c.kinds, fault.isolates)
	if isolates {
		provisionSquad(&system)
	}
	cluster, err := env.Start(ctx, system, rebalanceSoon, func(cfg *testbed.Config) {
		cfg.Spare = 1
		cfg.FloatingSIP, cfg.FloatingMedia = onNetwork && c.floating, onNetwork && c.floating
	})
	if err != nil {
		return err
	}
	defer cluster.Close()
	c.nemesis = &nemesis{cluster: cluster, initial: cluster.Nodes, random: rand.New(rand.NewPCG(uint64(c.seed), uint64(number)))}
	c.workloads = newWorkloads(cluster, c.groups, c.members)
	defer c.workloads.stopTalking()
	if onNetwork {
		c.crew, err = newCrew(ctx, cluster, c.groups*c.members, 1)
	}
	if err == nil && isolates {
		c.squad = &squad{cluster: cluster, raisers: map[string][]string{}}
		defer c.squad.close()
		err = c.squad.switchOn(ctx, firstOfSquad)
	}
	if err == nil {
		err = c.injectFaults(ctx)
	}
	return withLogs(cluster, err)
}

// rebalanceSoon has a node that is back lead calls again in time for the next fault, which would otherwise find it idle.
func rebalanceSoon(cfg *testbed.Config) { cfg.Flags = append(cfg.Flags, "--rebalance-after", "500ms") }

func (c *chaosRun) injectFaults(ctx context.Context) error {
	n := c.nemesis
	if err := c.workloads.each(ctx, "joining", (*groupWorkload).joinAll); err != nil {
		return err
	}
	goroutines, err := n.maxOf(ctx, "go_goroutines")
	if err != nil {
		return err
	}
	for i := range c.share {
		f, victim := c.kinds[n.random.IntN(len(c.kinds))], n.initial[n.random.IntN(len(n.initial))]
		name := fmt.Sprintf("fault %d, %s of %s", i+1, f.name, victim.Name)
		harness.SetStage(ctx, "%s", name)
		round := c.round
		if f.isolates() {
			round = c.isolationRound
		}
		if err := round(ctx, name, f, victim); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	if err := c.workloads.each(ctx, "hanging up", (*groupWorkload).hangUpAll); err != nil {
		return err
	}
	if err := n.awaitMerged(ctx); err != nil {
		return fmt.Errorf("at the end: %w", err)
	}
	if err := harness.Step(ctx, "at the end", func(ctx context.Context) error {
		if c.squad != nil {
			if err := c.squad.checkRecords(ctx, nil); err != nil {
				return err
			}
		}
		return testbed.Poll(ctx, func() error { return n.checkLeaks(ctx, goroutines) })
	}); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, restTimeout)
	defer cancel()
	return testbed.Poll(ctx, func() error { return n.checkReplicas(ctx, true) })
}

// round injects one fault, repairs it, and checks the promises.
func (c *chaosRun) round(ctx context.Context, name string, f fault, victim *testbed.Node) error {
	if f.key == "wipe" { // What a node has yet to merge is lost with its disk.
		if err := c.nemesis.awaitMerged(ctx); err != nil {
			return err
		}
	}
	var raise func() *alarm
	if c.crew != nil {
		raise = c.planAlarm(ctx, name, f)
	}
	if err := c.strike(ctx, f, victim, c.nemesis.awaitRecovery); err != nil {
		return err
	}
	var both errgroup.Group
	both.Go(func() error { return c.workloads.each(ctx, "checking", (*groupWorkload).check) })
	if raise != nil {
		both.Go(func() error { return c.checkAlarm(ctx, name, f, raise()) })
	}
	if err := both.Wait(); err != nil {
		return err
	}
	c.tally.byKind[f.key].gaps.Record(c.workloads.takeGap())
	return nil
}

// strike injects a fault while the groups act, repairs it, and waits for what should follow.
func (c *chaosRun) strike(ctx context.Context, f fault, victim *testbed.Node, afterRepair func(context.Context) error) error {
	n := c.nemesis
	defer func() { n.beforeRepair = nil }()
	for _, workload := range c.workloads {
		workload.plan(n.random)
	}
	var both errgroup.Group
	both.Go(func() error { return c.workloads.each(ctx, "acting", (*groupWorkload).act) })
	both.Go(func() error {
		return harness.Step(ctx, "injecting the fault", func(ctx context.Context) error {
			if err := errors.Join(wake.Sleep(ctx, rand.N(actionWindow)), f.inject(n, ctx, victim)); err != nil {
				return err
			}
			return afterRepair(ctx)
		})
	})
	return both.Wait()
}

// planAlarm returns what raises the round's emergency, once. Mostly that is as soon as a lasting fault has struck.
// Otherwise it is at about the same instant as the fault, which then often meets the emergency on its way.
func (c *chaosRun) planAlarm(ctx context.Context, name string, f fault) (raise func() *alarm) {
	n := c.nemesis
	caller := c.crew.radios[n.random.IntN(crewSize)]
	raise = sync.OnceValue(func() *alarm { return c.crew.raise(ctx, caller, c.crew.groups[0]) })
	if early := n.random.IntN(3) == 0; early || !f.lasts {
		time.AfterFunc(rand.N(actionWindow), func() { raise() })
	}
	n.beforeRepair = func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, c.patience)
		defer cancel()
		a := raise()
		if testbed.Poll(ctx, a.checkTold) != nil {
			c.tally.note(&c.tally.late, errors.Join(errors.New(name+":"), a.checkTold()))
		}
		return nil
	}
	return raise
}

func (c *chaosRun) checkAlarm(ctx context.Context, name string, f fault, a *alarm) error {
	if err := harness.Step(ctx, "calling the idle radios", a.await); err != nil {
		return err
	}
	c.tally.byKind[f.key].alarms.Record(a.lastTold().Sub(a.raised))
	if a.refusal != nil {
		c.tally.note(&c.tally.refused, fmt.Errorf("%s: %v: %w", name, a.caller, a.refusal))
	}
	return harness.Step(ctx, "ending the idle radios' call", a.end)
}

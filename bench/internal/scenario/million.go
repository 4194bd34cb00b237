package scenario

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/testbed"
)

const (
	// largeSystemLimit is the most that a call may cost beside all the users, as a ratio to one beside the first few.
	largeSystemLimit = 1.2
	// phaseTimeout bounds each wait for a command or a node.
	phaseTimeout = 10 * time.Minute
)

// million takes a cluster through the life of a very large system, under calls.
type million struct {
	users, few       int
	rate, meanwhile  int
	rounds           int
	duration, warmUp time.Duration
}

func (m *million) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "million",
		Short:       "A very large system: provisioning, registration, calls, export, apply and restart",
		Annotations: onlyLocal,
		Long: "Start a cluster with a few registered users, who make calls and ask for floors all through these phases:\n\n" +
			"  provision  apply --in-parts adds all the other users, in groups of 100\n" +
			"  register   each of them registers, as fast as the nodes answer\n" +
			"  steady     they call each other, at --rate calls a second\n" +
			"  export     export writes the system to a file\n" +
			"  import     import --in-parts renames a tenth of the users, and adds a hundredth\n" +
			"  apply      apply --in-parts --prune of the export undoes that, as a second export must show\n" +
			"  restart    the last node is stopped and started, until it is ready\n" +
			"  join       a new node joins, until it has the directory\n\n" +
			"Before the export, this cluster and one with only the few users take turns at --rate calls a second.\n" +
			"The calls are spread over all their users. A million users need about 13 GB, and twelve minutes on two cores.",
	}
	flags := cmd.Flags()
	CountFlag(flags, &m.users, "users", 1_000_000, 2, "registered users")
	CountFlag(flags, &m.few, "few", 10_000, 2*floorUsers, "the users to begin with, and to compare with")
	CountFlag(flags, &m.rate, "rate", 500, 1, "calls a second among all the users")
	CountFlag(flags, &m.meanwhile, "meanwhile", 100, 1, "calls a second, and floor requests a second, in the phases")
	CountFlag(flags, &m.rounds, "rounds", 5, 1, "turns of each cluster in the comparison")
	flags.DurationVar(&m.warmUp, "warm-up", 10*time.Second, "the `time` of calls on each cluster before the comparison")
	durationFlag(flags, &m.duration)
	return cmd
}

// millionRun is the state of one run.
type millionRun struct {
	*million
	env     *harness.Environment
	report  *report.Report
	folder  string
	cluster *harness.Cluster
	traffic *traffic
	crowd   *crowd // The users beyond the few.
}

func (m *million) Run(ctx context.Context, env *harness.Environment, r *report.Report) (err error) {
	switch {
	case m.users < m.few+2:
		return errors.New("--users must be at least 2 more than --few")
	case env.Links != nil:
		return errNeedsLoopback("million")
	case env.Nodes < 3:
		return errors.New("--nodes must be at least 3, so that calls go on while one restarts")
	}
	run := &millionRun{million: m, env: env, report: r}
	run.folder, err = os.MkdirTemp("", "holdfast-million-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(run.folder)
	run.cluster, err = env.Start(ctx, systemOfTraffic(m.few), func(cfg *testbed.Config) { cfg.Spare = 1 })
	if err != nil {
		return err
	}
	defer run.cluster.Close()
	run.traffic, err = newTraffic(ctx, run.cluster, m.few, m.meanwhile)
	if err != nil {
		return err
	}
	defer run.traffic.close()
	run.crowd, err = newCrowd(ctx, run.cluster.Nodes, m.few, m.users)
	if err != nil {
		return err
	}
	defer run.crowd.close()
	return withLogs(run.cluster, run.all(ctx))
}

func (m *millionRun) all(ctx context.Context) error {
	if err := m.writeFiles(); err != nil {
		return err
	}
	if err := m.phases(ctx, phase{"provision", m.provision}, phase{"register", m.register}, phase{"steady", m.callSteadily}); err != nil {
		return err
	}
	if err := m.compareCalls(ctx); err != nil {
		return err
	}
	if err := m.phases(ctx, phase{"export", m.export}, phase{"import", m.importSheet}, phase{"apply", m.applyExport}); err != nil {
		return err
	}
	if err := m.checkExport(ctx); err != nil {
		return err
	}
	return m.phases(ctx, phase{"restart", m.restart}, phase{"join", m.join})
}

// compareCalls has both clusters run throughout, so that a slow minute of the host is slow for both. A large heap is
// collected less often than once in a turn, so the target is for the sum of all turns, with the idle times between them.
func (m *millionRun) compareCalls(ctx context.Context) error {
	small, err := m.env.Start(ctx, harness.SystemOfUsers(m.few))
	if err != nil {
		return err
	}
	defer small.Close()
	few, err := newCrowd(ctx, small.Nodes, 0, m.few)
	if err != nil {
		return err
	}
	defer few.close()
	if _, err := few.register(ctx); err != nil {
		return err
	}
	sides := [2]*callingSide{{cluster: small, crowd: few}, {cluster: m.cluster, crowd: m.crowd}}
	for _, side := range sides {
		if err := side.crowd.callFor(ctx, m.rate, m.warmUp, &calls{}); err != nil {
			return err
		}
	}
	var ratios []float64
	var smallSpent harness.Usage
	largeSpent, err := m.cluster.Meter(func() (err error) {
		smallSpent, err = small.Meter(func() (err error) {
			ratios, err = m.takeTurns(ctx, sides)
			return err
		})
		return err
	})
	if err != nil {
		return err
	}
	base := sides[0].addTo(m.report, "few", m.few, smallSpent)
	cost := sides[1].addTo(m.report, "all", m.users, largeSpent)
	m.report.Value("ratio", "the ratio of the two", cost/base, "×").WantAtMost(largeSystemLimit)
	m.report.Median("turn_ratio", "    within each turn", ratios, "×")
	return nil
}

// takeTurns returns the ratio of the second side's CPU to the first's in each round.
func (m *millionRun) takeTurns(ctx context.Context, sides [2]*callingSide) (ratios []float64, _ error) {
	for round := range m.rounds {
		var spent [2]time.Duration
		for _, i := range []int{round % 2, 1 - round%2} { // A turn may gain or lose by following another.
			side := sides[i]
			usage, err := side.cluster.Meter(func() error { return side.crowd.callFor(ctx, m.rate, m.duration, &side.calls) })
			if err != nil {
				return nil, err
			}
			spent[i] = usage.Server()
		}
		ratios = append(ratios, float64(spent[1])/float64(spent[0]))
	}
	return ratios, nil
}

// callingSide is one cluster of the comparison.
type callingSide struct {
	cluster *harness.Cluster
	crowd   *crowd
	calls   calls
}

// addTo returns the CPU of a call, in milliseconds.
func (s *callingSide) addTo(r *report.Report, key string, users int, spent harness.Usage) float64 {
	each := report.Milliseconds(spent.Server()) / float64(max(1, s.calls.answered.Count()))
	r.Value(key+"_cpu", fmt.Sprintf("server CPU a call, beside %d users", users), each, "ms")
	s.calls.addTo(r, key)
	return each
}

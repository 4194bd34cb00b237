package scenario

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
)

// regressionLimit is the most that a call or a packet may cost, as a ratio to the baseline.
const regressionLimit = 1.05

// regression compares the CPU of two builds of Holdfast, under the loads of compare.
type regression struct {
	loads
	baseline string
	only     []string
	rounds   int
}

func (s *regression) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "regression",
		Short:       "CPU against another build of Holdfast",
		Annotations: onlyLocal,
		Long: "Run this build (--binary) and another (--baseline) in turns, under the loads of compare. Print the\n" +
			"ratio of their server CPU in every round, and its median. The build that goes first alternates.\n\n" +
			"  three   a whole call on three replicas\n" +
			"  one     a whole call on one node\n" +
			"  relay   a relayed packet in private calls, on one node\n\n" +
			"Each turn has a fresh server, so --nodes does not apply. The warm-up keeps the server's start and\n" +
			"the first growth of its heap out of the figure. A call's records expire after 32 s, so with the\n" +
			"default times none expires in a turn: the cost of expiry, and of the full heap, is not measured.\n" +
			"--warm-up 33s covers that, and doubles the run. A relay turn has no warm-up.",
	}
	flags := cmd.Flags()
	flags.StringVar(&s.baseline, "baseline", "", "the server `program` to compare with")
	flags.StringSliceVar(&s.only, "only", []string{"three", "one", "relay"}, "the `rows` to measure")
	CountFlag(flags, &s.rounds, "rounds", 7, 1, "turns of each build")
	CountFlag(flags, &s.rate, "rate", 500, 1, "calls a second")
	CountFlag(flags, &s.calls, "calls", 500, 1, "private calls that talk")
	flags.DurationVar(&s.warmUp, "warm-up", 8*time.Second, "the `time` of calls before measuring")
	durationFlag(flags, &s.duration)
	return cmd
}

// comparisons each have the baseline as their first target, and this build as their second.
func (s *regression) comparisons(env *harness.Environment) []comparison {
	row := func(key, unit string, run func(context.Context, *loads) (*harness.Outcome, error)) comparison {
		of := func(binary string) func(context.Context) (*harness.Outcome, error) {
			build := s.loads
			build.env = new(*env)
			build.env.Binary = binary
			return func(ctx context.Context) (*harness.Outcome, error) { return run(ctx, &build) }
		}
		return comparison{key, unit, (*harness.Outcome).CPUEach, []target{
			{"baseline", "the baseline", of(s.baseline), 0},
			{"this", "this build", of(env.Binary), regressionLimit},
		}}
	}
	return []comparison{
		row("three", "a call on three replicas", func(ctx context.Context, l *loads) (*harness.Outcome, error) {
			return l.makeCalls(ctx, 3, l.callers(), 0)
		}),
		row("one", "a call on one node", func(ctx context.Context, l *loads) (*harness.Outcome, error) {
			return l.makeCalls(ctx, 1, l.callers(), 0)
		}),
		row("relay", "a relayed packet", func(ctx context.Context, l *loads) (*harness.Outcome, error) {
			return l.relay(ctx, 1)
		}),
	}
}

func (s *regression) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	delete(r.Settings, "nodes")
	rows := slices.DeleteFunc(s.comparisons(env), func(c comparison) bool { return !slices.Contains(s.only, c.key) })
	if len(rows) != len(s.only) {
		return fmt.Errorf("--only %s: the rows are three, one and relay", strings.Join(s.only, ","))
	}
	if s.baseline == "" {
		return errors.New("--baseline must name the build of holdfast to compare with")
	}
	if _, err := exec.LookPath(s.baseline); err != nil {
		return fmt.Errorf("--baseline: %w", err)
	}
	for _, row := range rows {
		if err := row.runInTurns(ctx, r, s.rounds); err != nil {
			return err
		}
	}
	return nil
}

// runInTurns is for a comparison of two targets. It also reports the ratio in each round.
func (c comparison) runInTurns(ctx context.Context, r *report.Report, rounds int) error {
	outcomes := make([][]*harness.Outcome, len(c.targets))
	for round := range rounds {
		// A turn may gain or lose by following another, so neither target is always the second.
		for _, i := range []int{round % 2, 1 - round%2} {
			o, err := c.runTurn(ctx, i, round, rounds)
			if err != nil {
				return err
			}
			outcomes[i] = append(outcomes[i], o)
		}
	}
	c.addTo(r, outcomes)
	for round := range rounds {
		ratio := c.cost(outcomes[1][round]) / c.cost(outcomes[0][round])
		r.Value(fmt.Sprintf("%s_round_%d", c.key, round+1), fmt.Sprintf("    ratio in round %d", round+1), ratio, "×")
	}
	return nil
}

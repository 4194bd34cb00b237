package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
)

const (
	// callPairs take turns in making calls.
	callPairs = 1000
	// tolerableLoss is the share of calls or packets that may fail in a comparison that counts.
	tolerableLoss = 0.0001
	// withKamailio stands for Kamailio with rtpengine, in place of a number of nodes.
	withKamailio = 0
)

var comparisonKeys = []string{"relay", "srtp", "g722", "opus", "fanout", "calls", "scale", "spread"}

// compare measures Holdfast and its yardsticks in turns, and reports ratios.
type compare struct {
	loads
	only          []string
	rates         []int
	rounds, users int
}

// target is one side of a comparison.
type target struct {
	key, name string
	run       func(context.Context) (*harness.Outcome, error)
	limit     float64 // The most that it may cost, as a ratio to the first target.
}

// comparison is a comparison of what one call or packet costs.
type comparison struct {
	key, unit string
	cost      func(*harness.Outcome) float64
	targets   []target
}

func (s *compare) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "compare",
		Short:       "CPU against Kamailio with rtpengine, and against Holdfast at other sizes",
		Annotations: onlyLocal,
		Long: "Run Holdfast and a yardstick in turns, under the same load, and print the ratios of their CPU time.\n\n" +
			"  relay    a relayed packet in private calls, against rtpengine\n" +
			"  srtp     the same from a phone with SRTP to one without\n" +
			"  g722     a packet transcoded between G.722 and PCMA, against rtpengine\n" +
			"  opus     the same between Opus and PCMA\n" +
			"  fanout   a delivered packet in groups, against a bare sendmmsg loop\n" +
			"  calls    a whole call on one node and on three, against Kamailio with rtpengine\n" +
			"  scale    a call beside many users and calls, against a tenth of them\n" +
			"  spread   the busiest of six nodes, against the busiest of three\n" +
			"  curve    a whole call on three nodes at each of --rates, against Kamailio with rtpengine; only if asked for\n\n" +
			"Each turn has a fresh server, so --nodes does not apply.",
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&s.only, "only", comparisonKeys, "the `comparisons` to make")
	CountFlag(flags, &s.rounds, "rounds", 3, 1, "turns of each side")
	CountFlag(flags, &s.rate, "rate", 500, 1, "calls a second")
	flags.IntSliceVar(&s.rates, "rates", curveRates, "the `rates` of the curve, in calls a second")
	CountFlag(flags, &s.calls, "calls", 500, 1, "private calls that talk")
	CountFlag(flags, &s.groups, "groups", 10, 1, "groups that talk")
	CountFlag(flags, &s.members, "members", 100, 2, "members of each group")
	CountFlag(flags, &s.users, "users", 100_000, 100, "users at full scale; a fifth of them are in calls")
	flags.DurationVar(&s.warmUp, "warm-up", 33*time.Second, "the `time` of calls before measuring; a call's records expire after 32 s")
	durationFlag(flags, &s.duration)
	return cmd
}

func (s *compare) comparisons() []comparison {
	calls := func(nodes, users, held int) func(context.Context) (*harness.Outcome, error) {
		return func(ctx context.Context) (*harness.Outcome, error) { return s.makeCalls(ctx, nodes, users, held) }
	}
	relay := func(nodes int) func(context.Context) (*harness.Outcome, error) {
		return func(ctx context.Context) (*harness.Outcome, error) { return s.relay(ctx, nodes) }
	}
	encrypted := func(nodes int) func(context.Context) (*harness.Outcome, error) {
		return func(ctx context.Context) (*harness.Outcome, error) { return s.encrypted(ctx, nodes) }
	}
	transcoded := func(nodes int, codec string) func(context.Context) (*harness.Outcome, error) {
		return func(ctx context.Context) (*harness.Outcome, error) { return s.transcoded(ctx, nodes, codec) }
	}
	few, each := s.callers(), (*harness.Outcome).CPUEach
	return []comparison{
		{"relay", "a relayed packet", each, []target{
			{"peer", "rtpengine", relay(withKamailio), 0},
			{"one", "one node", relay(1), 0.6},
		}},
		{"srtp", "a packet to or from SRTP", each, []target{
			{"peer", "rtpengine", encrypted(withKamailio), 0},
			{"one", "one node", encrypted(1), 0.6},
		}},
		{"g722", "a transcoded packet", each, []target{
			{"peer", "rtpengine", transcoded(withKamailio, "G722"), 0},
			{"one", "one node and its helper", transcoded(1, "G722"), 1},
		}},
		{"opus", "a transcoded packet", each, []target{
			{"peer", "rtpengine", transcoded(withKamailio, "opus"), 0},
			{"one", "one node and its helper", transcoded(1, "opus"), 1},
		}},
		{"fanout", "a delivered packet", each, []target{
			{"bare", "a bare sendmmsg loop", s.bareFanOut, 0},
			{"one", "one node", s.fanOut, 1.2},
		}},
		{"calls", "a call", each, []target{
			{"peer", "Kamailio with rtpengine", calls(withKamailio, few, 0), 0},
			{"one", "one node", calls(1, few, 0), 0.4},
			{"three", "three nodes together", calls(3, few, 0), 0.7},
		}},
		{"scale", "a call", each, []target{
			{"tenth", fmt.Sprintf("%d users and %d calls up", s.users/10, s.users/100), calls(1, s.users/10, s.users/100), 0},
			{"full", fmt.Sprintf("%d users and %d calls up", s.users, s.users/10), calls(1, s.users, s.users/10), 1.2},
		}},
		{"spread", "a call", (*harness.Outcome).BusiestCPUEach, []target{
			{"three", "the busiest of 3 nodes", calls(3, few, 0), 0},
			{"six", "the busiest of 6 nodes", calls(6, few, 0), 0.6},
		}},
	}
}

func (s *compare) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	s.env = env
	delete(r.Settings, "nodes")
	comparisons := slices.DeleteFunc(s.comparisons(), func(c comparison) bool { return !slices.Contains(s.only, c.key) })
	named := len(comparisons)
	if slices.Contains(s.only, curveKey) {
		comparisons = append(comparisons, s.curve()...)
		named++
	}
	if named != len(s.only) {
		return fmt.Errorf("--only %s: the comparisons are %s, %s", strings.Join(s.only, ","), strings.Join(comparisonKeys, ", "), curveKey)
	}
	if slices.ContainsFunc(s.rates, func(rate int) bool { return rate < 1 }) {
		return errors.New("--rates: the least is 1")
	}
	for _, c := range comparisons {
		if err := c.run(ctx, s.rounds, r); err != nil {
			return err
		}
	}
	return nil
}

// run measures the targets in turns, and reports them.
func (c *comparison) run(ctx context.Context, rounds int, r *report.Report) error {
	outcomes := make([][]*harness.Outcome, len(c.targets))
	for round := range rounds {
		for i := range c.targets {
			o, err := c.runTurn(ctx, i, round, rounds)
			if err != nil {
				return err
			}
			outcomes[i] = append(outcomes[i], o)
		}
	}
	c.addTo(r, outcomes)
	return nil
}

// runTurn measures one of the targets once.
func (c *comparison) runTurn(ctx context.Context, target, round, rounds int) (*harness.Outcome, error) {
	t := c.targets[target]
	harness.SetStage(ctx, "%s, round %d of %d, %s", c.key, round+1, rounds, t.name)
	o, err := t.run(ctx)
	if err != nil {
		return nil, fmt.Errorf("%s, %s: %w", c.key, t.name, err)
	}
	return o, nil
}

// addTo divides within each round, so that a machine whose speed drifts cancels out.
func (c *comparison) addTo(r *report.Report, outcomes [][]*harness.Outcome) {
	valid := make([]bool, len(c.targets))
	collapsed := slices.ContainsFunc(outcomes[0], func(o *harness.Outcome) bool { return o.Done == 0 })
	for i, t := range c.targets {
		if i == 0 && collapsed {
			r.Warn("%s, %s: it completed nothing, so there is no ratio.", c.key, t.name)
			continue
		}
		hasRatio := i > 0 && !collapsed
		var costs, ratios []float64
		var done, missed int
		var lag time.Duration
		for round, o := range outcomes[i] {
			costs, ratios = append(costs, c.cost(o)), append(ratios, c.cost(o)/c.cost(outcomes[0][round]))
			done, missed, lag = done+o.Done, missed+o.Missed, max(lag, o.Lag)
		}
		key := c.key + "_" + t.key
		r.Median(key, c.key+": "+c.unit+", "+t.name, costs, "µs")
		valid[i] = float64(missed) <= tolerableLoss*float64(done+missed)
		if hasRatio {
			ratio := r.Median(key+"_ratio", "    to "+c.targets[0].name, ratios, "×")
			wantRatio(ratio, t.limit, valid[0] && valid[i])
		}
		if outcomes[i][0].Answered != nil {
			c.addLatencies(r, i, outcomes, hasRatio, valid[0] && valid[i])
		}
		if !valid[i] {
			r.Warn("%s, %s: %d of %d were lost or failed, so this figure does not count.", c.key, t.name, missed, done+missed)
		}
		if lag > harness.TolerableLag {
			r.Warn("%s, %s: the generator was a limit, and ran %v late at the 99th percentile.", c.key, t.name, lag.Round(time.Millisecond))
		}
	}
}

// addLatencies reports how long one target took from INVITE to 200.
func (c *comparison) addLatencies(r *report.Report, target int, outcomes [][]*harness.Outcome, hasRatio, valid bool) {
	var medians, tails, ratios []float64
	for round, o := range outcomes[target] {
		tail := o.Answered.Percentile(99)
		medians = append(medians, report.Milliseconds(o.Answered.Percentile(50)))
		tails = append(tails, report.Milliseconds(tail))
		ratios = append(ratios, float64(tail)/float64(outcomes[0][round].Answered.Percentile(99)))
	}
	key := c.key + "_" + c.targets[target].key
	r.Median(key+"_p50", "    INVITE to 200, median", medians, "ms")
	r.Median(key+"_p99", "    INVITE to 200, 99th percentile", tails, "ms")
	if hasRatio {
		ratio := r.Median(key+"_p99_ratio", "        to "+c.targets[0].name, ratios, "×")
		wantRatio(ratio, latencyLimits[key], valid)
	}
}

// wantRatio sets a target, unless the limit is 0. A comparison that lost too much meets none.
func wantRatio(ratio *report.Figure, limit float64, valid bool) {
	if limit > 0 {
		ratio.WantAtMost(limit)
		ratio.Target.Met = ratio.Target.Met && valid
	}
}

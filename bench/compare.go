package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

const (
	// callPairs take turns in making calls.
	callPairs = 1000
	// tolerableLoss is the share of calls or packets that may fail in a comparison that counts.
	tolerableLoss = 0.0001
	// withPeer stands for Kamailio with rtpengine, in place of a number of nodes.
	withPeer = 0
)

// compare measures Holdfast and its yardsticks in turns, and reports ratios.
type compare struct {
	only                        []string
	rounds, rate, calls, groups int
	members, users              int
	duration, warmUp            time.Duration

	lab *lab
}

// entrant is one side of a comparison.
type entrant struct {
	key, name string
	run       func(context.Context) (*outcome, error)
	target    float64 // The most that it may cost, as a ratio to the first entrant.
}

// contest is a comparison of what one call or packet costs.
type contest struct {
	key, unit string
	cost      func(*outcome) float64
	entrants  []entrant
}

func (s *compare) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "compare",
		Short:       "CPU against Kamailio with rtpengine, and against Holdfast at other sizes",
		Annotations: onlyLocal,
		Long: "Run Holdfast and a yardstick in turns, under the same load, and print the ratios of their CPU time.\n\n" +
			"  relay    a relayed packet in private calls, against rtpengine\n" +
			"  fanout   a delivered packet in groups, against a bare sendmmsg loop\n" +
			"  calls    a whole call on one node and on three, against Kamailio with rtpengine\n" +
			"  scale    a call beside many users and calls, against a tenth of them\n" +
			"  spread   the busiest of six nodes, against the busiest of three\n\n" +
			"Each turn has a fresh server, so --nodes does not apply.",
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&s.only, "only", []string{"relay", "fanout", "calls", "scale", "spread"}, "the `comparisons` to make")
	countFlag(flags, &s.rounds, "rounds", 3, 1, "turns of each side")
	countFlag(flags, &s.rate, "rate", 500, 1, "calls a second")
	countFlag(flags, &s.calls, "calls", 500, 1, "private calls that talk")
	countFlag(flags, &s.groups, "groups", 10, 1, "groups that talk")
	countFlag(flags, &s.members, "members", 100, 2, "members of each group")
	countFlag(flags, &s.users, "users", 100_000, 100, "users at full scale; a fifth of them are in calls")
	flags.DurationVar(&s.warmUp, "warm-up", 33*time.Second, "the `time` of calls before measuring; a call's records expire after 32 s")
	durationFlag(flags, &s.duration)
	return cmd
}

func (s *compare) contests() []contest {
	calls := func(nodes, users, held int) func(context.Context) (*outcome, error) {
		return func(ctx context.Context) (*outcome, error) { return s.makeCalls(ctx, nodes, users, held) }
	}
	relay := func(nodes int) func(context.Context) (*outcome, error) {
		return func(ctx context.Context) (*outcome, error) { return s.relay(ctx, nodes) }
	}
	few, each := 2*min(callPairs, 2*s.rate), (*outcome).each
	return []contest{
		{"relay", "a relayed packet", each, []entrant{{"peer", "rtpengine", relay(withPeer), 0}, {"one", "one node", relay(1), 0.6}}},
		{"fanout", "a delivered packet", each, []entrant{{"bare", "a bare sendmmsg loop", s.bareFanOut, 0}, {"one", "one node", s.fanOut, 1.2}}},
		{"calls", "a call", each, []entrant{
			{"peer", "Kamailio with rtpengine", calls(withPeer, few, 0), 0},
			{"one", "one node", calls(1, few, 0), 0.4}, {"three", "three nodes together", calls(3, few, 0), 0.8},
		}},
		{"scale", "a call", each, []entrant{
			{"tenth", fmt.Sprintf("%d users and %d calls up", s.users/10, s.users/100), calls(1, s.users/10, s.users/100), 0},
			{"full", fmt.Sprintf("%d users and %d calls up", s.users, s.users/10), calls(1, s.users, s.users/10), 1.2},
		}},
		{"spread", "a call", (*outcome).busiest, []entrant{{"three", "the busiest of 3 nodes", calls(3, few, 0), 0}, {"six", "the busiest of 6 nodes", calls(6, few, 0), 0.6}}},
	}
}

func (s *compare) run(ctx context.Context, l *lab, r *report) error {
	s.lab = l
	delete(r.Settings, "nodes")
	contests := slices.DeleteFunc(s.contests(), func(c contest) bool { return !slices.Contains(s.only, c.key) })
	if len(contests) != len(s.only) {
		return fmt.Errorf("--only %s: the comparisons are relay, fanout, calls, scale and spread", strings.Join(s.only, ","))
	}
	for _, c := range contests {
		outcomes := make([][]*outcome, len(c.entrants))
		for round := range s.rounds {
			for i, e := range c.entrants {
				enter(ctx, "%s, round %d of %d, %s", c.key, round+1, s.rounds, e.name)
				o, err := e.run(ctx)
				if err != nil {
					return fmt.Errorf("%s, %s: %w", c.key, e.name, err)
				}
				outcomes[i] = append(outcomes[i], o)
			}
		}
		c.account(r, outcomes)
	}
	return nil
}

// account divides within each round, so that a machine whose speed drifts cancels out.
func (c *contest) account(r *report, outcomes [][]*outcome) {
	counts := make([]bool, len(c.entrants))
	for i, e := range c.entrants {
		var costs, ratios, latencies []float64
		var done, missed int
		var lag time.Duration
		for round, o := range outcomes[i] {
			costs, ratios = append(costs, c.cost(o)), append(ratios, c.cost(o)/c.cost(outcomes[0][round]))
			if done, missed, lag = done+o.done, missed+o.missed, max(lag, o.lag); o.answered != nil {
				latencies = append(latencies, milliseconds(o.answered.percentile(99)))
			}
		}
		key := c.key + "_" + e.key
		r.median(key, c.key+": "+c.unit+", "+e.name, costs, "µs")
		if counts[i] = float64(missed) <= tolerableLoss*float64(done+missed); i > 0 {
			ratio := r.median(key+"_ratio", "    to "+c.entrants[0].name, ratios, "×")
			ratio.wantAtMost(e.target)
			ratio.Target.Met = ratio.Target.Met && counts[0] && counts[i]
		}
		if latencies != nil {
			r.median(key+"_p99", "    INVITE to 200, 99th percentile", latencies, "ms")
		}
		if !counts[i] {
			r.warn("%s, %s: %d of %d were lost or failed, so this figure does not count.", c.key, e.name, missed, done+missed)
		}
		if lag > tolerableLag {
			r.warn("%s, %s: the generator was a limit, and ran %v late at the 99th percentile.", c.key, e.name, lag.Round(time.Millisecond))
		}
	}
}

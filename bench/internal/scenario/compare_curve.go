package scenario

import (
	"context"
	"fmt"

	"holdfast/bench/internal/harness"
)

// The cost of a call depends on how many share a commit and a wake-up, so one rate says little about another.

const curveKey = "curve"

var curveRates = []int{50, 100, 250, 500, 1000}

// curveCPULimits are the targets at the rates that have one, as ratios to Kamailio with rtpengine.
var curveCPULimits = map[int]float64{100: 1, 500: 0.7}

// latencyLimits are the same for the 99th percentile of INVITE to 200, by the figure's key.
var latencyLimits = map[string]float64{curveKey + "_500_three": 2.5}

// curve returns a comparison for each rate.
func (s *compare) curve() (points []comparison) {
	for _, rate := range s.rates {
		calls := func(nodes int) func(context.Context) (*harness.Outcome, error) {
			return func(ctx context.Context) (*harness.Outcome, error) { return s.callAtRate(ctx, nodes, rate) }
		}
		points = append(points, comparison{
			fmt.Sprintf("%s_%d", curveKey, rate), "a call", (*harness.Outcome).CPUEach, []target{
				{"peer", "Kamailio with rtpengine", calls(withKamailio), 0},
				{"three", "three nodes together", calls(3), curveCPULimits[rate]},
			},
		})
	}
	return points
}

// callAtRate charges the server with the kernel's own threads too, since it is the only load on the machine that gives them work.
func (s *compare) callAtRate(ctx context.Context, nodes, rate int) (*harness.Outcome, error) {
	pairs := min(callPairs, 2*rate)
	return s.runTrial(ctx, nodes, harness.SystemOfUsers(2*pairs), func(t *harness.Trial) (*harness.Outcome, error) {
		if s.warmUp > 0 {
			if _, err := t.Call(ctx, pairs, rate, s.warmUp); err != nil {
				return nil, err
			}
		}
		before := harness.ReadKernelThreads()
		o, err := t.Call(ctx, pairs, rate, s.duration)
		// Two cores are too few for Kamailio with rtpengine at the highest rate. That is a result, and must not cost the other points.
		collapsed := nodes == withKamailio && o.Done == 0 && ctx.Err() == nil
		if err != nil && !collapsed {
			return nil, err
		}
		o.CPU = append(o.CPU, harness.ReadKernelThreads().Since(before))
		return o, nil
	})
}

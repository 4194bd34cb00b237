package scenario

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/testbed"
)

// agenciesLimit is the most that a call may cost with agencies, as a ratio to one without.
const agenciesLimit = 1.05

// agencies compares the CPU of a call in a system of many agencies with that in a system of none.
type agencies struct {
	loads
	count, rounds int
}

func (s *agencies) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "agencies",
		Short:       "CPU of a call with agencies, against none",
		Annotations: onlyLocal,
		Long: "Make private calls on two fresh clusters in turns, as regression does. In one, the users are spread over\n" +
			"agencies that all have a rule of mutual aid with each other, and every second call is to another agency.",
	}
	flags := cmd.Flags()
	CountFlag(flags, &s.count, "agencies", 100, 2, "agencies")
	CountFlag(flags, &s.rounds, "rounds", 7, 1, "turns of each cluster")
	CountFlag(flags, &s.rate, "rate", 500, 1, "calls a second")
	flags.DurationVar(&s.warmUp, "warm-up", 8*time.Second, "the `time` of calls before measuring")
	durationFlag(flags, &s.duration)
	return cmd
}

func (s *agencies) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	s.env = env
	callsIn := func(system testbed.System) func(context.Context) (*harness.Outcome, error) {
		return func(ctx context.Context) (*harness.Outcome, error) { return s.makeCallsIn(ctx, env.Nodes, system, 0) }
	}
	row := comparison{"call", "a call", (*harness.Outcome).CPUEach, []target{
		{"none", "no agencies", callsIn(harness.SystemOfUsers(s.callers())), 0},
		{"agencies", fmt.Sprint(s.count, " agencies"), callsIn(s.system()), agenciesLimit},
	}}
	return row.runInTurns(ctx, r, s.rounds)
}

// system puts every second callee into the agency after its caller's. Each even user calls the next user.
func (s *agencies) system() testbed.System {
	names := make([]string, s.count)
	for i := range names {
		names[i] = fmt.Sprint("agency-", i)
	}
	system := harness.SystemOfUsers(s.callers())
	system.MutualAid = []map[string][]string{{"between": names}}
	for user := range system.Users {
		number := user / 2
		if user%4 == 3 {
			number++
		}
		system.Users[user].Agency = names[number%s.count]
	}
	return system
}

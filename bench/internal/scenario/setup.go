package scenario

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// failedTarget is in percent.
const failedTarget = 0.1

// setup measures private calls that are answered and ended at once.
type setup struct {
	rate, pairs     int
	duration, stall time.Duration

	answered report.Histogram
	failed   harness.Failures
}

func (s *setup) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "setup",
		Short: "Private calls at a fixed rate",
		Long: "Start private calls at a fixed rate, however the earlier ones fare.\n\n" +
			"A call is INVITE, 407, ACK, INVITE, 200, ACK, BYE, 200, with a second leg to a callee that\n" +
			"answers at once. Its latency runs from when it was due until the caller has acknowledged\n" +
			"the 200, so it includes the challenge and both radios' work.",
	}
	CountFlag(cmd.Flags(), &s.rate, "rate", 200, 1, "calls a second")
	CountFlag(cmd.Flags(), &s.pairs, "pairs", 100, 1, "pairs of caller and callee, which take turns")
	durationFlag(cmd.Flags(), &s.duration)
	cmd.Flags().DurationVar(&s.stall, "stall", 0, "freeze the first node for this `time`, once, a third of the way through")
	return cmd
}

func (s *setup) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if s.stall > 0 && env.Remote() {
		return errNeedsLocal("--stall")
	}
	cluster, err := env.Start(ctx, harness.SystemOfUsers(2*s.pairs))
	if err != nil {
		return err
	}
	defer cluster.Close()
	radios := make([]*radio.Radio, 2*s.pairs)
	if err := harness.ForUsers(ctx, 0, len(radios), func(ctx context.Context, user int) (err error) {
		radios[user], err = cluster.Register(ctx, user, func(cfg *radio.Config) { cfg.Answering = radio.AutoAnswer })
		return err
	}); err != nil {
		return err
	}

	if s.stall > 0 {
		defer time.AfterFunc(s.duration/3, func() { s.freeze(ctx, cluster.Nodes[0]) }).Stop()
	}
	load := harness.AtRate(float64(s.rate), s.duration)
	if err := cluster.Steadily(ctx, r, func() error { return s.offer(ctx, cluster, load, radios, r) }); err != nil {
		return err
	}
	r.Value("failed_share", "share of calls that failed", 100*float64(s.failed.Count())/float64(load.Events), "%").WantAtMost(failedTarget)
	return nil
}

func (s *setup) freeze(ctx context.Context, node *testbed.Node) {
	node.Stop()
	defer node.Continue()
	_ = wake.Sleep(ctx, s.stall) // If the run is interrupted, it reports that itself.
}

func (s *setup) offer(ctx context.Context, c *harness.Cluster, load *harness.Schedule, radios []*radio.Radio, r *report.Report) error {
	return c.Offer(ctx, r, "call", load, &s.failed,
		func(call int, due time.Time) error {
			pair := radios[2*(call%s.pairs):]
			return harness.Step(ctx, pair[0].User(), func(ctx context.Context) error { return s.call(ctx, pair[0], pair[1], due) })
		},
		func() { r.Spread("invite_to_200", "INVITE to 200", &s.answered).PartOf(report.EndToEndAccess) })
}

func (s *setup) call(ctx context.Context, caller, callee *radio.Radio, due time.Time) error {
	call, err := caller.CallUser(ctx, callee.User(), radio.AutomaticCommencement())
	if err != nil {
		return err
	}
	s.answered.Record(time.Since(due))
	callee.Calls.Drain() // Else the feed keeps ended calls in memory.
	return call.Hangup(ctx)
}

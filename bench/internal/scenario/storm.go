package scenario

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
)

// storm measures radios that all come back at once, as after a base station's failure.
type storm struct {
	rate, users int

	registered report.Histogram
	failed     harness.Failures
}

func (s *storm) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "storm",
		Short: "Registrations at a fixed rate",
		Long: "Register each user once, at a fixed rate. A registration is REGISTER, 401, REGISTER, 200,\n" +
			"and then a MESSAGE that configures the radio's location reports.",
	}
	CountFlag(cmd.Flags(), &s.rate, "rate", 1000, 1, "registrations a second")
	CountFlag(cmd.Flags(), &s.users, "users", 5000, 1, "users")
	return cmd
}

func (s *storm) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfUsers(s.users))
	if err != nil {
		return err
	}
	defer cluster.Close()
	radios := make([]*radio.Radio, s.users)
	if err := harness.ForUsers(ctx, 0, s.users, func(_ context.Context, user int) (err error) {
		radios[user], err = cluster.NewRadio(user, func(*radio.Config) {})
		return err
	}); err != nil {
		return err
	}
	load := &harness.Schedule{Events: s.users, Over: time.Second * time.Duration(s.users) / time.Duration(s.rate)}
	return cluster.Offer(ctx, r, "registration", load, &s.failed, func(user int, due time.Time) error {
		err := harness.Step(ctx, harness.UserID(user), radios[user].Register)
		if err == nil {
			s.registered.Record(time.Since(due))
		}
		return err
	}, func() { r.Spread("register_to_200", "REGISTER to 200", &s.registered) })
}

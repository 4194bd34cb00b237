package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/client/radio"
)

// storm measures radios that all come back at once, as after a base station's failure.
type storm struct {
	rate, users int

	registered histogram
	failures
}

func (s *storm) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "storm",
		Short: "Registrations at a fixed rate",
		Long: "Register each user once, at a fixed rate. A registration is REGISTER, 401, REGISTER, 200,\n" +
			"and then a MESSAGE that configures the radio's location reports.",
	}
	countFlag(cmd.Flags(), &s.rate, "rate", 1000, 1, "registrations a second")
	countFlag(cmd.Flags(), &s.users, "users", 5000, 1, "users")
	return cmd
}

func (s *storm) run(ctx context.Context, l *lab, r *report) error {
	rig, err := l.start(ctx, systemOfUsers(s.users))
	if err != nil {
		return err
	}
	defer rig.close()
	radios := make([]*radio.Radio, s.users)
	if err := forUsers(ctx, 0, s.users, func(_ context.Context, user int) (err error) {
		radios[user], err = rig.switchOn(user, func(*radio.Config) {})
		return err
	}); err != nil {
		return err
	}
	load := &schedule{events: s.users, over: time.Second * time.Duration(s.users) / time.Duration(s.rate)}
	return rig.offer(ctx, r, "registration", load, &s.failures, func(user int, due time.Time) error {
		err := patiently(ctx, userID(user), radios[user].Register)
		if err == nil {
			s.registered.record(time.Since(due))
		}
		return err
	}, func() { r.spread("register_to_200", "REGISTER to 200", &s.registered) })
}

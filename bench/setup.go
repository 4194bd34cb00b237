package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/client/radio"
)

// setup measures private calls that are answered and ended at once.
type setup struct {
	rate, pairs int
	duration    time.Duration

	answered histogram
	failures
}

func (s *setup) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "setup",
		Short: "Private calls at a fixed rate",
		Long: "Start private calls at a fixed rate, however the earlier ones fare.\n\n" +
			"A call is INVITE, 407, ACK, INVITE, 200, ACK, BYE, 200, with a second leg to a callee that\n" +
			"answers at once. Its latency runs from when it was due until the caller has acknowledged\n" +
			"the 200, so it includes the challenge and both radios' work.",
	}
	countFlag(cmd.Flags(), &s.rate, "rate", 200, 1, "calls a second")
	countFlag(cmd.Flags(), &s.pairs, "pairs", 100, 1, "pairs of caller and callee, which take turns")
	durationFlag(cmd.Flags(), &s.duration)
	return cmd
}

func (s *setup) run(ctx context.Context, l *lab, r *report) error {
	rig, err := l.start(ctx, systemOfUsers(2*s.pairs))
	if err != nil {
		return err
	}
	defer rig.close()
	radios := make([]*radio.Radio, 2*s.pairs)
	if err := forUsers(ctx, 0, len(radios), func(ctx context.Context, user int) (err error) {
		radios[user], err = rig.register(ctx, user, func(cfg *radio.Config) { cfg.Answering = radio.AutoAnswer })
		return err
	}); err != nil {
		return err
	}

	return rig.offer(ctx, r, "call", atRate(float64(s.rate), s.duration), &s.failures,
		func(call int, due time.Time) error {
			pair := radios[2*(call%s.pairs):]
			return patiently(ctx, pair[0].User(), func(ctx context.Context) error { return s.call(ctx, pair[0], pair[1], due) })
		},
		func() { r.spread("invite_to_200", "INVITE to 200", &s.answered).partOf(endToEndAccess) })
}

func (s *setup) call(ctx context.Context, caller, callee *radio.Radio, due time.Time) error {
	call, err := caller.CallUser(ctx, callee.User(), radio.AutomaticCommencement())
	if err != nil {
		return err
	}
	s.answered.record(time.Since(due))
	callee.Calls.Drain() // Else the feed keeps ended calls in memory.
	return call.Hangup(ctx)
}

package scenario

import (
	"context"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

const (
	inviteTarget      = 2 * time.Second
	lossyInviteTarget = 3 * time.Second
	// invitePatience is how long a member waits before it counts as never invited.
	invitePatience = 20 * time.Second
	// inviteAtOnce radios register at a time. A NAT forgets an idle UDP flow after 30 s, so all must be done sooner, even far away.
	inviteAtOnce = 100
)

// invite measures an emergency call that brings in a large group of idle members.
type invite struct{ members int }

func (v *invite) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "invite",
		Short: "An emergency call that invites a large group of idle members",
		Long: "Register and affiliate the members of one group, and have one more make an emergency call to it.\n\n" +
			"Times run from the caller's press until a member's radio has read its INVITE, and until it has answered\n" +
			"and is in the call. They include the radios' own work.",
		Example: "  holdfast-bench invite --bandwidth 10\n  holdfast-bench invite --delay 20ms --loss 1",
	}
	CountFlag(cmd.Flags(), &v.members, "members", 1000, 1, "idle members of the group")
	return cmd
}

func (v *invite) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	system := harness.SystemOfGroups(1, v.members+1)
	system.Groups[0].Type = model.Prearranged
	cluster, err := env.Start(ctx, system)
	if err != nil {
		return err
	}
	defer cluster.Close()
	radios := make([]*radio.Radio, v.members+1)
	if err := harness.ForUsersAtOnce(ctx, 0, len(radios), inviteAtOnce, func(ctx context.Context, user int) (err error) {
		radios[user], err = cluster.Register(ctx, user, func(cfg *radio.Config) { cfg.Answering = radio.AutoAnswer })
		if err != nil {
			return err
		}
		return radios[user].Affiliate(ctx, harness.GroupID(0))
	}); err != nil {
		return err
	}

	var invited, joined report.Histogram
	if err := cluster.Steadily(ctx, r, func() error { return v.call(ctx, radios, &invited, &joined) }); err != nil {
		return err
	}
	target := inviteTarget
	if env.Links != nil && env.Links.Loss > 0 {
		target = lossyInviteTarget
	}
	r.Value("missed", "members never invited", float64(v.members-invited.Count()), "").WantAtMost(0)
	r.Spread("invited", "press to a member's INVITE", &invited).WantMax(target)
	r.Spread("joined", "press to a member's being in the call", &joined)
	return nil
}

// call has the first radio make the emergency call, and waits for the others.
func (v *invite) call(ctx context.Context, radios []*radio.Radio, invited, joined *report.Histogram) error {
	ctx, cancel := context.WithTimeout(ctx, invitePatience)
	defer cancel()
	var all errgroup.Group
	pressed := time.Now()
	all.Go(func() error {
		_, err := radios[0].CallGroup(ctx, harness.GroupID(0), radio.Emergency())
		return err
	})
	for _, member := range radios[1:] {
		all.Go(func() error { // A member who is missed is a figure, and no error.
			call, err := member.Calls.Next(ctx)
			if err == nil {
				invited.Record(time.Since(pressed))
				err = call.Answered(ctx)
			}
			if err == nil {
				joined.Record(time.Since(pressed))
			}
			return nil
		})
	}
	return all.Wait()
}

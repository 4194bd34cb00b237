package scenario

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
)

// floor measures floor requests that collide.
type floor struct {
	groups, members, rivals int
	rate, calls             int
	duration                time.Duration

	granted, denied report.Histogram
	failed          harness.Failures
}

func (f *floor) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "floor",
		Short: "Floor requests that collide, beside other calls",
		Long: "Have several members of a group ask for its floor at once, in one group after another.\n\n" +
			"Exactly one must be granted, and the others denied. Times run from a radio's send to the\n" +
			"kernel's timestamp on the answer. --calls adds private calls as in compare, to load the nodes.",
	}
	CountFlag(cmd.Flags(), &f.groups, "groups", 20, 1, "group calls")
	CountFlag(cmd.Flags(), &f.members, "members", 10, 2, "members of each")
	CountFlag(cmd.Flags(), &f.rivals, "rivals", 3, 1, "members who ask at once")
	CountFlag(cmd.Flags(), &f.rate, "rate", 100, 1, "collisions a second, over all groups")
	CountFlag(cmd.Flags(), &f.calls, "calls", 0, 0, "private calls a second meanwhile")
	durationFlag(cmd.Flags(), &f.duration)
	return cmd
}

func (f *floor) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if f.rivals > f.members {
		return errors.New("--rivals cannot be more than --members")
	}
	if f.calls > 0 && env.Remote() {
		return errNeedsLocal("--calls")
	}
	if f.calls > 0 && env.Links != nil {
		return errNeedsLoopback("--calls")
	}
	// The phones are the first users, and fill groups that nobody joins.
	spare := (2*f.calls + f.members - 1) / f.members
	cluster, err := env.Start(ctx, harness.SystemOfGroups(spare+f.groups, f.members))
	if err != nil {
		return err
	}
	defer cluster.Close()
	members, turns := make([]member, f.groups*f.members), make([]sync.Mutex, f.groups)
	if err := harness.ForUsers(ctx, 0, len(members), func(ctx context.Context, i int) (err error) {
		user := spare*f.members + i
		members[i].call, err = cluster.Join(ctx, user, user/f.members, func(cfg *radio.Config) { cfg.Tap = members[i].Tap })
		return err
	}); err != nil {
		return err
	}
	finish, err := loadWithCalls(ctx, cluster, r, f.calls, f.duration)
	if err != nil {
		return err
	}
	load := harness.AtRate(float64(f.rate), f.duration)
	err = cluster.Offer(ctx, r, "collision", load, &f.failed, func(n int, _ time.Time) error {
		group := n % f.groups
		turns[group].Lock() // A group has one floor, so its collisions must not overlap.
		defer turns[group].Unlock()
		return harness.Step(ctx, harness.GroupID(spare+group), func(ctx context.Context) error {
			return f.collide(ctx, members[group*f.members:][:f.members], n/f.groups)
		})
	}, func() {
		r.Spread("floor_granted", "Floor Request to Granted", &f.granted).PartOf(report.AccessTime).WantP99(grantTarget)
		r.Spread("floor_denied", "Floor Request to Deny", &f.denied)
	})
	return errors.Join(err, finish())
}

// collide has the rivals ask for the floor at once, and requires that exactly one gets it. It leaves the floor idle.
func (f *floor) collide(ctx context.Context, members []member, turn int) error {
	winners := make(chan *member, f.rivals)
	var rivals errgroup.Group
	for i := range f.rivals {
		m := &members[(turn+i)%len(members)]
		rivals.Go(func() error {
			asked := m.Next(harness.FloorMessage(harness.Sent, floormsg.Request))
			answered := m.Next(func(d radio.Datagram) bool {
				return harness.FloorMessage(harness.Received, floormsg.Granted)(d) || harness.FloorMessage(harness.Received, floormsg.Deny)(d)
			})
			switch answer, err := m.call.RequestFloor(ctx); {
			case answer.Type == floormsg.Deny:
				return harness.RecordSpan(ctx, &f.denied, asked, answered)
			case err != nil:
				return err
			}
			winners <- m
			return harness.RecordSpan(ctx, &f.granted, asked, answered)
		})
	}
	if err := rivals.Wait(); err != nil {
		return err
	}
	if len(winners) != 1 {
		return fmt.Errorf("%d were granted the floor", len(winners))
	}
	for i := range members {
		members[i].call.FloorMessages.Drain()
	}
	return (<-winners).call.ReleaseFloor(ctx)
}

// loadWithCalls has the first users make calls for a time. finish waits for that, and reports them.
func loadWithCalls(ctx context.Context, c *harness.Cluster, to *report.Report, rate int, length time.Duration) (finish func() error,
	_ error) {
	if rate == 0 {
		return func() error { return nil }, nil
	}
	t, err := harness.OpenTrial(ctx, c, 2*rate, nil)
	if err != nil {
		return nil, err
	}
	var o *harness.Outcome
	var load errgroup.Group
	load.Go(func() (err error) { o, err = t.Call(ctx, rate, rate, length); return err })
	return func() error {
		defer t.Bank.Close()
		if err := load.Wait(); err != nil {
			return err
		}
		to.Count("calls_failed", "private calls refused or failed", o.Missed)
		to.Spread("invite_to_200", "INVITE to 200", o.Answered).PartOf(report.EndToEndAccess).WantP99(setUpTarget)
		return nil
	}, nil
}

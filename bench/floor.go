package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
)

// floor measures floor requests that collide.
type floor struct {
	groups, members, rivals int
	rate, calls             int
	duration                time.Duration

	granted, denied histogram
	failures
}

func (f *floor) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "floor",
		Short: "Floor requests that collide, beside other calls",
		Long: "Have several members of a group ask for its floor at once, in one group after another.\n\n" +
			"Exactly one must be granted, and the others denied. Times run from a radio's send to the\n" +
			"kernel's timestamp on the answer. --calls adds private calls as in compare, to load the nodes.",
	}
	countFlag(cmd.Flags(), &f.groups, "groups", 20, 1, "group calls")
	countFlag(cmd.Flags(), &f.members, "members", 10, 2, "members of each")
	countFlag(cmd.Flags(), &f.rivals, "rivals", 3, 1, "members who ask at once")
	countFlag(cmd.Flags(), &f.rate, "rate", 100, 1, "collisions a second, over all groups")
	countFlag(cmd.Flags(), &f.calls, "calls", 0, 0, "private calls a second meanwhile")
	durationFlag(cmd.Flags(), &f.duration)
	return cmd
}

func (f *floor) run(ctx context.Context, l *lab, r *report) error {
	if f.rivals > f.members {
		return errors.New("--rivals cannot be more than --members")
	}
	if f.calls > 0 && l.remote() {
		return errNeedsLocal("--calls")
	}
	// The phones are the first users, and fill groups that nobody joins.
	spare := (2*f.calls + f.members - 1) / f.members
	rig, err := l.start(ctx, systemOfGroups(spare+f.groups, f.members))
	if err != nil {
		return err
	}
	defer rig.close()
	members, turns := make([]member, f.groups*f.members), make([]sync.Mutex, f.groups)
	if err := forUsers(ctx, 0, len(members), func(ctx context.Context, i int) (err error) {
		user := spare*f.members + i
		members[i].call, err = rig.join(ctx, user, user/f.members, func(cfg *radio.Config) { cfg.Tap = members[i].see })
		return err
	}); err != nil {
		return err
	}
	finish, err := rig.loadWithCalls(ctx, r, f.calls, f.duration)
	if err != nil {
		return err
	}
	load := atRate(float64(f.rate), f.duration)
	err = rig.offer(ctx, r, "collision", load, &f.failures, func(n int, _ time.Time) error {
		group := n % f.groups
		turns[group].Lock() // A group has one floor.
		defer turns[group].Unlock()
		return patiently(ctx, groupID(spare+group), func(ctx context.Context) error {
			return f.collide(ctx, members[group*f.members:][:f.members], n/f.groups)
		})
	}, func() {
		r.spread("floor_granted", "Floor Request to Granted", &f.granted).partOf(accessTime).wantP99(grantTarget)
		r.spread("floor_denied", "Floor Request to Deny", &f.denied)
	})
	return errors.Join(err, finish())
}

// collide leaves the floor idle.
func (f *floor) collide(ctx context.Context, members []member, turn int) error {
	winners := make(chan *member, f.rivals)
	var rivals errgroup.Group
	for i := range f.rivals {
		m := &members[(turn+i)%len(members)]
		rivals.Go(func() error {
			asked := m.next(floorMessage(sent, floormsg.Request))
			answered := m.next(func(d radio.Datagram) bool {
				return floorMessage(received, floormsg.Granted)(d) || floorMessage(received, floormsg.Deny)(d)
			})
			switch answer, err := m.call.RequestFloor(ctx); {
			case answer.Type == floormsg.Deny:
				return span(ctx, &f.denied, asked, answered)
			case err != nil:
				return err
			}
			winners <- m
			return span(ctx, &f.granted, asked, answered)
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

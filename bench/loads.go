package main

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

// The loads that compare puts on each side.

// with runs a trial of a fresh server.
func (s *compare) with(ctx context.Context, nodes int, system testbed.System, do func(*trial) (*outcome, error)) (*outcome, error) {
	var c contender
	var err error
	if nodes == withPeer {
		c, err = startPeer(ctx)
	} else {
		c, err = s.lab.start(ctx, system, func(cfg *testbed.Config) { cfg.Nodes = nodes })
	}
	if err != nil {
		return nil, err
	}
	defer c.close()
	t, err := openTrial(ctx, c, len(system.Users))
	if err != nil {
		return nil, err
	}
	defer t.bank.Close()
	return do(t)
}

// makeCalls keeps calls up among the last users, and measures new ones among the others.
func (s *compare) makeCalls(ctx context.Context, nodes, users, held int) (*outcome, error) {
	return s.with(ctx, nodes, systemOfUsers(users), func(t *trial) (*outcome, error) {
		free := users - 2*held
		if err := t.hold(ctx, free, held); err != nil {
			return nil, err
		}
		if s.warmUp > 0 {
			if _, err := t.call(ctx, free/2, s.rate, s.warmUp); err != nil {
				return nil, err
			}
		}
		return t.call(ctx, free/2, s.rate, s.duration)
	})
}

func (s *compare) relay(ctx context.Context, nodes int) (*outcome, error) {
	return s.with(ctx, nodes, systemOfUsers(2*s.calls), func(t *trial) (*outcome, error) {
		if err := t.hold(ctx, 0, s.calls); err != nil {
			return nil, err
		}
		return t.talk(ctx, multiples(2*s.calls, 1), 1, s.duration)
	})
}

func (s *compare) fanOut(ctx context.Context) (*outcome, error) {
	return s.with(ctx, 1, systemOfGroups(s.groups, s.members), func(t *trial) (*outcome, error) {
		if err := forUsers(ctx, 0, s.groups*s.members, func(ctx context.Context, user int) error {
			_, err := t.bank.Join(ctx, user, groupID(user/s.members))
			return err
		}); err != nil {
			return nil, err
		}
		talkers := multiples(s.groups, s.members)
		if err := patiently(ctx, "the floors", func(ctx context.Context) error {
			return testbed.Poll(ctx, func() error {
				for _, talker := range talkers {
					t.bank.RequestFloor(talker)
				}
				sessions, err := t.contender.(*rig).Nodes[0].Sessions(ctx)
				if slices.ContainsFunc(sessions, func(s testbed.Session) bool { return s.Talker == "" }) {
					return errors.New("one is not granted")
				}
				return err
			})
		}); err != nil {
			return nil, err
		}
		return t.talk(ctx, talkers, s.members-1, s.duration)
	})
}

func (s *compare) bareFanOut(ctx context.Context) (*outcome, error) {
	bank, err := phones.Open(ctx, phones.Config{Phones: s.groups * s.members})
	if err != nil {
		return nil, err
	}
	defer bank.Close()
	groups := make([][]netip.AddrPort, s.groups)
	for user := range s.groups * s.members {
		if user%s.members != 0 {
			groups[user/s.members] = append(groups[user/s.members], bank.Ear(user))
		}
	}
	o, frames := &outcome{cpu: make([]time.Duration, 1)}, int(s.duration/phones.FrameTime)
	var both errgroup.Group
	both.Go(func() (err error) { o.cpu[0], err = bareFanOut(ctx, groups, frames); return err })
	both.Go(func() (err error) { o.done, err = bank.Talk(ctx, nil, frames); return err })
	err = both.Wait()
	o.missed = frames*s.groups*(s.members-1) - o.done
	return o, err
}

// multiples returns the first so many of a step, from 0.
func multiples(count, step int) (all []int) {
	for i := range count {
		all = append(all, i*step)
	}
	return all
}

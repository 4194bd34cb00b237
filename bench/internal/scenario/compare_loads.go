package scenario

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

// loads are what compare and regression put on each target.
type loads struct {
	env              *harness.Environment
	rate, calls      int
	groups, members  int
	duration, warmUp time.Duration
	// voice and offerFlags are set for calls whose two parties differ.
	voice      func(phone int) *phones.Voice
	offerFlags string
}

// callers returns how many users make the calls of a plain load.
func (s *loads) callers() int { return 2 * min(callPairs, 2*s.rate) }

// runTrial runs a trial of a fresh server.
func (s *loads) runTrial(ctx context.Context, nodes int, system testbed.System,
	do func(*harness.Trial) (*harness.Outcome, error)) (*harness.Outcome, error) {
	var server harness.Target
	var err error
	if nodes == withKamailio {
		server, err = harness.StartKamailio(ctx, s.offerFlags)
	} else {
		server, err = s.env.Start(ctx, system, func(cfg *testbed.Config) { cfg.Nodes = nodes })
	}
	if err != nil {
		return nil, err
	}
	defer server.Close()
	t, err := harness.OpenTrial(ctx, server, len(system.Users), s.voice)
	if err != nil {
		return nil, err
	}
	defer t.Bank.Close()
	return do(t)
}

// makeCalls keeps calls up among the last users, and measures new ones among the others.
func (s *loads) makeCalls(ctx context.Context, nodes, users, held int) (*harness.Outcome, error) {
	return s.makeCallsIn(ctx, nodes, harness.SystemOfUsers(users), held)
}

func (s *loads) makeCallsIn(ctx context.Context, nodes int, system testbed.System, held int) (*harness.Outcome, error) {
	return s.runTrial(ctx, nodes, system, func(t *harness.Trial) (*harness.Outcome, error) {
		free := len(system.Users) - 2*held
		if err := t.Hold(ctx, free, held); err != nil {
			return nil, err
		}
		if s.warmUp > 0 {
			if _, err := t.Call(ctx, free/2, s.rate, s.warmUp); err != nil {
				return nil, err
			}
		}
		return t.Call(ctx, free/2, s.rate, s.duration)
	})
}

func (s *loads) relay(ctx context.Context, nodes int) (*harness.Outcome, error) {
	return s.runTrial(ctx, nodes, harness.SystemOfUsers(2*s.calls), func(t *harness.Trial) (*harness.Outcome, error) {
		if err := t.Hold(ctx, 0, s.calls); err != nil {
			return nil, err
		}
		return t.Talk(ctx, multiples(2*s.calls, 1), 1, s.duration)
	})
}

func (s *loads) fanOut(ctx context.Context) (*harness.Outcome, error) {
	return s.runTrial(ctx, 1, harness.SystemOfGroups(s.groups, s.members), func(t *harness.Trial) (*harness.Outcome, error) {
		talkers, err := s.joinGroups(ctx, t)
		if err != nil {
			return nil, err
		}
		return t.Talk(ctx, talkers, s.members-1, s.duration)
	})
}

// joinGroups fills the groups, and returns their talkers, who have the floor.
func (s *loads) joinGroups(ctx context.Context, t *harness.Trial) ([]int, error) {
	if err := harness.ForUsers(ctx, 0, s.groups*s.members, func(ctx context.Context, user int) error {
		_, err := t.Bank.Join(ctx, user, harness.GroupID(user/s.members))
		return err
	}); err != nil {
		return nil, err
	}
	talkers := multiples(s.groups, s.members)
	return talkers, harness.Step(ctx, "the floors", func(ctx context.Context) error {
		return testbed.Poll(ctx, func() error {
			for _, talker := range talkers {
				t.Bank.RequestFloor(talker)
			}
			sessions, err := t.Target.(*harness.Cluster).Nodes[0].Sessions(ctx)
			if slices.ContainsFunc(sessions, func(s testbed.Session) bool { return s.Talker == "" }) {
				return errors.New("one is not granted")
			}
			return err
		})
	})
}

// listenersOf returns where the members of each group hear voice, but for its talker.
func (s *loads) listenersOf(bank *phones.Bank) [][]netip.AddrPort {
	groups := make([][]netip.AddrPort, s.groups)
	for user := range s.groups * s.members {
		if user%s.members != 0 {
			groups[user/s.members] = append(groups[user/s.members], bank.MediaAddress(user))
		}
	}
	return groups
}

func (s *loads) bareFanOut(ctx context.Context) (*harness.Outcome, error) {
	bank, err := phones.Open(ctx, phones.Config{Phones: s.groups * s.members})
	if err != nil {
		return nil, err
	}
	defer bank.Close()
	from, groups := netip.AddrFrom4([4]byte{127, 0, 0, 1}), s.listenersOf(bank)
	o, frames := &harness.Outcome{CPU: make([]time.Duration, 1)}, int(s.duration/phones.FrameTime)
	var both errgroup.Group
	both.Go(func() (err error) { o.CPU[0], err = harness.BareFanOut(ctx, from, groups, frames); return err })
	both.Go(func() (err error) { o.Done, err = bank.Talk(ctx, nil, frames); return err })
	err = both.Wait()
	o.Missed = frames*s.groups*(s.members-1) - o.Done
	return o, err
}

// multiples returns the first so many of a step, from 0.
func multiples(count, step int) (all []int) {
	for i := range count {
		all = append(all, i*step)
	}
	return all
}

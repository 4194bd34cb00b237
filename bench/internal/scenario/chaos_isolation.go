package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// mergeRound is a round whose fault leaves one node to serve in isolation. An emergency stands in one of the squad's groups
// beforehand, and one side cancels it. Each side raises one in the other group.
type mergeRound struct {
	*chaosRun
	figures *kindTally
	host    *testbed.Node

	sides                    []side
	earlierRaiser, canceller *squadRadio
}

// side is the radios that reach the same nodes while the fault lasts. The first raises an emergency.
type side []*squadRadio

func (c *chaosRun) isolationRound(ctx context.Context, _ string, f fault, host *testbed.Node) error {
	r := &mergeRound{chaosRun: c, figures: c.tally.byKind[f.key], host: host}
	r.castParts(f)
	if err := harness.Step(ctx, "preparing", r.prepare); err != nil {
		return err
	}
	c.nemesis.beforeRepair = r.serveApart
	if err := c.strike(ctx, f, host, r.awaitMerge); err != nil {
		return err
	}
	err := errors.Join(
		harness.Step(ctx, "checking the merge", r.check),
		c.workloads.each(ctx, "following its call", (*groupWorkload).followMove))
	if err != nil {
		return err
	}
	if err := c.workloads.each(ctx, "checking", (*groupWorkload).check); err != nil {
		return err
	}
	gap := c.workloads.takeGap()
	if len(r.sides) > 1 { // With no majority, a call whose leader is gone is silent for as long as the fault lasts.
		r.figures.gaps.Record(gap)
	}
	return harness.Step(ctx, "ending the squad's calls", r.end)
}

func (r *mergeRound) castParts(f fault) {
	random, radios := r.nemesis.random, slices.Clone(r.squad.radios[:])
	random.Shuffle(len(radios), func(i, j int) { radios[i], radios[j] = radios[j], radios[i] })
	r.earlierRaiser, r.canceller = radios[random.IntN(squadSize)], radios[random.IntN(squadSize)]
	var near, far side
	for _, device := range radios {
		if device.far && f.key == "islands" {
			far = append(far, device)
		} else {
			near = append(near, device)
		}
	}
	r.sides = []side{near}
	if far != nil {
		r.sides = append(r.sides, far)
	}
}

func (r *mergeRound) everyone() []*squadRadio { return slices.Concat(r.sides...) }

func (r *mergeRound) prepare(ctx context.Context) error {
	if err := r.nemesis.removeExtra(ctx); err != nil {
		return err
	}
	if err := r.squad.checkRecords(ctx, nil); err != nil {
		return err
	}
	r.squad.raisers[earlierGroup] = append(r.squad.raisers[earlierGroup], r.earlierRaiser.User())
	if err := r.earlierRaiser.raise(ctx, earlierGroup); err != nil {
		return err
	}
	if _, err := awaitOneCall(ctx, r.everyone(), earlierGroup, model.Emergency); err != nil {
		return err
	}
	// A node cancels only what it knows of.
	return r.host.AwaitCaughtUp(ctx)
}

// serveApart begins as the fault strikes, so the raises meet nodes that have yet to notice it.
func (r *mergeRound) serveApart(ctx context.Context) error {
	var all errgroup.Group
	for _, radios := range r.sides {
		all.Go(func() error { return r.serve(ctx, radios) })
	}
	if err := all.Wait(); err != nil {
		return fmt.Errorf("before the repair: %w", err)
	}
	status, err := r.host.Metrics(ctx)
	if err != nil || status["holdfast_isolated"] != 1 {
		return errors.Join(err, errors.New(r.host.Name+" does not say that it is isolated"))
	}
	return r.canceller.cancel(ctx, earlierGroup)
}

func (r *mergeRound) serve(ctx context.Context, radios side) error {
	raised := time.Now()
	if err := radios[0].raise(ctx, laterGroup); err != nil {
		return err
	}
	if _, err := awaitOneCall(ctx, radios, laterGroup, model.Emergency); err != nil {
		return err
	}
	r.figures.alarms.Record(time.Since(raised))
	return awaitOneFloor(ctx, radios, laterGroup, 0, 1)
}

// awaitMerge begins with the repair.
func (r *mergeRound) awaitMerge(ctx context.Context) error {
	repaired := time.Now()
	err := testbed.Poll(ctx, func() error {
		legs, err := oneCall(r.everyone(), laterGroup, model.Emergency)
		if err == nil && isIsolated(legs[0]) {
			return errors.New("the isolated call has not moved")
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("after the repair: %w", err)
	}
	r.figures.merges.Record(time.Since(repaired))
	return r.nemesis.awaitRecovery(ctx)
}

func (r *mergeRound) check(ctx context.Context) error {
	var raisers []string
	for _, radios := range r.sides {
		raisers = append(raisers, radios[0].User())
	}
	r.squad.raisers[laterGroup] = append(r.squad.raisers[laterGroup], raisers...)
	// Each shard merges by itself, so the other group's cancellation may still be on its way.
	if err := testbed.Poll(ctx, func() error { return r.squad.checkRecords(ctx, raisers) }); err != nil {
		return err
	}
	radios := r.everyone()
	if _, err := awaitOneCall(ctx, radios, earlierGroup, model.Normal); err != nil {
		return err
	}
	// With two sides, the talker and its rival were on different ones.
	return awaitOneFloor(ctx, radios, laterGroup, 0, len(radios)-1)
}

// checkRecords requires that just these users' emergencies stand, in the later group, and that the audit trail has each raise once.
func (s *squad) checkRecords(ctx context.Context, standing []string) error {
	return errors.Join(
		s.checkStanding(ctx, earlierGroup, nil), s.checkStanding(ctx, laterGroup, standing),
		s.checkTrail(ctx, earlierGroup), s.checkTrail(ctx, laterGroup))
}

func sameUsers(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

func (s *squad) checkStanding(ctx context.Context, group string, want []string) error {
	status, err := s.cluster.Nodes[0].Group(ctx, group)
	if err != nil || !sameUsers(status.EmergencyUsers, want) || status.Emergency != (len(want) > 0) {
		return errors.Join(err, fmt.Errorf("the emergencies of %q should stand, and the group is %+v", want, status))
	}
	return nil
}

func (s *squad) checkTrail(ctx context.Context, group string) error {
	events, err := s.cluster.Nodes[0].Audit(ctx, group, "emergency-raised")
	var users []string
	for _, e := range events {
		users = append(users, e.User)
	}
	if err != nil || !sameUsers(users, s.raisers[group]) {
		return errors.Join(err, fmt.Errorf("the audit trail of %s should have the raises of %q, and has %+v", group, s.raisers[group], events))
	}
	return nil
}

func (r *mergeRound) end(ctx context.Context) error {
	if err := r.canceller.cancel(ctx, laterGroup); err != nil {
		return err
	}
	if _, err := awaitOneCall(ctx, r.everyone(), laterGroup, model.Normal); err != nil {
		return err
	}
	return r.squad.hangUp(ctx)
}

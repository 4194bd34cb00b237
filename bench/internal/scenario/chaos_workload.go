package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// actionWindow is the span in which a round's fault and its actions fall, so that they often meet.
const actionWindow = 60 * time.Millisecond

// workloads is the groups that talk during a run.
type workloads []*groupWorkload

func systemOfWorkloads(groups, members int) testbed.System {
	system := harness.SystemOfGroups(groups, members)
	for i := range system.Groups {
		system.Groups[i].EmergencyTimeout = harness.LongCall
	}
	return system
}

func newWorkloads(cluster *harness.Cluster, groups, members int) (all workloads) {
	for group := range groups {
		all = append(all, newGroupWorkload(cluster, group, members))
	}
	return all
}

// each does one step in all groups at once.
func (all workloads) each(ctx context.Context, name string, do func(*groupWorkload, context.Context) error) error {
	var steps errgroup.Group
	for _, w := range all {
		steps.Go(func() error {
			return harness.Step(ctx, harness.GroupID(w.group)+" "+name, func(ctx context.Context) error { return do(w, ctx) })
		})
	}
	return steps.Wait()
}

// takeGap returns the longest gap in any group's voice since it was last called.
func (all workloads) takeGap() (gap time.Duration) {
	for _, w := range all {
		gap = max(gap, w.takeGap())
	}
	return gap
}

func (all workloads) stopTalking() {
	for _, w := range all {
		w.stopTalking()
	}
}

// groupWorkload is what one group does during a chaos run. Member 0 talks throughout, and the others listen.
// The last member leaves, joins again, and sends voice without the floor.
type groupWorkload struct {
	cluster     *harness.Cluster
	group       int
	calls       []*radio.Call
	stopTalking context.CancelFunc

	emergency bool // What the last answered re-INVITE asked for.
	action    func(*groupWorkload, context.Context) error

	mu                sync.Mutex
	heard             []time.Time // When each member last heard the talker.
	gap               time.Duration
	heardWithoutFloor bool
	rejoins           bool // The last member has left at some time, so its gaps are its own doing.
}

// withoutFloorMark begins the frames of a member who does not have the floor.
const withoutFloorMark = 0xff

func newGroupWorkload(cluster *harness.Cluster, group, members int) *groupWorkload {
	return &groupWorkload{cluster: cluster, group: group, calls: make([]*radio.Call, members), heard: make([]time.Time, members),
		stopTalking: func() {}}
}

func (w *groupWorkload) joinAll(ctx context.Context) error {
	for i := range w.calls {
		// A user's number decides its kind of radio, so each group gives the parts to its users in another order.
		user := w.group*len(w.calls) + (w.group+i)%len(w.calls)
		device, err := switchOn(ctx, w.cluster, user, func(_ *radio.Call, v radio.Voice) { w.onVoice(i, v) })
		if err != nil {
			return err
		}
		w.calls[i], err = device.Join(ctx, harness.GroupID(w.group))
		if err != nil {
			return err
		}
	}
	if _, err := w.calls[0].RequestFloor(ctx); err != nil {
		return err
	}
	var talking context.Context
	talking, w.stopTalking = context.WithCancel(context.WithoutCancel(ctx))
	go func() { // The error is not needed: if the talker fails, its listeners hear nothing and the check fails.
		_ = w.calls[0].Talk(talking, func() []byte { return make([]byte, frameBytes) })
	}()
	return nil
}

func (w *groupWorkload) onVoice(member int, v radio.Voice) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if v.Payload[0] == withoutFloorMark {
		w.heardWithoutFloor = true
		return
	}
	mayHaveLeft := w.rejoins && member == len(w.heard)-1
	if last := w.heard[member]; !mayHaveLeft && !last.IsZero() {
		w.gap = max(w.gap, v.At.Sub(last))
	}
	w.heard[member] = v.At
}

func (w *groupWorkload) takeGap() (gap time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	gap, w.gap = w.gap, 0
	return gap
}

func (w *groupWorkload) plan(random *rand.Rand) {
	w.action = []func(*groupWorkload, context.Context) error{nil, (*groupWorkload).toggleEmergency, (*groupWorkload).rejoin}[random.IntN(3)]
}

func (w *groupWorkload) act(ctx context.Context) error {
	if err := wake.Sleep(ctx, rand.N(actionWindow)); err != nil || w.action == nil {
		return err
	}
	return w.action(w, ctx)
}

// toggleEmergency has the talker ask until it is answered, as a user would.
func (w *groupWorkload) toggleEmergency(ctx context.Context) error {
	option := radio.Emergency()
	w.emergency = !w.emergency
	if !w.emergency {
		option = radio.CancelEmergency()
	}
	return testbed.Poll(ctx, func() error {
		_, err := w.calls[0].Modify(ctx, option)
		return err
	})
}

// setEmergency has a member ask once to raise or cancel an emergency, and waits until all members know.
func (w *groupWorkload) setEmergency(ctx context.Context, member int, emergency bool) error {
	option := radio.CancelEmergency()
	if emergency {
		option = radio.Emergency()
	}
	if _, err := w.calls[member].Modify(ctx, option); err != nil {
		return fmt.Errorf("member %d, with %+v: %w", member, w.calls[member].State(), err)
	}
	for i, call := range w.calls {
		if s, err := call.Await(ctx, func(s radio.State) bool { return (s.Level == model.Emergency) == emergency }); err != nil {
			return fmt.Errorf("member %d has %+v, although member %d set emergency to %v: %w", i, s, member, emergency, err)
		}
	}
	return nil
}

func (w *groupWorkload) rejoin(ctx context.Context) error {
	w.mu.Lock()
	w.rejoins = true
	w.mu.Unlock()
	last := &w.calls[len(w.calls)-1]
	_ = (*last).Hangup(ctx) // If the BYE is refused, the new leg replaces the old.
	device := (*last).Radio()
	return testbed.Poll(ctx, func() (err error) {
		*last, err = device.Join(ctx, harness.GroupID(w.group))
		return err
	})
}

// followMove is for after a merge. If the last member joined again in isolation, that call has ended, and it is invited to the group's.
func (w *groupWorkload) followMove(ctx context.Context) (err error) {
	last := &w.calls[len(w.calls)-1]
	if !isIsolated(*last) {
		return nil
	}
	if _, err := (*last).Await(ctx, func(s radio.State) bool { return s.Phase == radio.Ended }); err != nil && ctx.Err() != nil {
		return fmt.Errorf("the last member's isolated call goes on: %w", err)
	}
	*last, err = (*last).Radio().Calls.Await(ctx, func(call *radio.Call) bool {
		return call.Err() == nil && sameSession(call, w.calls[0])
	})
	if err != nil {
		return fmt.Errorf("the last member has not been invited back: %w", err)
	}
	return nil
}

func (w *groupWorkload) check(ctx context.Context) error {
	// A node may learn of a partition only as it heals, and then says for a moment that it cannot know. Its first answer must be right.
	var status testbed.GroupStatus
	err := testbed.Poll(ctx, func() (err error) {
		status, err = w.cluster.Nodes[0].Group(ctx, harness.GroupID(w.group))
		return err
	})
	if err != nil || status.Emergency != w.emergency {
		return errors.Join(err, fmt.Errorf("emergency was answered as %v, and is %v", w.emergency, status.Emergency))
	}
	if err := w.awaitAgreement(ctx); err != nil {
		return err
	}
	if err := w.calls[len(w.calls)-1].Send([]byte{withoutFloorMark}); err != nil {
		return err
	}
	return w.awaitVoice(ctx)
}

// awaitVoice waits until every listener hears the talker anew.
func (w *groupWorkload) awaitVoice(ctx context.Context) error {
	since := time.Now().Add(2 * radio.FrameTime)
	return testbed.Poll(ctx, func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.heardWithoutFloor {
			return errors.New("a member without the floor was heard")
		}
		for i := 1; i < len(w.heard); i++ {
			if w.heard[i].Before(since) {
				return fmt.Errorf("member %d hears nothing: it has %+v, and the talker %+v", i, w.calls[i].State(), w.calls[0].State())
			}
		}
		return nil
	})
}

// awaitAgreement waits until all members are at one relay, and know of the emergency and the talker.
func (w *groupWorkload) awaitAgreement(ctx context.Context) error {
	return testbed.Poll(ctx, func() error {
		relay := w.calls[0].State().Media.Addr()
		for i, call := range w.calls {
			call.Messages.Drain()
			call.FloorMessages.Drain()
			if s := call.State(); s.Phase != radio.Established || (s.Level == model.Emergency) != w.emergency ||
				s.Media.Addr() != relay || s.Talker != w.calls[0].Radio().User() {
				return errors.Join(call.Err(), fmt.Errorf("member %d has %+v; emergency is %v, and the relay %v", i, s, w.emergency, relay))
			}
		}
		return nil
	})
}

func (w *groupWorkload) hangUpAll(ctx context.Context) (err error) {
	w.stopTalking()
	for _, call := range w.calls {
		err = errors.Join(err, call.Hangup(ctx))
	}
	return err
}

package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"holdfast/bench/internal/harness"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// actionWindow is the span in which a round's fault and its actions fall, so that they often meet.
const actionWindow = 60 * time.Millisecond

// groupWorkload is what one group does during a chaos run. Member 0 talks throughout, and member 1 listens.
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
}

// withoutFloorMark begins the frames of a member who does not have the floor.
const withoutFloorMark = 0xff

func newGroupWorkload(cluster *harness.Cluster, group, members int) *groupWorkload {
	return &groupWorkload{cluster: cluster, group: group, calls: make([]*radio.Call, members), heard: make([]time.Time, members),
		stopTalking: func() {}}
}

func (w *groupWorkload) joinAll(ctx context.Context) (err error) {
	for i := range w.calls {
		w.calls[i], err = w.cluster.Join(ctx, w.group*len(w.calls)+i, w.group, func(cfg *radio.Config) {
			cfg.OnVoice = func(_ *radio.Call, v radio.Voice) { w.onVoice(i, v) }
		})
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
	if last := w.heard[member]; member == 1 && !last.IsZero() {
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

func (w *groupWorkload) rejoin(ctx context.Context) error {
	last := &w.calls[len(w.calls)-1]
	_ = (*last).Hangup(ctx) // If the BYE is refused, the new leg replaces the old.
	device := (*last).Radio()
	return testbed.Poll(ctx, func() (err error) {
		*last, err = device.Join(ctx, harness.GroupID(w.group))
		return err
	})
}

func (w *groupWorkload) check(ctx context.Context) error {
	status, err := w.cluster.Nodes[0].Group(ctx, harness.GroupID(w.group))
	if err != nil || status.Emergency != w.emergency {
		return errors.Join(err, fmt.Errorf("emergency was answered as %v, and is %v", w.emergency, status.Emergency))
	}
	if err := w.awaitAgreement(ctx); err != nil {
		return err
	}
	if err := w.calls[len(w.calls)-1].Send([]byte{withoutFloorMark}); err != nil {
		return err
	}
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

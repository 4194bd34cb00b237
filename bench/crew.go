package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// actingTime is the span in which a round's fault and its actions fall, so that they often meet.
const actingTime = 60 * time.Millisecond

// crew is one group's side of a chaos run. Member 0 talks throughout, and member 1 listens.
// The last member does the rest.
type crew struct {
	rig   *rig
	group int
	calls []*radio.Call
	hush  context.CancelFunc

	emergency bool // As last answered.
	deed      func(*crew, context.Context) error

	mu       sync.Mutex
	heard    []time.Time // When each member last heard the talker.
	gap      time.Duration
	intruder bool
}

// intrusion begins the frames of a member who does not have the floor.
const intrusion = 0xff

func newCrew(r *rig, group, members int) *crew {
	return &crew{rig: r, group: group, calls: make([]*radio.Call, members), heard: make([]time.Time, members), hush: func() {}}
}

func (c *crew) gather(ctx context.Context) (err error) {
	for i := range c.calls {
		if c.calls[i], err = c.rig.join(ctx, c.group*len(c.calls)+i, c.group, func(cfg *radio.Config) {
			cfg.OnVoice = func(_ *radio.Call, v radio.Voice) { c.hear(i, v) }
		}); err != nil {
			return err
		}
	}
	if _, err := c.calls[0].RequestFloor(ctx); err != nil {
		return err
	}
	var talking context.Context
	talking, c.hush = context.WithCancel(context.WithoutCancel(ctx))
	go func() { // A talker that fails is found out by its listeners.
		_ = c.calls[0].Talk(talking, func() []byte { return make([]byte, frameBytes) })
	}()
	return nil
}

func (c *crew) hear(member int, v radio.Voice) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if v.Payload[0] == intrusion {
		c.intruder = true
		return
	}
	if last := c.heard[member]; member == 1 && !last.IsZero() {
		c.gap = max(c.gap, v.At.Sub(last))
	}
	c.heard[member] = v.At
}

func (c *crew) takeGap() (gap time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	gap, c.gap = c.gap, 0
	return gap
}

func (c *crew) plan(random *rand.Rand) {
	c.deed = []func(*crew, context.Context) error{nil, (*crew).toggleEmergency, (*crew).rejoin}[random.IntN(3)]
}

func (c *crew) act(ctx context.Context) error {
	if err := wake.Sleep(ctx, rand.N(actingTime)); err != nil || c.deed == nil {
		return err
	}
	return c.deed(c, ctx)
}

// toggleEmergency has the talker ask until it is answered, as a user would.
func (c *crew) toggleEmergency(ctx context.Context) error {
	option := radio.Emergency()
	if c.emergency = !c.emergency; !c.emergency {
		option = radio.CancelEmergency()
	}
	return testbed.Poll(ctx, func() error {
		_, err := c.calls[0].Modify(ctx, option)
		return err
	})
}

func (c *crew) rejoin(ctx context.Context) error {
	last := &c.calls[len(c.calls)-1]
	_ = (*last).Hangup(ctx) // If the BYE is refused, the new leg replaces the old.
	device := (*last).Radio()
	return testbed.Poll(ctx, func() (err error) {
		*last, err = device.Join(ctx, groupID(c.group))
		return err
	})
}

func (c *crew) check(ctx context.Context) error {
	status, err := c.rig.Nodes[0].Group(ctx, groupID(c.group))
	if err != nil || status.Emergency != c.emergency {
		return errors.Join(err, fmt.Errorf("emergency was answered as %v, and is %v", c.emergency, status.Emergency))
	}
	if err := c.awaitAgreement(ctx); err != nil {
		return err
	}
	if err := c.calls[len(c.calls)-1].Send([]byte{intrusion}); err != nil {
		return err
	}
	since := time.Now().Add(2 * radio.FrameTime)
	return testbed.Poll(ctx, func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.intruder {
			return errors.New("a member without the floor was heard")
		}
		for i := 1; i < len(c.heard); i++ {
			if c.heard[i].Before(since) {
				return fmt.Errorf("member %d hears nothing: it has %+v, and the talker %+v", i, c.calls[i].State(), c.calls[0].State())
			}
		}
		return nil
	})
}

// awaitAgreement waits until all members are at one relay, and know of the emergency and the talker.
func (c *crew) awaitAgreement(ctx context.Context) error {
	return testbed.Poll(ctx, func() error {
		relay := c.calls[0].State().Media.Addr()
		for i, call := range c.calls {
			call.Messages.Drain()
			call.FloorMessages.Drain()
			if s := call.State(); s.Phase != radio.Established || (s.Level == model.Emergency) != c.emergency ||
				s.Media.Addr() != relay || s.Talker != c.calls[0].Radio().User() {
				return errors.Join(call.Err(), fmt.Errorf("member %d has %+v; emergency is %v, and the relay %v", i, s, c.emergency, relay))
			}
		}
		return nil
	})
}

func (c *crew) disperse(ctx context.Context) (err error) {
	c.hush()
	for _, call := range c.calls {
		err = errors.Join(err, call.Hangup(ctx))
	}
	return err
}

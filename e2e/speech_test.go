package e2e

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
)

const rtpHeader = 12 // Bytes.

// speech is a leg's voice. Each frame spells the speaker's name and when it was said.
type speech struct {
	leg
	stop func()
}

// speak talks until told to stop, with or without the floor.
func (l leg) speak() *speech {
	return l.utter(func() []byte { return fmt.Appendf(nil, "%s %d", nameOf(l.User()), time.Now().UnixNano()) })
}

func (l leg) utter(next func() []byte) *speech {
	ctx, cancel := context.WithCancel(l.w.ctx)
	done := make(chan struct{})
	s := &speech{leg: l, stop: func() { cancel(); <-done }}
	go func() {
		defer close(done)
		_ = l.Talk(ctx, next)
	}()
	l.w.t.Cleanup(s.stop)
	return s
}

// takeFloor gets the floor, and speaks.
func (l leg) takeFloor() *speech {
	l.w.t.Helper()
	l.request(floormsg.Granted)
	return l.speak()
}

// yield stops, and releases the floor.
func (s *speech) yield() {
	s.w.t.Helper()
	s.stop()
	s.w.must(s.ReleaseFloor(s.w.ctx))
}

// reaches waits until each listener has heard something that is yet to be said.
func (s *speech) reaches(listeners ...leg) {
	s.w.t.Helper()
	from := time.Now()
	for _, l := range listeners {
		s.w.eventually(func() error {
			if heard := l.heard(s.User()); len(heard) == 0 || saidAt(heard[len(heard)-1].Payload).Before(from) {
				return fmt.Errorf("%s does not hear %s: %+v and %+v", l.User(), s.User(), l.State(), s.State())
			}
			return nil
		})
	}
}

func saidAt(frame []byte) time.Time {
	var name string
	var nanoseconds int64
	_, _ = fmt.Sscan(string(frame), &name, &nanoseconds)
	return time.Unix(0, nanoseconds)
}

func (d *device) listen(_ *radio.Call, v radio.Voice) {
	d.mu.Lock()
	defer d.mu.Unlock()
	v.Payload = bytes.Clone(v.Payload)
	d.voice = append(d.voice, v)
}

// heard returns all that the device has heard from a user, or from anyone if user is "".
func (d *device) heard(user string) []radio.Voice {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(d.voice), func(v radio.Voice) bool {
		return !bytes.HasPrefix(v.Payload, []byte(nameOf(user)))
	})
}

// longestGap returns the longest silence that any of the listeners had to sit through.
func (s *speech) longestGap(listeners ...leg) (gap time.Duration) {
	for _, l := range listeners {
		heard := l.heard(s.User())
		for i := 1; i < len(heard); i++ {
			gap = max(gap, heard[i].At.Sub(heard[i-1].At))
		}
	}
	return gap.Round(time.Millisecond)
}

// converse shows that a call works: each leg in turn takes the floor, and all the others hear it.
func converse(legs ...leg) {
	legs[0].w.t.Helper()
	for _, l := range legs {
		s := l.takeFloor()
		s.reaches(without(legs, l)...)
		s.yield()
	}
}

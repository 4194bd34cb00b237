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
	return l.sendFrames(func() []byte { return fmt.Appendf(nil, "%s %d", nameOf(l.User()), time.Now().UnixNano()) })
}

func (l leg) sendFrames(next func() []byte) *speech {
	ctx, cancel := context.WithCancel(l.tc.ctx)
	done := make(chan struct{})
	s := &speech{leg: l, stop: func() { cancel(); <-done }}
	go func() {
		defer close(done)
		_ = l.Talk(ctx, next)
	}()
	l.tc.t.Cleanup(s.stop)
	return s
}

// takeFloor gets the floor, and speaks.
func (l leg) takeFloor() *speech {
	l.tc.t.Helper()
	l.request(floormsg.Granted)
	return l.speak()
}

// stopAndRelease stops, and releases the floor.
func (s *speech) stopAndRelease() {
	s.tc.t.Helper()
	s.stop()
	s.tc.must(s.ReleaseFloor(s.tc.ctx))
}

// reaches waits until each listener has heard something that is yet to be said.
func (s *speech) reaches(listeners ...leg) {
	s.tc.t.Helper()
	from := time.Now()
	for _, l := range listeners {
		s.tc.eventually(func() error {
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

// talkInTurn shows that a call works: each leg in turn takes the floor, and all the others hear it.
func talkInTurn(legs ...leg) {
	legs[0].tc.t.Helper()
	for _, l := range legs {
		s := l.takeFloor()
		s.reaches(without(legs, l)...)
		s.stopAndRelease()
	}
}

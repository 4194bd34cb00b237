package harness

import (
	"context"
	"errors"
	"net/netip"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

// The kernel charges its work on a packet to whichever process it interrupts, which on a veth pair is the sender.
// So a server that relays in the kernel seems to cost nothing. What counts here is the CPU of the server, the
// sending thread and the kernel's threads together, less what the last two spend on the same packets with no server.

// cableSlice is how long the two loads take turns, so that a drift in the machine's speed cancels out.
// With the wait for the last packets, it is below the 4 s of silence after which a talker loses the floor.
const cableSlice = 2 * time.Second

// NewCable returns a cable for phones that talk as usual.
func NewCable() (*testbed.Cable, error) {
	return testbed.NewCable(phones.RoutedPrefix, len(phones.Packet(0)))
}

// TalkOverCable is Talk for a target at the other end of a cable.
func (t *Trial) TalkOverCable(
	ctx context.Context, cable *testbed.Cable, talkers []int, listeners int, length time.Duration,
) (*Outcome, error) {
	frames := int(min(length, cableSlice) / phones.FrameTime)
	talk := func() error {
		_, err := t.Bank.Talk(ctx, talkers, frames)
		return err
	}
	if err := talk(); err != nil { // So that what a server does only for a call's first packet is left out.
		return nil, err
	}
	var spent time.Duration
	o, slices := &Outcome{}, int(max(1, length/cableSlice))
	err := countArrivals(cable, o, slices*frames*len(talkers)*listeners, func() error {
		for range slices {
			var server Outcome
			var loaded, alone time.Duration
			err := errors.Join(
				t.meter(&server, func() error { return meterHere(&loaded, talk) }),
				cable.Divert(func() error { return meterHere(&alone, talk) }))
			if err != nil {
				return err
			}
			spent += Usage{Nodes: server.CPU}.Server() + loaded - alone
		}
		return nil
	})
	o.CPU = []time.Duration{spent}
	return o, err
}

// BareFanOutOverCable is [BareFanOut] from the other end of a cable.
func BareFanOutOverCable(ctx context.Context, cable *testbed.Cable, groups [][]netip.AddrPort, length time.Duration) (*Outcome, error) {
	o, frames := &Outcome{CPU: make([]time.Duration, 1)}, int(length/phones.FrameTime)
	return o, countArrivals(cable, o, frames*len(groups)*len(groups[0]), func() error {
		return cable.AsServer(func() (err error) {
			before := ReadKernelThreads()
			o.CPU[0], err = BareFanOut(ctx, cable.Host.Address, groups, frames)
			o.CPU[0] += ReadKernelThreads().Since(before)
			return err
		})
	})
}

func countArrivals(cable *testbed.Cable, o *Outcome, expected int, work func() error) error {
	before, err := cable.Arrived()
	if err != nil {
		return err
	}
	if err := work(); err != nil {
		return err
	}
	after, err := cable.Arrived()
	o.Done, o.Missed = after-before, expected-(after-before)
	return err
}

// meterHere finds what this thread and the kernel's own spend while work runs. The process's other threads are left
// out: the longer a packet takes, the more often Go's monitor wakes them, which is no cost of the server's.
func meterHere(spent *time.Duration, work func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.Timespec
	threads := ReadKernelThreads()
	err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &before)
	err = errors.Join(err, work(), unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &after))
	*spent = time.Duration(after.Nano()-before.Nano()) + ReadKernelThreads().Since(threads)
	return err
}

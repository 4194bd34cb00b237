package main

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

// One turn of one contender in a comparison. Every contender gets the same phones, and the same messages.

// contender is a running server.
type contender interface {
	addresses() []netip.AddrPort
	// cpu returns what each of its programs has spent.
	cpu() ([]time.Duration, error)
	close()
}

func (r *rig) addresses() (all []netip.AddrPort) {
	for _, n := range r.Nodes {
		all = append(all, n.SIP)
	}
	return all
}

func (r *rig) cpu() ([]time.Duration, error) {
	s, err := r.spent()
	return s.nodes, err
}

// trial is a contender with its registered phones.
type trial struct {
	contender
	bank *phones.Bank
}

// outcome is what a trial cost.
type outcome struct {
	cpu          []time.Duration // Of each program.
	done, missed int             // Calls, or packets.
	answered     *histogram
	lag          time.Duration // The generator's, at the 99th percentile.
}

// each returns the CPU time of all programs for one call or packet, in microseconds.
func (o *outcome) each() float64 {
	return float64(spending{nodes: o.cpu}.server()) / float64(time.Microsecond) / float64(max(o.done, 1))
}

func (o *outcome) busiest() float64 {
	return float64(slices.Max(o.cpu)) / float64(time.Microsecond) / float64(max(o.done, 1))
}

// openTrial registers the first so many users. The caller closes the bank.
func openTrial(ctx context.Context, c contender, count int) (*trial, error) {
	bank, err := phones.Open(ctx, phones.Config{
		Phones: count, Domain: testbed.Domain, Servers: c.addresses(),
		User: userName, Password: func(phone int) string { return testbed.Password(userID(phone)) },
	})
	if err != nil {
		return nil, err
	}
	if err := forUsers(ctx, 0, count, bank.Register); err != nil {
		bank.Close()
		return nil, err
	}
	return &trial{c, bank}, nil
}

// loadWithCalls has the first users make calls for a time. finish waits for that, and reports them.
func (r *rig) loadWithCalls(ctx context.Context, to *report, rate int, length time.Duration) (finish func() error, _ error) {
	if rate == 0 {
		return func() error { return nil }, nil
	}
	t, err := openTrial(ctx, r, 2*rate)
	if err != nil {
		return nil, err
	}
	var o *outcome
	var load errgroup.Group
	load.Go(func() (err error) { o, err = t.call(ctx, rate, rate, length); return err })
	return func() error {
		defer t.bank.Close()
		if err := load.Wait(); err != nil {
			return err
		}
		to.count("calls_failed", "private calls refused or failed", o.missed)
		to.spread("invite_to_200", "INVITE to 200", o.answered).partOf(endToEndAccess).wantP99(setUpTarget)
		return nil
	}, nil
}

func (t *trial) meter(o *outcome, work func() error) error {
	before, err := t.cpu()
	if err != nil {
		return err
	}
	if err := work(); err != nil {
		return err
	}
	o.cpu, err = t.cpu()
	for i := range o.cpu {
		o.cpu[i] -= before[i]
	}
	return err
}

// hold sets up calls between pairs of phones, from the first on, and leaves them up.
func (t *trial) hold(ctx context.Context, first, calls int) error {
	return forUsers(ctx, 0, calls, func(ctx context.Context, pair int) error {
		_, err := t.bank.Dial(ctx, first+2*pair, first+2*pair+1)
		return err
	})
}

// call makes calls between the first pairs of phones, and ends each at once.
func (t *trial) call(ctx context.Context, pairs, rate int, length time.Duration) (*outcome, error) {
	load, failed := atRate(float64(rate), length), &failures{}
	o := &outcome{answered: &histogram{}}
	err := t.meter(o, func() error {
		var calls sync.WaitGroup
		defer calls.Wait()
		return load.run(ctx, func(n int, due time.Time) {
			calls.Go(func() {
				failed.note(patiently(ctx, "a call", func(ctx context.Context) error {
					call, err := t.bank.Dial(ctx, 2*(n%pairs), 2*(n%pairs)+1)
					if err != nil {
						return err
					}
					o.answered.record(time.Since(due))
					return call.Hangup(ctx)
				}))
			})
		})
	})
	if o.done, o.missed, o.lag = load.events-failed.count, failed.count, load.lag.percentile(99); o.done == 0 {
		err = errors.Join(err, failed.first)
	}
	return o, err
}

// talk has phones talk, each to so many listeners.
func (t *trial) talk(ctx context.Context, talkers []int, listeners int, length time.Duration) (*outcome, error) {
	o, frames := &outcome{}, int(length/phones.FrameTime)
	err := t.meter(o, func() (err error) {
		o.done, err = t.bank.Talk(ctx, talkers, frames)
		return err
	})
	o.missed = frames*len(talkers)*listeners - o.done
	return o, err
}

package harness

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"holdfast/bench/internal/report"
	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

// Target is a running server whose CPU is compared. Every target gets the same phones, and the same messages.
type Target interface {
	addresses() []netip.AddrPort
	// cpu returns what each of its programs has spent.
	cpu() ([]time.Duration, error)
	Close()
}

func (c *Cluster) addresses() (all []netip.AddrPort) {
	for _, n := range c.Nodes {
		all = append(all, n.SIP)
	}
	return all
}

func (c *Cluster) cpu() ([]time.Duration, error) {
	s, err := c.usage()
	return s.Nodes, err
}

// Trial is one turn of one target in a comparison, with its registered phones.
type Trial struct {
	Target Target
	Bank   *phones.Bank
}

// Outcome is what a trial cost.
type Outcome struct {
	CPU          []time.Duration // Of each program.
	Done, Missed int             // Calls, or packets.
	Answered     *report.Histogram
	Lag          time.Duration // The generator's, at the 99th percentile.
}

// CPUEach returns the CPU time of all programs for one call or packet, in microseconds.
func (o *Outcome) CPUEach() float64 {
	return float64(Usage{Nodes: o.CPU}.Server()) / float64(time.Microsecond) / float64(max(o.Done, 1))
}

// BusiestCPUEach is CPUEach for the busiest program alone.
func (o *Outcome) BusiestCPUEach() float64 {
	return float64(slices.Max(o.CPU)) / float64(time.Microsecond) / float64(max(o.Done, 1))
}

// OpenTrial registers the first so many users. voice is as in phones.Config. The caller closes the bank.
func OpenTrial(ctx context.Context, target Target, count int, voice func(phone int) *phones.Voice) (*Trial, error) {
	bank, err := phones.Open(ctx, phones.Config{
		Phones: count, Domain: testbed.Domain, Servers: target.addresses(), Voice: voice,
		Routed: testbed.Isolated() && !target.addresses()[0].Addr().IsLoopback(),
		User:   userName, Password: func(phone int) string { return testbed.Password(UserID(phone)) },
	})
	if err != nil {
		return nil, err
	}
	if err := ForUsers(ctx, 0, count, bank.Register); err != nil {
		bank.Close()
		return nil, err
	}
	return &Trial{target, bank}, nil
}

func (t *Trial) meter(o *Outcome, work func() error) error {
	before, err := t.Target.cpu()
	if err != nil {
		return err
	}
	if err := work(); err != nil {
		return err
	}
	o.CPU, err = t.Target.cpu()
	for i := range o.CPU {
		o.CPU[i] -= before[i]
	}
	return err
}

// Hold sets up calls between pairs of phones, from the first on, and leaves them up.
func (t *Trial) Hold(ctx context.Context, first, calls int) error {
	return ForUsers(ctx, 0, calls, func(ctx context.Context, pair int) error {
		_, err := t.Bank.Dial(ctx, first+2*pair, first+2*pair+1)
		return err
	})
}

// Call makes calls between the first pairs of phones, and ends each at once.
func (t *Trial) Call(ctx context.Context, pairs, rate int, length time.Duration) (*Outcome, error) {
	load, failed := AtRate(float64(rate), length), &Failures{}
	o := &Outcome{Answered: &report.Histogram{}}
	err := t.meter(o, func() error {
		var calls sync.WaitGroup
		defer calls.Wait()
		return load.Run(ctx, func(n int, due time.Time) {
			calls.Go(func() {
				failed.Add(Step(ctx, "a call", func(ctx context.Context) error {
					call, err := t.Bank.Dial(ctx, 2*(n%pairs), 2*(n%pairs)+1)
					if err != nil {
						return err
					}
					o.Answered.Record(time.Since(due))
					return call.Hangup(ctx)
				}))
			})
		})
	})
	o.Done, o.Missed, o.Lag = load.Events-failed.count, failed.count, load.lag.Percentile(99)
	if o.Done == 0 {
		err = errors.Join(err, failed.First)
	}
	return o, err
}

// Talk has phones talk, each to so many listeners.
func (t *Trial) Talk(ctx context.Context, talkers []int, listeners int, length time.Duration) (*Outcome, error) {
	o, frames := &Outcome{}, int(length/phones.FrameTime)
	err := t.meter(o, func() (err error) {
		o.Done, err = t.Bank.Talk(ctx, talkers, frames)
		return err
	})
	o.Missed = frames*len(talkers)*listeners - o.Done
	return o, err
}

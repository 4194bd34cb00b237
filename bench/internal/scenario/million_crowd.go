package scenario

import (
	"context"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/phones"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

const (
	// bankSize is even, so that no pair is in two banks.
	bankSize = phones.MaxPhones
	// registeringAtOnce lets registrations share their commits, and is too few to overload a node.
	registeringAtOnce = 128
	// refusalRest is how long a phone waits after a refused registration.
	refusalRest = time.Second
	// pairStride is a prime above any number of pairs. Its multiples therefore reach every pair, and jump among the users.
	pairStride = 2_147_483_647
)

// crowd is the phones of a range of users, in as many banks as that takes. Its users call each other in pairs.
type crowd struct {
	first, end int
	banks      []*phones.Bank
	placed     atomic.Int64 // Calls.
}

// calls is how some calls have fared.
type calls struct {
	answered report.Histogram
	failed   harness.Failures
}

func (c *calls) addTo(r *report.Report, key string) {
	r.Spread(key+"_invite_to_200", key+": INVITE to 200", &c.answered)
	r.Value(key+"_calls_failed", "    calls refused or failed", float64(c.failed.Count()), "").WantAtMost(float64(c.answered.Count() / 10_000))
	if c.failed.First != nil {
		r.Warn("The first failure in %s was of %v.", key, c.failed.First)
	}
}

// newCrowd has its phones take the nodes in turn.
func newCrowd(ctx context.Context, nodes []*testbed.Node, first, end int) (*crowd, error) {
	var servers []netip.AddrPort
	for _, n := range nodes {
		servers = append(servers, n.SIP)
	}
	c := &crowd{first: first, end: end}
	for offset := first; offset < end; offset += bankSize {
		bank, err := phones.Open(ctx, phones.Config{
			Phones: min(bankSize, end-offset), Domain: testbed.Domain, Servers: servers,
			User: func(phone int) string {
				name, _, _ := strings.Cut(harness.Login(offset+phone).User, "@")
				return name
			},
			Password: func(phone int) string { return testbed.Password(harness.UserID(offset + phone)) },
		})
		if err != nil {
			c.close()
			return nil, err
		}
		c.banks = append(c.banks, bank)
	}
	return c, nil
}

func (c *crowd) close() {
	for _, bank := range c.banks {
		bank.Close()
	}
}

func (c *crowd) phoneOf(user int) (_ *phones.Bank, phone int) {
	return c.banks[(user-c.first)/bankSize], (user - c.first) % bankSize
}

// register has each phone try until it is registered, and returns how many tries were refused.
func (c *crowd) register(ctx context.Context) (*harness.Failures, error) {
	refused := &harness.Failures{}
	err := harness.ForUsersAtOnce(ctx, c.first, c.end, registeringAtOnce, func(ctx context.Context, user int) error {
		bank, phone := c.phoneOf(user)
		for {
			err := bank.Register(ctx, phone)
			refused.Add(err)
			if err == nil || wake.Sleep(ctx, refusalRest) != nil {
				return err
			}
		}
	})
	return refused, err
}

// call has the next pair make a call, and end it at once.
func (c *crowd) call(ctx context.Context, due time.Time, outcome *calls) {
	pair := c.placed.Add(1) * pairStride % int64((c.end-c.first)/2)
	bank, caller := c.phoneOf(c.first + 2*int(pair))
	outcome.failed.Add(harness.Step(ctx, "a call", func(ctx context.Context) error {
		call, err := bank.Dial(ctx, caller, caller+1)
		if err != nil {
			return err
		}
		outcome.answered.Record(time.Since(due))
		return call.Hangup(ctx)
	}))
}

func (c *crowd) callFor(ctx context.Context, rate int, length time.Duration, outcome *calls) error {
	if length == 0 {
		return nil
	}
	var calling sync.WaitGroup
	defer calling.Wait()
	return harness.AtRate(float64(rate), length).Run(ctx, func(_ int, due time.Time) {
		calling.Go(func() { c.call(ctx, due, outcome) })
	})
}

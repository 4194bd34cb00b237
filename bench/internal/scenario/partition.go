package scenario

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
)

const (
	// detourGrace is how long after the cut a request may still be refused.
	detourGrace = 2 * time.Second
	// Users take three nodes and four kinds of radio in turn, so each group has a member at every node, and all pairs occur.
	partitionGroups, partitionMembers = 6, 4
	partitionPairs                    = 12
)

// partition cuts the link between two nodes, which both still reach the others.
type partition struct {
	rate     int
	duration time.Duration
	oneWay   bool

	cutAt       time.Time
	early, late harness.Failures
	calls       setup
	told        report.Histogram
}

// standingCall is a group's call that must outlast the cut.
type standingCall struct {
	mu   sync.Mutex // Held through an emergency, since the group has only one.
	legs [partitionMembers]*radio.Call
}

func (p *partition) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "partition",
		Short: "Calls and emergencies while two nodes cannot reach each other",
		Long: "Cut the link between the first two nodes. Meanwhile make private calls at a fixed rate, and twice a\n" +
			"second raise and cancel an emergency in one of six group calls, which have members at every node.\n" +
			"Then heal the link, and count the members who are no longer in their calls. It runs on the test network.",
		Annotations: alwaysOnNetwork,
	}
	CountFlag(cmd.Flags(), &p.rate, "rate", 20, 1, "private calls a second")
	durationFlag(cmd.Flags(), &p.duration)
	cmd.Flags().BoolVar(&p.oneWay, "one-way", false, "drop only what the first node sends to the second")
	return cmd
}

func (p *partition) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if env.Nodes < 3 {
		return errors.New("only a cluster of three or more has a node to forward")
	}
	const inGroups = partitionGroups * partitionMembers
	system := harness.SystemOfGroups(partitionGroups, partitionMembers)
	system.Users = harness.SystemOfUsers(inGroups + 2*partitionPairs).Users
	cluster, err := env.Start(ctx, system)
	if err != nil {
		return err
	}
	defer cluster.Close()
	groups, radios := make([]standingCall, partitionGroups), make([]*radio.Radio, 2*partitionPairs)
	if err := harness.ForUsers(ctx, 0, len(system.Users), func(ctx context.Context, user int) (err error) {
		answer := func(cfg *radio.Config) { cfg.Answering = radio.AutoAnswer }
		if user >= inGroups {
			radios[user-inGroups], err = cluster.Register(ctx, user, answer)
			return err
		}
		group := user / partitionMembers
		groups[group].legs[user%partitionMembers], err = cluster.Join(ctx, user, group, answer)
		return err
	}); err != nil {
		return err
	}
	if err := cluster.Steadily(ctx, r, func() error { return p.cutAndLoad(ctx, cluster, groups, radios) }); err != nil {
		return err
	}

	lost := 0
	for i := range groups {
		for _, leg := range groups[i].legs {
			// A radio is not told of every loss, but the server refuses a BYE for a leg that it no longer has.
			if leg.Err() != nil || harness.Step(ctx, "hanging up", leg.Hangup) != nil {
				lost++
			}
		}
	}
	r.Count("failed_early", fmt.Sprintf("failed in the first %v", detourGrace), p.early.Count())
	r.Value("failed", "failed after that", float64(p.late.Count()), "").WantAtMost(0)
	r.Value("lost", "members who lost their call", float64(lost), "").WantAtMost(0)
	r.Spread("invite_to_200", "private call, INVITE to 200", &p.calls.answered)
	r.Spread("emergency", "emergency, press to the last member", &p.told)
	if p.early.First != nil {
		r.Warn("The first early failure was of %v.", p.early.First)
	}
	if p.late.First != nil {
		r.Warn("The first late failure was of %v.", p.late.First)
	}
	return nil
}

func (p *partition) cutAndLoad(ctx context.Context, cluster *harness.Cluster, groups []standingCall, radios []*radio.Radio) error {
	defer cluster.Network.Cut(0, 1)()
	if !p.oneWay {
		defer cluster.Network.Cut(1, 0)()
	}
	p.cutAt = time.Now()
	var events sync.WaitGroup
	defer events.Wait()
	callsPerEmergency := max(1, p.rate/2)
	return harness.AtRate(float64(p.rate), p.duration).Run(ctx, func(n int, due time.Time) {
		pair := radios[2*(n%partitionPairs):]
		events.Go(func() {
			p.attempt(ctx, "a private call", due, func(ctx context.Context) error { return p.calls.call(ctx, pair[0], pair[1], due) })
		})
		if n%callsPerEmergency != 0 {
			return
		}
		turn := n / callsPerEmergency
		group, member := &groups[turn%partitionGroups], turn/partitionGroups%partitionMembers
		events.Go(func() {
			p.attempt(ctx, "an emergency", due, func(ctx context.Context) error { return group.raiseAndCancel(ctx, member, &p.told) })
		})
	})
}

func (p *partition) attempt(ctx context.Context, name string, due time.Time, step func(context.Context) error) {
	failures := &p.late
	if due.Sub(p.cutAt) < detourGrace {
		failures = &p.early
	}
	failures.Add(harness.Step(ctx, name, step))
}

func (c *standingCall) raiseAndCancel(ctx context.Context, member int, told *report.Histogram) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	pressed := time.Now()
	if err := c.change(ctx, member, upgrade); err != nil {
		return err
	}
	told.Record(time.Since(pressed))
	return c.change(ctx, member, cancellation)
}

// change returns when every member knows of it.
func (c *standingCall) change(ctx context.Context, member int, to change) error {
	if _, err := c.legs[member].Modify(ctx, to.option); err != nil {
		return err
	}
	for _, leg := range c.legs {
		if _, err := leg.Await(ctx, func(s radio.State) bool { return s.Level == to.level }); err != nil {
			return fmt.Errorf("telling %s: %w", leg.Radio().User(), err)
		}
		leg.Messages.Drain() // Else the feeds grow.
		leg.FloorMessages.Drain()
	}
	return nil
}

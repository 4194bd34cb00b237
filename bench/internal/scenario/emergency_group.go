package scenario

import (
	"context"
	"errors"
	"fmt"
	"time"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const commitBytesMetric = "holdfast_cluster_commit_bytes_total"

// talkgroup is one group's call, whose procedures are timed on the wire, one at a time.
type talkgroup struct {
	cluster *harness.Cluster
	members []member // By user. The first few have joined.
	joined  int
}

type member struct {
	harness.Timestamper
	call *radio.Call
}

func (g *talkgroup) join(ctx context.Context, user int) (err error) {
	m := &g.members[user]
	m.call, err = g.cluster.Join(ctx, user, 0, func(cfg *radio.Config) { cfg.Tap = m.Tap })
	return err
}

// joinCost is what it took to add one member, in a group of some size.
type joinCost struct {
	time  report.Histogram
	bytes float64
}

// grow fills the call up to a size. The last few members join one by one, and are measured.
func (g *talkgroup) grow(ctx context.Context, size int) (*joinCost, error) {
	const mostSamples = 50
	samples := min(mostSamples, (size-g.joined+1)/2)
	if err := harness.ForUsers(ctx, g.joined, size-samples, g.join); err != nil {
		return nil, err
	}
	// Registrations are commits too, so they come before the count begins.
	radios := make([]*radio.Radio, size)
	if err := harness.ForUsers(ctx, size-samples, size, func(ctx context.Context, user int) (err error) {
		radios[user], err = g.cluster.Register(ctx, user, func(cfg *radio.Config) { cfg.Tap = g.members[user].Tap })
		return err
	}); err != nil {
		return nil, err
	}
	before, err := g.cluster.SettledTotal(ctx, commitBytesMetric)
	if err != nil {
		return nil, err
	}
	cost := &joinCost{}
	for g.joined = size - samples; g.joined < size; g.joined++ {
		if err := harness.Step(ctx, "joining", func(ctx context.Context) error {
			return g.members[g.joined].timeJoin(ctx, radios[g.joined], &cost.time)
		}); err != nil {
			return nil, err
		}
	}
	after, err := g.cluster.SettledTotal(ctx, commitBytesMetric)
	cost.bytes = (after - before) / float64(samples)
	return cost, err
}

// timeJoin records the time from the INVITE that has credentials until its 200.
func (m *member) timeJoin(ctx context.Context, device *radio.Radio, h *report.Histogram) (err error) {
	// Longer than a shard spaces its commits, so that each join finds it at rest.
	const rest = 20 * time.Millisecond
	asked := m.Next(harness.SIPMessage(harness.Sent, "INVITE ", "Proxy-Authorization"))
	answered := m.Next(harness.SIPMessage(harness.Received, "SIP/2.0 200 ", " INVITE\r\n"))
	m.call, err = device.Join(ctx, harness.GroupID(0))
	if err != nil {
		return err
	}
	if err := harness.RecordSpan(ctx, h, asked, answered); err != nil {
		return err
	}
	return wake.Sleep(ctx, rest)
}

// change is a re-INVITE that alters the group's condition.
type change struct {
	option   radio.Option
	priority string
	level    model.Level
}

var (
	upgrade      = change{radio.Emergency(), radio.EmergencyPriority, model.Emergency}
	cancellation = change{radio.CancelEmergency(), radio.NormalPriority, model.Normal}
)

// timeChange records the time from a member's re-INVITE until the last of the others has the server's.
func (g *talkgroup) timeChange(ctx context.Context, by *member, c change, h *report.Histogram) error {
	header := "Resource-Priority: " + c.priority + "\r\n"
	asked, told := by.Next(harness.SIPMessage(harness.Sent, "INVITE ", header)), g.atOthers(by,
		harness.SIPMessage(harness.Received, "INVITE ", header))
	if _, err := by.call.Modify(ctx, c.option); err != nil {
		return err
	}
	if err := harness.RecordSpan(ctx, h, asked, told...); err != nil {
		return err
	}
	if err := g.awaitAll(ctx, func(s radio.State) bool { return s.Level == c.level }); err != nil {
		return err
	}
	_, err := g.cluster.SettledTotal(ctx, commitBytesMetric) // The members' answers are still being recorded.
	return err
}

// timeFloor records the times from a member's Floor Request until its Floor Granted, and
// until the last Floor Taken. It leaves the floor idle.
func (g *talkgroup) timeFloor(ctx context.Context, by *member, toGranted, toTaken *report.Histogram) error {
	request := harness.FloorMessage(harness.Sent, floormsg.Request)
	asked, askedToo := by.Next(request), by.Next(request)
	granted, taken := by.Next(harness.FloorMessage(harness.Received, floormsg.Granted)), g.atOthers(by,
		harness.FloorMessage(harness.Received, floormsg.Taken))
	if _, err := by.call.RequestFloor(ctx); err != nil {
		return err
	}
	if err := errors.Join(harness.RecordSpan(ctx, toGranted, asked, granted),
		harness.RecordSpan(ctx, toTaken, askedToo, taken...)); err != nil {
		return err
	}
	if err := by.call.ReleaseFloor(ctx); err != nil {
		return err
	}
	return g.awaitAll(ctx, func(s radio.State) bool { return s.Floor == radio.FloorIdle })
}

// atOthers returns the next matching timestamp of every member but one.
func (g *talkgroup) atOthers(except *member, p harness.Pattern) (timestamps []harness.Timestamp) {
	for i := range g.joined {
		if m := &g.members[i]; m != except {
			timestamps = append(timestamps, m.Next(p))
		}
	}
	return timestamps
}

func (g *talkgroup) awaitAll(ctx context.Context, want func(radio.State) bool) error {
	for i := range g.joined {
		call := g.members[i].call
		if _, err := call.Await(ctx, want); err != nil {
			return fmt.Errorf("%s: %w", call.Radio().User(), err)
		}
		call.Messages.Drain() // Else the feeds grow, and with them the generator's collections.
		call.FloorMessages.Drain()
	}
	return nil
}

// inTurn has one member after another do a step, so many times in all.
func (g *talkgroup) inTurn(ctx context.Context, name string, times int, step func(context.Context, *member) error) error {
	for turn := range times {
		by := &g.members[turn%g.joined]
		if err := harness.Step(ctx, fmt.Sprint(name, " ", turn+1), func(ctx context.Context) error { return step(ctx, by) }); err != nil {
			return err
		}
	}
	return nil
}

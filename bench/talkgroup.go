package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const commitBytes = "holdfast_cluster_commit_bytes_total"

// talkgroup is one group's call, whose procedures are timed on the wire, one at a time.
type talkgroup struct {
	rig     *rig
	members []member // By user. The first few have joined.
	joined  int
}

type member struct {
	wiretap
	call *radio.Call
}

func (g *talkgroup) join(ctx context.Context, user int) (err error) {
	m := &g.members[user]
	m.call, err = g.rig.join(ctx, user, 0, func(cfg *radio.Config) { cfg.Tap = m.see })
	return err
}

// joinCost is what it took to add one member, in a group of some size.
type joinCost struct {
	time  histogram
	bytes float64
}

// grow fills the call up to a size. The last few members join one by one, and are measured.
func (g *talkgroup) grow(ctx context.Context, size int) (*joinCost, error) {
	const mostSamples = 50
	samples := min(mostSamples, (size-g.joined+1)/2)
	if err := forUsers(ctx, g.joined, size-samples, g.join); err != nil {
		return nil, err
	}
	// Registrations are commits too, so they come before the count begins.
	radios := make([]*radio.Radio, size)
	if err := forUsers(ctx, size-samples, size, func(ctx context.Context, user int) (err error) {
		radios[user], err = g.rig.register(ctx, user, func(cfg *radio.Config) { cfg.Tap = g.members[user].see })
		return err
	}); err != nil {
		return nil, err
	}
	before, err := g.rig.settled(ctx, commitBytes)
	if err != nil {
		return nil, err
	}
	cost := &joinCost{}
	for g.joined = size - samples; g.joined < size; g.joined++ {
		if err := patiently(ctx, "joining", func(ctx context.Context) error {
			return g.members[g.joined].timeJoin(ctx, radios[g.joined], &cost.time)
		}); err != nil {
			return nil, err
		}
	}
	after, err := g.rig.settled(ctx, commitBytes)
	cost.bytes = (after - before) / float64(samples)
	return cost, err
}

// timeJoin records the time from the INVITE that has credentials until its 200.
func (m *member) timeJoin(ctx context.Context, device *radio.Radio, h *histogram) (err error) {
	// Longer than a shard spaces its commits, so that each join finds it at rest.
	const rest = 20 * time.Millisecond
	asked := m.next(sipMessage(sent, "INVITE ", "Proxy-Authorization"))
	answered := m.next(sipMessage(received, "SIP/2.0 200 ", " INVITE\r\n"))
	if m.call, err = device.Join(ctx, groupID(0)); err != nil {
		return err
	}
	if err := span(ctx, h, asked, answered); err != nil {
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
func (g *talkgroup) timeChange(ctx context.Context, by *member, c change, h *histogram) error {
	header := "Resource-Priority: " + c.priority + "\r\n"
	asked, told := by.next(sipMessage(sent, "INVITE ", header)), g.atOthers(by, sipMessage(received, "INVITE ", header))
	if _, err := by.call.Modify(ctx, c.option); err != nil {
		return err
	}
	if err := span(ctx, h, asked, told...); err != nil {
		return err
	}
	if err := g.awaitAll(ctx, func(s radio.State) bool { return s.Level == c.level }); err != nil {
		return err
	}
	_, err := g.rig.settled(ctx, commitBytes) // The members' answers are still being recorded.
	return err
}

// timeFloor records the times from a member's Floor Request until its Floor Granted, and
// until the last Floor Taken. It leaves the floor idle.
func (g *talkgroup) timeFloor(ctx context.Context, by *member, toGranted, toTaken *histogram) error {
	request := floorMessage(sent, floormsg.Request)
	asked, askedToo := by.next(request), by.next(request)
	granted, taken := by.next(floorMessage(received, floormsg.Granted)), g.atOthers(by, floorMessage(received, floormsg.Taken))
	if _, err := by.call.RequestFloor(ctx); err != nil {
		return err
	}
	if err := errors.Join(span(ctx, toGranted, asked, granted), span(ctx, toTaken, askedToo, taken...)); err != nil {
		return err
	}
	if err := by.call.ReleaseFloor(ctx); err != nil {
		return err
	}
	return g.awaitAll(ctx, func(s radio.State) bool { return s.Floor == radio.FloorIdle })
}

// atOthers returns the next matching moment of every member but one.
func (g *talkgroup) atOthers(except *member, p pattern) (moments []moment) {
	for i := range g.joined {
		if m := &g.members[i]; m != except {
			moments = append(moments, m.next(p))
		}
	}
	return moments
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
		if err := patiently(ctx, fmt.Sprint(name, " ", turn+1), func(ctx context.Context) error { return step(ctx, by) }); err != nil {
			return err
		}
	}
	return nil
}

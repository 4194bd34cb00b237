package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// steadyPackets is how many packets a listener must hear from a node for its voice to count as flowing.
const steadyPackets = 25

// fault is a way to lose a node.
type fault struct {
	key, name               string
	strike                  func(*testbed.Process)
	target, emergencyTarget time.Duration
}

var faults = []fault{
	{"kill", "kill -9", (*testbed.Process).Kill, 300 * time.Millisecond, 100 * time.Millisecond},
	{"stop", "SIGSTOP", (*testbed.Process).Stop, 600 * time.Millisecond, 600 * time.Millisecond},
}

// failover measures the gap in a group's voice when the node that carries it is lost.
type failover struct{ groups, members, emergencies, rounds int }

func (f *failover) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "failover",
		Short:       "The gap in a call's voice when its node is killed or frozen",
		Annotations: onlyLocal,
		Long: "Kill or freeze the node that carries the first of some group calls, while a member of each talks.\n\n" +
			"Each round has a new cluster, and the talker's node changes from round to round. A round's\n" +
			"gap is the longest time between two packets at any listener; with none missing it is 20 ms.",
	}
	countFlag(cmd.Flags(), &f.groups, "groups", 1, 1, "group calls, each with a talker")
	countFlag(cmd.Flags(), &f.emergencies, "emergencies", 0, 0, "those of them that are in an emergency")
	countFlag(cmd.Flags(), &f.members, "members", 10, 2, "members of each group, the talker included")
	countFlag(cmd.Flags(), &f.rounds, "rounds", 10, 1, "rounds for each of kill -9 and SIGSTOP")
	return cmd
}

func (f *failover) run(ctx context.Context, l *lab, r *report) error {
	if l.nodes < 3 {
		return errors.New("a call outlives its node only in a cluster of three or more")
	}
	for _, fault := range faults {
		var all, urgent histogram
		for round := range f.rounds {
			enter(ctx, "%s, round %d of %d", fault.name, round+1, f.rounds)
			if err := f.round(ctx, l, fault, round, &all, &urgent); err != nil {
				return fmt.Errorf("%s, round %d: %w", fault.name, round+1, err)
			}
		}
		r.spread(fault.key+"_gap", "voice gap after "+fault.name, &all).wantMax(fault.target)
		if f.emergencies > 0 {
			r.spread(fault.key+"_emergency_gap", "the same in emergency calls", &urgent).wantMax(fault.emergencyTarget)
		}
	}
	return nil
}

// conversation is a group's call, with one talker.
type conversation struct {
	talker    *radio.Call
	listeners []*listener
	emergency bool
	sources   int // How many relays its listeners are to have heard.
}

func (f *failover) round(ctx context.Context, l *lab, fault fault, round int, all, urgent *histogram) error {
	rig, err := l.start(ctx, systemOfGroups(f.groups, f.members))
	if err != nil {
		return err
	}
	defer rig.close()
	if err := patiently(ctx, "spreading the leaders", rig.Settle); err != nil {
		return err
	}
	calls, listeners := make([]*radio.Call, f.groups*f.members), make([]*listener, f.groups*f.members)
	if err := forUsers(ctx, 0, len(calls), func(ctx context.Context, user int) (err error) {
		listeners[user] = &listener{user: user}
		calls[user], err = rig.join(ctx, user, user/f.members, func(cfg *radio.Config) { cfg.OnVoice = listeners[user].hear })
		return err
	}); err != nil {
		return err
	}
	conversations := map[string]*conversation{}
	for group := range f.groups {
		first, talker := group*f.members, round%f.members
		conversations[groupID(group)] = &conversation{
			talker: calls[first+talker], listeners: slices.Delete(slices.Clone(listeners[first:][:f.members]), talker, talker+1),
			emergency: group < f.emergencies, sources: 1,
		}
	}
	if err := patiently(ctx, "talking", func(ctx context.Context) error { return talkThrough(ctx, rig, fault, conversations) }); err != nil {
		return err
	}
	var longest, longestUrgent time.Duration
	for _, c := range conversations {
		for _, l := range c.listeners {
			if longest = max(longest, l.longestGap()); c.emergency {
				longestUrgent = max(longestUrgent, l.longestGap())
			}
		}
	}
	all.record(longest)
	urgent.record(longestUrgent)
	return nil
}

// talkThrough strikes the first call's node once voice flows, and returns when that of all its calls flows from others.
func talkThrough(ctx context.Context, rig *rig, fault fault, conversations map[string]*conversation) error {
	for _, c := range conversations {
		if c.emergency {
			if _, err := c.talker.Modify(ctx, radio.Emergency()); err != nil {
				return err
			}
		}
		if _, err := c.talker.RequestFloor(ctx); err != nil {
			return err
		}
		go func() { // A talker that fails is found out by its listeners.
			_ = c.talker.Talk(ctx, func() []byte { return make([]byte, frameBytes) })
		}()
	}
	sessions, err := rig.Nodes[0].Sessions(ctx)
	if err != nil || len(sessions) != len(conversations) {
		return cmp.Or(err, fmt.Errorf("the cluster lists %d calls", len(sessions)))
	}
	if err := awaitFlow(ctx, conversations); err != nil {
		return err
	}
	victim := sessions[slices.IndexFunc(sessions, func(s testbed.Session) bool { return s.Group == groupID(0) })].Node
	for _, s := range sessions {
		if s.Node == victim {
			conversations[s.Group].sources++
		}
	}
	// The gap depends on where between two packets the fault falls.
	if err := wake.Sleep(ctx, rand.N(radio.FrameTime)); err != nil {
		return err
	}
	fault.strike(rig.Node(victim).Process)
	return awaitFlow(ctx, conversations)
}

func awaitFlow(ctx context.Context, conversations map[string]*conversation) error {
	return testbed.Poll(ctx, func() error {
		for _, c := range conversations {
			for _, l := range c.listeners {
				if !l.hearsSteadily(c.sources) {
					return errors.New(userID(l.user) + " hears no voice")
				}
			}
		}
		return nil
	})
}

// listener follows what one radio hears.
type listener struct {
	user int

	mu      sync.Mutex
	last    time.Time
	gap     time.Duration
	source  netip.AddrPort
	sources int // How many there have been.
	packets int // In a row from source.
}

func (l *listener) hear(_ *radio.Call, packet radio.Voice) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.last.IsZero() {
		l.gap = max(l.gap, packet.At.Sub(l.last))
	}
	if packet.From != l.source {
		l.source, l.sources, l.packets = packet.From, l.sources+1, 0
	}
	l.last, l.packets = packet.At, l.packets+1
}

func (l *listener) hearsSteadily(source int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sources >= source && l.packets >= steadyPackets
}

func (l *listener) longestGap() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.gap
}

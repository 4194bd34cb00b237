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

	"holdfast/internal/radio"
	"holdfast/internal/testbed"
)

// steadyPackets is how many packets a listener must hear from a node for its voice to count as flowing.
const steadyPackets = 25

// fault is a way to lose a node.
type fault struct {
	key, name string
	strike    func(*testbed.Process)
	target    time.Duration
}

var faults = []fault{
	{"kill", "kill -9", (*testbed.Process).Kill, 300 * time.Millisecond},
	{"stop", "SIGSTOP", (*testbed.Process).Stop, time.Second},
}

// failover measures the gap in a group's voice when the node that carries it is lost.
type failover struct{ members, rounds int }

func (f *failover) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "failover",
		Short: "The gap in a call's voice when its node is killed or frozen",
		Long: "Kill or freeze the node that carries a group call, while a member talks.\n\n" +
			"Each round has a new cluster, and the talker's node changes from round to round. A round's\n" +
			"gap is the longest time between two packets at any listener; with none missing it is 20 ms.",
	}
	countFlag(cmd.Flags(), &f.members, "members", 10, 2, "members of the group, the talker included")
	countFlag(cmd.Flags(), &f.rounds, "rounds", 10, 1, "rounds for each of kill -9 and SIGSTOP")
	return cmd
}

func (f *failover) run(ctx context.Context, l *lab, r *report) error {
	if l.nodes < 3 {
		return errors.New("a call outlives its node only in a cluster of three or more")
	}
	for _, fault := range faults {
		var gaps histogram
		for round := range f.rounds {
			gap, err := f.round(ctx, l, fault, round%f.members)
			if err != nil {
				return fmt.Errorf("%s, round %d: %w", fault.name, round+1, err)
			}
			gaps.record(gap)
		}
		r.spread(fault.key+"_gap", "voice gap after "+fault.name, &gaps).wantMax(fault.target)
	}
	return nil
}

func (f *failover) round(ctx context.Context, l *lab, fault fault, talker int) (gap time.Duration, err error) {
	rig, err := l.start(ctx, systemOfGroups(1, f.members))
	if err != nil {
		return 0, err
	}
	defer rig.close()
	calls, listeners := make([]*radio.Call, f.members), make([]*listener, f.members)
	if err := forUsers(ctx, 0, f.members, func(ctx context.Context, user int) (err error) {
		listeners[user] = &listener{user: user}
		calls[user], err = rig.join(ctx, user, 0, func(cfg *radio.Config) { cfg.OnVoice = listeners[user].hear })
		return err
	}); err != nil {
		return 0, err
	}
	listeners = slices.Delete(listeners, talker, talker+1)
	if err := patiently(ctx, "talking", func(ctx context.Context) error {
		return talkThrough(ctx, rig, fault, calls[talker], listeners)
	}); err != nil {
		return 0, err
	}
	for _, l := range listeners {
		gap = max(gap, l.longestGap())
	}
	return gap, nil
}

// talkThrough strikes the call's node once voice flows, and returns when it flows from another.
func talkThrough(ctx context.Context, rig *rig, fault fault, talker *radio.Call, listeners []*listener) error {
	if _, err := talker.RequestFloor(ctx); err != nil {
		return err
	}
	go func() { // A talker that fails is found out by its listeners.
		_ = talker.Talk(ctx, func() []byte { return make([]byte, frameBytes) })
	}()
	sessions, err := rig.Nodes[0].Sessions(ctx)
	if err != nil || len(sessions) != 1 {
		return cmp.Or(err, fmt.Errorf("the cluster lists %d calls", len(sessions)))
	}
	if err := awaitFlow(ctx, listeners, 1); err != nil {
		return err
	}
	// The gap depends on where between two packets the fault falls.
	if err := sleep(ctx, rand.N(radio.FrameTime)); err != nil {
		return err
	}
	fault.strike(rig.Node(sessions[0].Node).Process)
	return awaitFlow(ctx, listeners, 2)
}

// awaitFlow waits until every listener hears steady voice from its first source, or its second.
func awaitFlow(ctx context.Context, listeners []*listener, source int) error {
	return testbed.Poll(ctx, func() error {
		for _, l := range listeners {
			if !l.hearsSteadily(source) {
				return errors.New(userID(l.user) + " hears no voice")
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

package scenario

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

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// steadyPackets is how many packets a listener must hear from a node for its voice to count as flowing.
const steadyPackets = 25

// nodeLoss is a way to lose a node.
type nodeLoss struct {
	key, name               string
	inject                  func(*testbed.Process)
	target, emergencyTarget time.Duration
}

var nodeLosses = []nodeLoss{
	{"kill", "kill -9", (*testbed.Process).Kill, 300 * time.Millisecond, 100 * time.Millisecond},
	{"stop", "SIGSTOP", (*testbed.Process).Stop, 600 * time.Millisecond, 600 * time.Millisecond},
}

// failover measures the gap in a group's voice when the node that carries it is lost.
type failover struct {
	groups, members, emergencies, rounds int
	lost                                 int
}

func (f *failover) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "failover",
		Short:       "The gap in a call's voice when its node is killed or frozen",
		Annotations: onlyLocal,
		Long: "Kill or freeze the node that carries the first of some group calls, while a member of each talks.\n\n" +
			"Each round has a new cluster, and the talker's node changes from round to round. A round's\n" +
			"gap is the longest time between two packets at any listener; with none missing it is 20 ms.",
	}
	CountFlag(cmd.Flags(), &f.groups, "groups", 1, 1, "group calls, each with a talker")
	CountFlag(cmd.Flags(), &f.emergencies, "emergencies", 0, 0, "those of them that are in an emergency")
	CountFlag(cmd.Flags(), &f.members, "members", 10, 2, "members of each group, the talker included")
	CountFlag(cmd.Flags(), &f.rounds, "rounds", 10, 1, "rounds for each of kill -9 and SIGSTOP")
	return cmd
}

func (f *failover) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if env.Nodes < 3 {
		return errors.New("a call outlives its node only in a cluster of three or more")
	}
	for _, loss := range nodeLosses {
		var all, urgent report.Histogram
		f.lost = 0
		for round := range f.rounds {
			harness.SetStage(ctx, "%s, round %d of %d", loss.name, round+1, f.rounds)
			if err := f.round(ctx, env, loss, round, &all, &urgent); err != nil {
				return fmt.Errorf("%s, round %d: %w", loss.name, round+1, err)
			}
		}
		r.Spread(loss.key+"_gap", "voice gap after "+loss.name, &all).WantMax(loss.target)
		lost := r.Value(loss.key+"_lost", "packets lost at "+loss.name, float64(f.lost), "")
		if env.KernelRelay && env.Links == nil { // A NAT drops the new node's packets until its radio has sent there.
			lost.WantAtMost(0)
		}
		if f.emergencies > 0 {
			r.Spread(loss.key+"_emergency_gap", "the same in emergency calls", &urgent).WantMax(loss.emergencyTarget)
		}
	}
	return nil
}

// groupCall is a group's call, with one talker.
type groupCall struct {
	talker    *radio.Call
	listeners []*listener
	emergency bool
	sources   int // How many relays its listeners are to have heard.
}

func (f *failover) round(ctx context.Context, env *harness.Environment, loss nodeLoss, round int, all, urgent *report.Histogram) error {
	cluster, err := env.Start(ctx, harness.SystemOfGroups(f.groups, f.members))
	if err != nil {
		return err
	}
	defer cluster.Close()
	if err := harness.Step(ctx, "spreading the leaders", cluster.Settle); err != nil {
		return err
	}
	calls, listeners := make([]*radio.Call, f.groups*f.members), make([]*listener, f.groups*f.members)
	if err := harness.ForUsers(ctx, 0, len(calls), func(ctx context.Context, user int) (err error) {
		listeners[user] = &listener{user: user}
		calls[user], err = cluster.Join(ctx, user, user/f.members, func(cfg *radio.Config) { cfg.OnVoice = listeners[user].onVoice })
		return err
	}); err != nil {
		return err
	}
	groupCalls := map[string]*groupCall{}
	for group := range f.groups {
		first, talker := group*f.members, round%f.members
		groupCalls[harness.GroupID(group)] = &groupCall{
			talker: calls[first+talker], listeners: slices.Delete(slices.Clone(listeners[first:][:f.members]), talker, talker+1),
			emergency: group < f.emergencies, sources: 1,
		}
	}
	if err := harness.Step(ctx, "talking",
		func(ctx context.Context) error { return talkThrough(ctx, cluster, loss, groupCalls) }); err != nil {
		return err
	}
	var longest, longestUrgent time.Duration
	for _, c := range groupCalls {
		for _, l := range c.listeners {
			longest = max(longest, l.longestGap())
			f.lost += l.missed()
			if c.emergency {
				longestUrgent = max(longestUrgent, l.longestGap())
			}
		}
	}
	all.Record(longest)
	urgent.Record(longestUrgent)
	return nil
}

// talkThrough kills or freezes the first call's node once voice flows, and returns when that of all its calls flows from others.
func talkThrough(ctx context.Context, cluster *harness.Cluster, loss nodeLoss, groupCalls map[string]*groupCall) error {
	for _, c := range groupCalls {
		if c.emergency {
			if _, err := c.talker.Modify(ctx, radio.Emergency()); err != nil {
				return err
			}
		}
		if _, err := c.talker.RequestFloor(ctx); err != nil {
			return err
		}
		go func() { // The error is not needed: if the talker fails, its listeners hear nothing and the round fails.
			_ = c.talker.Talk(ctx, func() []byte { return make([]byte, frameBytes) })
		}()
	}
	sessions, err := cluster.Nodes[0].Sessions(ctx)
	if err != nil || len(sessions) != len(groupCalls) {
		return cmp.Or(err, fmt.Errorf("the cluster lists %d calls", len(sessions)))
	}
	if err := awaitFlow(ctx, groupCalls); err != nil {
		return err
	}
	victim := sessions[slices.IndexFunc(sessions, func(s testbed.Session) bool { return s.Group == harness.GroupID(0) })].Node
	for _, s := range sessions {
		if s.Node == victim {
			groupCalls[s.Group].sources++
		}
	}
	// The gap depends on where between two packets the fault falls, so that is left to chance.
	if err := wake.Sleep(ctx, rand.N(radio.FrameTime)); err != nil {
		return err
	}
	loss.inject(cluster.Node(victim).Process)
	return awaitFlow(ctx, groupCalls)
}

func awaitFlow(ctx context.Context, groupCalls map[string]*groupCall) error {
	return testbed.Poll(ctx, func() error {
		for _, c := range groupCalls {
			for _, l := range c.listeners {
				if !l.hearsSteadily(c.sources) {
					return errors.New(harness.UserID(l.user) + " hears no voice")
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
	// heard is by sequence number, from that of the first packet. Two relays may deliver out of order.
	heard []bool
	first uint16
}

func (l *listener) onVoice(_ *radio.Call, packet radio.Voice) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.last.IsZero() {
		l.first = packet.Sequence
	} else {
		l.gap = max(l.gap, packet.At.Sub(l.last))
	}
	if at := int(int16(packet.Sequence - l.first)); at >= 0 {
		l.heard = append(l.heard, make([]bool, max(0, at+1-len(l.heard)))...)
		l.heard[at] = true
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

func (l *listener) missed() (packets int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, heard := range l.heard {
		if !heard {
			packets++
		}
	}
	return packets
}

func (l *listener) longestGap() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.gap
}

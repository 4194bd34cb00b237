package scenario

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

var kernelKeys = []string{"relay", "fanout"}

// kernelRelay compares what a packet costs the whole machine, with and without the kernel relay.
type kernelRelay struct {
	loads
	only   []string
	rounds int
}

func (s *kernelRelay) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "kernel",
		Short:       "CPU for a packet with --kernel-relay, the kernel's own work included",
		Annotations: alwaysOnNetwork,
		Long: "Run a yardstick, Holdfast with sockets and Holdfast with the kernel relay in turns, at the other end of a veth pair.\n\n" +
			"  relay    a relayed packet in private calls, against rtpengine in user space\n" +
			"  fanout   a delivered packet in groups, against a bare sendmmsg loop\n\n" +
			"A packet's cost is the CPU of the server, the sending thread and the kernel's threads, less what the same packets\n" +
			"cost when they are dropped on arrival. It needs root. Each turn has one fresh node, so --nodes does not apply.",
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&s.only, "only", kernelKeys, "the `comparisons` to make")
	CountFlag(flags, &s.rounds, "rounds", 3, 1, "turns of each side")
	CountFlag(flags, &s.calls, "calls", 500, 1, "private calls that talk")
	CountFlag(flags, &s.groups, "groups", 10, 1, "groups that talk")
	CountFlag(flags, &s.members, "members", 100, 2, "members of each group")
	durationFlag(flags, &s.duration)
	return cmd
}

func (s *kernelRelay) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	for _, unused := range []string{"nodes", "floating-sip", "delay", "loss"} {
		delete(r.Settings, unused)
	}
	s.env = &harness.Environment{Binary: env.Binary, Nodes: 1}
	each := (*harness.Outcome).CPUEach
	comparisons := slices.DeleteFunc([]comparison{
		{"relay", "a relayed packet", each, []target{
			{"peer", "rtpengine", onCable(s.relayInRTPEngine), 0},
			{"sockets", "with sockets", onCable(s.relayInHoldfast("off")), 0},
			{"kernel", "in the kernel", onCable(s.relayInHoldfast("on")), 0.2},
		}},
		{"fanout", "a delivered packet", each, []target{
			{"bare", "a bare sendmmsg loop", onCable(s.fanOutBare), 0},
			{"sockets", "with sockets", onCable(s.fanOutInHoldfast("off")), 0},
			{"kernel", "in the kernel", onCable(s.fanOutInHoldfast("on")), 0.4},
		}},
	}, func(c comparison) bool { return !slices.Contains(s.only, c.key) })
	if len(comparisons) != len(s.only) {
		return fmt.Errorf("--only %s: the comparisons are %s", strings.Join(s.only, ","), strings.Join(kernelKeys, ", "))
	}
	for _, c := range comparisons {
		if err := c.run(ctx, s.rounds, r); err != nil {
			return err
		}
	}
	return nil
}

// cabledTurn is one turn of one target.
type cabledTurn func(context.Context, *testbed.Cable) (*harness.Outcome, error)

func onCable(turn cabledTurn) func(context.Context) (*harness.Outcome, error) {
	return func(ctx context.Context) (*harness.Outcome, error) {
		cable, err := harness.NewCable()
		if err != nil {
			return nil, err
		}
		defer cable.Close()
		return turn(ctx, cable)
	}
}

func (s *kernelRelay) start(ctx context.Context, cable *testbed.Cable, system testbed.System, mode string) (*harness.Cluster, error) {
	return s.env.Start(ctx, system, func(cfg *testbed.Config) {
		cfg.Hosts = []testbed.Host{cable.Host}
		cfg.Flags = []string{"--limit-exempt", phones.RoutedPrefix.String(), "--kernel-relay", mode}
	})
}

func (s *kernelRelay) relayInRTPEngine(ctx context.Context, cable *testbed.Cable) (*harness.Outcome, error) {
	server, err := harness.StartKamailioOn(ctx, cable.Host, "")
	if err != nil {
		return nil, err
	}
	defer server.Close()
	return s.relayIn(ctx, cable, server)
}

func (s *kernelRelay) relayInHoldfast(mode string) cabledTurn {
	return func(ctx context.Context, cable *testbed.Cable) (*harness.Outcome, error) {
		server, err := s.start(ctx, cable, harness.SystemOfUsers(2*s.calls), mode)
		if err != nil {
			return nil, err
		}
		defer server.Close()
		return s.relayIn(ctx, cable, server)
	}
}

func (s *kernelRelay) relayIn(ctx context.Context, cable *testbed.Cable, server harness.Target) (*harness.Outcome, error) {
	t, err := harness.OpenTrial(ctx, server, 2*s.calls, nil)
	if err != nil {
		return nil, err
	}
	defer t.Bank.Close()
	if err := t.Hold(ctx, 0, s.calls); err != nil {
		return nil, err
	}
	return t.TalkOverCable(ctx, cable, multiples(2*s.calls, 1), 1, s.duration)
}

func (s *kernelRelay) fanOutInHoldfast(mode string) cabledTurn {
	return func(ctx context.Context, cable *testbed.Cable) (*harness.Outcome, error) {
		server, err := s.start(ctx, cable, harness.SystemOfGroups(s.groups, s.members), mode)
		if err != nil {
			return nil, err
		}
		defer server.Close()
		t, err := harness.OpenTrial(ctx, server, s.groups*s.members, nil)
		if err != nil {
			return nil, err
		}
		defer t.Bank.Close()
		talkers, err := s.joinGroups(ctx, t)
		if err != nil {
			return nil, err
		}
		return t.TalkOverCable(ctx, cable, talkers, s.members-1, s.duration)
	}
}

func (s *kernelRelay) fanOutBare(ctx context.Context, cable *testbed.Cable) (*harness.Outcome, error) {
	bank, err := phones.Open(ctx, phones.Config{Phones: s.groups * s.members, Routed: true})
	if err != nil {
		return nil, err
	}
	defer bank.Close()
	return harness.BareFanOutOverCable(ctx, cable, s.listenersOf(bank), s.duration)
}

package scenario

import (
	"context"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

// refer measures private calls between pre-established sessions.
type refer struct {
	rate, pairs int
	duration    time.Duration

	connected report.Histogram
	failed    harness.Failures
}

const setUpTarget = 30 * time.Millisecond

// sessionPair is a caller's and a callee's session. They serve one call at a time.
type sessionPair struct {
	sync.Mutex
	caller, callee *radio.Call
}

func (s *refer) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refer",
		Short: "Private calls on pre-established sessions, at a fixed rate",
		Long: "Start private calls on pre-established sessions at a fixed rate.\n\n" +
			"A call is REFER, Connect and Acknowledge at the callee, Connect at the caller, and then a\n" +
			"REFER that leaves. Its latency runs from when it was due until the caller's Connect.",
	}
	CountFlag(cmd.Flags(), &s.rate, "rate", 100, 1, "calls a second")
	CountFlag(cmd.Flags(), &s.pairs, "pairs", 100, 1, "pairs of caller and callee, which take turns")
	durationFlag(cmd.Flags(), &s.duration)
	return cmd
}

func (s *refer) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfUsers(2*s.pairs))
	if err != nil {
		return err
	}
	defer cluster.Close()
	pairs := make([]sessionPair, s.pairs)
	if err := harness.ForUsers(ctx, 0, 2*s.pairs, func(ctx context.Context, user int) error {
		device, err := cluster.Register(ctx, user, func(cfg *radio.Config) { cfg.ReuseNonce = true })
		if pair := &pairs[user/2]; err == nil && user%2 == 0 {
			pair.caller, err = device.Preestablish(ctx)
		} else if err == nil {
			pair.callee, err = device.Preestablish(ctx)
		}
		return err
	}); err != nil {
		return err
	}
	return cluster.Offer(ctx, r, "call", harness.AtRate(float64(s.rate), s.duration), &s.failed,
		func(call int, due time.Time) error {
			pair := &pairs[call%s.pairs]
			return harness.Step(ctx, pair.caller.Radio().User(), func(ctx context.Context) error { return s.call(ctx, pair, due) })
		},
		func() {
			r.Spread("refer_to_connect", "REFER to Connect", &s.connected).PartOf(report.EndToEndAccess).WantP99(setUpTarget)
		})
}

func (s *refer) call(ctx context.Context, pair *sessionPair, due time.Time) error {
	pair.Lock()
	defer pair.Unlock()
	connect, err := pair.caller.Refer(ctx, model.Private, pair.callee.Radio().User(), radio.AutomaticCommencement())
	if err != nil {
		return err
	}
	s.connected.Record(connect.At.Sub(due))
	if err := pair.caller.Leave(ctx); err != nil {
		return err
	}
	_, err = pair.callee.Await(ctx, func(state radio.State) bool { return state.Session == "" })
	pair.caller.FloorMessages.Drain()
	pair.callee.FloorMessages.Drain()
	return err
}

package scenario

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// rollingRestart restarts each node in turn, as an upgrade does, and then tries an emergency from every radio.
type rollingRestart struct{ groups, members, rounds int }

func (s *rollingRestart) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "restart",
		Short:       "A rolling restart under calls, with and without floating addresses",
		Annotations: alwaysOnNetwork,
		Long: "Send each node in turn SIGTERM, start it, and wait for /readyz, while groups talk and 12 more radios are idle.\n" +
			"The radios are on UDP and TLS, behind NAT and not. Straight afterwards each radio raises an emergency, which all\n" +
			"others of its group must get. It fails if one does not.",
	}
	CountFlag(cmd.Flags(), &s.groups, "groups", 6, 1, "calls")
	CountFlag(cmd.Flags(), &s.members, "members", 4, 3, "members of each")
	CountFlag(cmd.Flags(), &s.rounds, "rounds", 3, 1, "restarts of the whole cluster, for each kind of address")
	return cmd
}

func (s *rollingRestart) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if env.Nodes < 3 {
		return errTooFewNodes
	}
	if env.FloatingSIP {
		return errors.New("restart runs both with and without floating addresses, so it does not take --floating-sip")
	}
	for _, addresses := range []string{"fixed", "floating"} {
		run := &restartRun{rollingRestart: s}
		if err := run.run(ctx, env, addresses == "floating"); err != nil {
			return errors.Join(errors.New("with "+addresses+" addresses:"), err)
		}
		label := addresses + " addresses: "
		r.Value(addresses+"_lost", label+"legs of calls lost", float64(run.lost), "").WantAtMost(0)
		r.Value(addresses+"_refused", label+"emergencies asked for again", float64(run.refused), "").WantAtMost(0)
		r.Spread(addresses+"_gap", label+"longest voice gap", &run.gaps)
		if run.lost == 0 {
			r.Spread(addresses+"_upgrade", label+"emergency to the last radio in a call", &run.upgrades)
			r.Spread(addresses+"_alarm", label+"emergency to the last idle radio", &run.alarms)
		}
	}
	return nil
}

// restartRun is the rounds with one kind of address. It ends early if a call is lost.
type restartRun struct {
	*rollingRestart
	cluster   *harness.Cluster
	workloads workloads
	crew      *crew

	lost, refused          int
	gaps, upgrades, alarms report.Histogram
}

func (s *restartRun) run(ctx context.Context, env *harness.Environment, floating bool) (err error) {
	system := systemOfWorkloads(s.groups, s.members)
	provisionCrew(&system, 1)
	s.cluster, err = env.Start(ctx, system, func(cfg *testbed.Config) { cfg.FloatingSIP, cfg.FloatingMedia = floating, floating })
	if err != nil {
		return err
	}
	defer s.cluster.Close()
	s.workloads = newWorkloads(s.cluster, s.groups, s.members)
	defer s.workloads.stopTalking()
	s.crew, err = newCrew(ctx, s.cluster, s.groups*s.members, 1)
	if err == nil {
		err = s.workloads.each(ctx, "joining", (*groupWorkload).joinAll)
	}
	for round := 0; round < s.rounds && err == nil && s.lost == 0; round++ {
		err = s.round(ctx, round)
	}
	return withLogs(s.cluster, err)
}

func (s *restartRun) round(ctx context.Context, round int) error {
	for _, node := range s.cluster.Nodes {
		if err := harness.Step(ctx, "restarting "+node.Name, func(ctx context.Context) error { return restartNode(ctx, node) }); err != nil {
			return err
		}
	}
	err := s.workloads.each(ctx, "hearing the talker", (*groupWorkload).awaitVoice)
	s.gaps.Record(s.workloads.takeGap())
	for _, w := range s.workloads {
		for _, call := range w.calls {
			if call.State().Phase != radio.Established {
				s.lost++
			}
		}
	}
	if s.lost > 0 {
		return nil // That is why somebody heard nothing.
	}
	if err != nil {
		return err
	}
	upgraded := make(chan error, 1)
	upgrade := func(w *groupWorkload, ctx context.Context) error { return s.upgradeFromEach(ctx, w) }
	go func() { upgraded <- s.workloads.each(ctx, "raising emergencies", upgrade) }()
	err = errors.Join(s.callFromEach(ctx, round), <-upgraded)
	s.workloads.takeGap() // The talkers have been pre-empted meanwhile.
	return err
}

func restartNode(ctx context.Context, node *testbed.Node) error {
	if err := errors.Join(node.Terminate(ctx), node.Restart()); err != nil {
		return err
	}
	return testbed.Poll(ctx, func() error { return node.Ready(ctx) })
}

// upgradeFromEach has each member of a call raise an emergency, and cancel it. The talker is last, and so has the floor afterwards.
func (s *restartRun) upgradeFromEach(ctx context.Context, w *groupWorkload) error {
	for i := len(w.calls) - 1; i >= 0; i-- {
		began := time.Now()
		if err := w.setEmergency(ctx, i, true); err != nil {
			return err
		}
		s.upgrades.Record(time.Since(began))
		if err := w.setEmergency(ctx, i, false); err != nil {
			return err
		}
	}
	if _, err := w.calls[0].RequestFloor(ctx); err != nil {
		return err
	}
	return w.awaitVoice(ctx)
}

// callFromEach has each idle radio call the others. Each round begins with another, since the first finds them least prepared.
func (s *restartRun) callFromEach(ctx context.Context, round int) error {
	for i := range crewSize {
		a := s.crew.raise(ctx, s.crew.radios[(round+i)%crewSize], s.crew.groups[0])
		if err := harness.Step(ctx, "calling the idle radios", a.await); err != nil {
			return err
		}
		s.alarms.Record(a.lastTold().Sub(a.raised))
		if a.refusal != nil {
			s.refused++
		}
		if err := harness.Step(ctx, "ending the idle radios' call", a.end); err != nil {
			return err
		}
	}
	return nil
}

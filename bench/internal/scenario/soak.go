package scenario

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/testbed"
)

// soak keeps a load up for long, and looks for what grows or wavers.
type soak struct {
	rate, talking int
	duration      time.Duration
	profile       string
}

func (s *soak) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "soak",
		Short: "Calls and voice for a long time: elections, memory and disk",
		Long: "Make private calls at a fixed rate while others talk, and count the elections. Memory is compared\n" +
			"between the second and the last quarter of the run. The calls are those of compare.",
		Annotations: onlyLocal,
	}
	CountFlag(cmd.Flags(), &s.rate, "rate", 500, 1, "calls a second")
	CountFlag(cmd.Flags(), &s.talking, "talking", 50, 1, "calls that talk throughout")
	s.duration = 10 * time.Minute
	cmd.Flags().Var(atLeast[time.Duration]{&s.duration, time.Second, time.ParseDuration}, "duration", "the `time` to run for")
	cmd.Flags().StringVar(&s.profile, "profile", "", "write a CPU profile of the first node to this `file`")
	return cmd
}

func (s *soak) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	users := 2 * (s.rate + s.talking)
	node, err := harness.NewProfiler()
	if err != nil {
		return err
	}
	cluster, err := env.Start(ctx, harness.SystemOfUsers(users), node.Enable)
	if err != nil {
		return err
	}
	defer cluster.Close()
	t, err := harness.OpenTrial(ctx, cluster, users, nil)
	if err != nil {
		return err
	}
	defer t.Bank.Close()
	if err := errors.Join(harness.Step(ctx, "spreading the leaders", cluster.Settle), t.Hold(ctx, 2*s.rate, s.talking)); err != nil {
		return err
	}
	before, err := cluster.Total(ctx, harness.TermsMetric)
	if err != nil {
		return err
	}
	var calls, voice *harness.Outcome
	spent, err := cluster.Meter(func() error {
		var all errgroup.Group
		all.Go(func() (err error) {
			voice, err = t.Talk(ctx, multiples(users, 1)[2*s.rate:], 1, s.duration)
			return err
		})
		all.Go(func() (err error) { calls, err = t.Call(ctx, s.rate, s.rate, s.duration); return err })
		if s.profile != "" {
			all.Go(func() error { return node.SaveCPU(ctx, s.profile, s.duration) })
		}
		return all.Wait()
	})
	after, unread := cluster.Total(ctx, harness.TermsMetric)
	err = errors.Join(err, unread)
	if err != nil {
		return err
	}
	r.Count("completed", "calls completed", calls.Done)
	r.Count("failed", "calls refused or failed", calls.Missed)
	r.Count("lost", "voice packets lost", voice.Missed)
	r.Value("elections", "elections", after-before, "").WantAtMost(0)
	if resident := spent.Resident; len(resident) >= 4 {
		quarter := len(resident) / 4
		r.Value("memory_early", "most memory of a node, second quarter", slices.Max(resident[quarter:2*quarter]), "MB")
		r.Value("memory_late", "most memory of a node, last quarter", slices.Max(resident[3*quarter:]), "MB")
	}
	logs, audit := diskUsage(cluster.Nodes[0])
	r.Value("disk", "a node's log and snapshots at the end", logs, "MB")
	r.Value("audit", "its audit trail", audit, "MB")
	r.Spread("invite_to_200", "INVITE to 200", calls.Answered).PartOf(report.EndToEndAccess)
	spent.AddTo(r)
	return nil
}

// diskUsage returns the megabytes of a node's Raft log and snapshots, and of its audit trail.
func diskUsage(n *testbed.Node) (logs, audit float64) {
	_ = filepath.WalkDir(n.Dir(), func(path string, entry fs.DirEntry, err error) error { // Files come and go meanwhile.
		if err != nil {
			return fs.SkipDir
		}
		if info, _ := entry.Info(); info != nil && filepath.Base(filepath.Dir(path)) == "audit" {
			audit += float64(info.Size()) / 1e6
		} else if info != nil {
			logs += float64(info.Size()) / 1e6
		}
		return nil
	})
	return logs, audit
}

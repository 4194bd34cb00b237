package main

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/internal/testbed"
)

const takeovers = "holdfast_cluster_terms_total"

// soak keeps a load up for long, and looks for what grows or wavers.
type soak struct {
	rate, talking int
	duration      time.Duration
	profile       string
}

func (s *soak) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "soak",
		Short: "Calls and voice for a long time: elections, memory and disk",
		Long: "Make private calls at a fixed rate while others talk, and count the elections. Memory is compared\n" +
			"between the second and the last quarter of the run. The calls are those of compare.",
		Annotations: onlyLocal,
	}
	countFlag(cmd.Flags(), &s.rate, "rate", 500, 1, "calls a second")
	countFlag(cmd.Flags(), &s.talking, "talking", 50, 1, "calls that talk throughout")
	s.duration = 10 * time.Minute
	cmd.Flags().Var(atLeast[time.Duration]{&s.duration, time.Second, time.ParseDuration}, "duration", "the `time` to run for")
	cmd.Flags().StringVar(&s.profile, "profile", "", "write a CPU profile of the first node to this `file`")
	return cmd
}

func (s *soak) run(ctx context.Context, l *lab, r *report) error {
	users := 2 * (s.rate + s.talking)
	node, err := newProfiler()
	if err != nil {
		return err
	}
	rig, err := l.start(ctx, systemOfUsers(users), node.enable)
	if err != nil {
		return err
	}
	defer rig.close()
	t, err := openTrial(ctx, rig, users)
	if err != nil {
		return err
	}
	defer t.bank.Close()
	if err := errors.Join(patiently(ctx, "spreading the leaders", rig.Settle), t.hold(ctx, 2*s.rate, s.talking)); err != nil {
		return err
	}
	before, err := rig.total(ctx, takeovers)
	if err != nil {
		return err
	}
	var calls, voice *outcome
	spent, err := rig.meter(func() error {
		var all errgroup.Group
		all.Go(func() (err error) {
			voice, err = t.talk(ctx, multiples(users, 1)[2*s.rate:], 1, s.duration)
			return err
		})
		all.Go(func() (err error) { calls, err = t.call(ctx, s.rate, s.rate, s.duration); return err })
		if s.profile != "" {
			all.Go(func() error { return node.saveCPU(ctx, s.profile, s.duration) })
		}
		return all.Wait()
	})
	after, unread := rig.total(ctx, takeovers)
	if err = errors.Join(err, unread); err != nil {
		return err
	}
	r.count("completed", "calls completed", calls.done)
	r.count("failed", "calls refused or failed", calls.missed)
	r.count("lost", "voice packets lost", voice.missed)
	r.value("elections", "elections", after-before, "").wantAtMost(0)
	if resident := spent.resident; len(resident) >= 4 {
		quarter := len(resident) / 4
		r.value("memory_early", "most memory of a node, second quarter", slices.Max(resident[quarter:2*quarter]), "MB")
		r.value("memory_late", "most memory of a node, last quarter", slices.Max(resident[3*quarter:]), "MB")
	}
	logs, trail := diskOf(rig.Nodes[0])
	r.value("disk", "a node's log and snapshots at the end", logs, "MB")
	r.value("audit", "its audit trail", trail, "MB")
	r.spread("invite_to_200", "INVITE to 200", calls.answered).partOf(endToEndAccess)
	spent.account(r)
	return nil
}

// diskOf returns megabytes.
func diskOf(n *testbed.Node) (logs, trail float64) {
	_ = filepath.WalkDir(n.Dir(), func(path string, entry fs.DirEntry, err error) error { // Files come and go meanwhile.
		if err != nil {
			return fs.SkipDir
		}
		if info, _ := entry.Info(); info != nil && filepath.Base(filepath.Dir(path)) == "audit" {
			trail += float64(info.Size()) / 1e6
		} else if info != nil {
			logs += float64(info.Size()) / 1e6
		}
		return nil
	})
	return logs, trail
}

package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/phones"
	"holdfast/internal/operator/api"
	"holdfast/internal/recording"
	"holdfast/internal/testbed"
)

// recordingTarget is in percent of a core, for 1,000 talkers.
const recordingTarget = 25

// recordingCost compares a cluster that records with one that does not.
type recordingCost struct {
	loads
	rounds int
}

func (s *recordingCost) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "recording",
		Short:       "What it costs to record many talkers at once",
		Annotations: onlyLocal,
		Long: "Have one talker speak to one listener in each of many groups, in turns with and without recording.\n\n" +
			"The cost is the difference in the CPU of all nodes, so it includes the second copy. Each turn has a fresh cluster.",
	}
	CountFlag(cmd.Flags(), &s.groups, "talkers", 1000, 1, "talkers")
	CountFlag(cmd.Flags(), &s.rounds, "rounds", 3, 1, "turns of each side")
	durationFlag(cmd.Flags(), &s.duration)
	return cmd
}

// recordingTurn is what one turn has measured.
type recordingTurn struct {
	harness.Usage
	unheard, unrecorded int
	playable            time.Duration
}

func (s *recordingCost) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	s.members = 2
	var without, added, growth, playable []float64
	var unheard, unrecorded int
	for range s.rounds {
		off, err := s.turn(ctx, env, "off")
		if err != nil {
			return err
		}
		on, err := s.turn(ctx, env, "all")
		if err != nil {
			return err
		}
		// The meter also covers the wait for the last packets, so the CPU is spread over the talking alone.
		percent := func(t recordingTurn) float64 { return 100 * t.Server().Seconds() / s.duration.Seconds() }
		without, added = append(without, percent(off)), append(added, percent(on)-percent(off))
		unheard, unrecorded = unheard+on.unheard, unrecorded+on.unrecorded
		playable = append(playable, report.Milliseconds(on.playable))
		if half := len(on.Resident) / 2; half > 0 {
			growth = append(growth, slices.Max(on.Resident[half:])-slices.Max(on.Resident[:half]))
		}
	}
	r.Median("cpu_without", "server CPU without recording", without, report.PercentOfCore)
	r.Median("cpu_added", "server CPU that recording adds", added, report.PercentOfCore).WantAtMost(recordingTarget * float64(s.groups) / 1000)
	r.Value("unheard", "packets that a listener missed", float64(unheard), "").WantAtMost(0)
	r.Value("unrecorded", "packets that are not on two nodes", float64(unrecorded), "").WantAtMost(0)
	r.Median("playable", "from the last packet until its recording has been fetched, at most", playable, "ms").WantAtMost(1000)
	if len(growth) > 0 {
		r.Median("memory_growth", "growth of the largest node's peak memory, from the first half to the second", growth, "MB")
	}
	return nil
}

func (s *recordingCost) turn(ctx context.Context, env *harness.Environment, record string) (t recordingTurn, _ error) {
	system := harness.SystemOfGroups(s.groups, s.members)
	system.Settings = map[string]any{"record": record}
	cluster, err := env.Start(ctx, system)
	if err != nil {
		return t, err
	}
	defer cluster.Close()
	trial, err := harness.OpenTrial(ctx, cluster, s.groups*s.members, nil)
	if err != nil {
		return t, err
	}
	defer trial.Bank.Close()
	talkers, err := s.joinGroups(ctx, trial)
	if err != nil {
		return t, err
	}
	var outcome *harness.Outcome
	var lastPacket time.Time
	t.Usage, err = cluster.Meter(func() (err error) {
		lastPacket = time.Now().Add(s.duration)
		outcome, err = trial.Talk(ctx, talkers, 1, s.duration)
		return err
	})
	if err != nil || record == "off" {
		return t, err
	}
	t.unheard = outcome.Missed
	var last string
	t.unrecorded, last, err = awaitRecorded(ctx, cluster, int(s.duration/phones.FrameTime)*len(talkers))
	if err != nil {
		return t, err
	}
	_, err = cluster.Nodes[0].Get(ctx, "/v1/recordings/"+last+"/audio", cluster.Token)
	t.playable = time.Since(lastPacket)
	return t, err
}

// awaitRecorded returns how many of the packets that were sent are missing from the recordings, or have only one copy.
// last is the ID of the latest recording.
func awaitRecorded(ctx context.Context, cluster *harness.Cluster, sent int) (missing int, last string, err error) {
	waiting, cancel := context.WithTimeout(ctx, lostAfter)
	defer cancel()
	_ = testbed.Poll(waiting, func() error { // What is still missing then is the result.
		var list api.RecordingList
		err = getJSON(ctx, cluster, 0, fmt.Sprint("/v1/recordings?limit=", recording.MaxPage), &list)
		missing = sent
		for _, each := range list.Recordings {
			last = each.ID
			if each.Copies >= min(2, len(cluster.Nodes)) {
				missing -= each.Packets
			}
		}
		if missing > 0 {
			return errors.New("some are missing")
		}
		return nil
	})
	return missing, last, err
}

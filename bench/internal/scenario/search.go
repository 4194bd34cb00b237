package scenario

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/recording"
	"holdfast/internal/testbed"
)

const (
	searchTarget = 100 * time.Millisecond
	// The archive is of a system that is never quiet, so it has as many segments as its time allows.
	burstsInSegment             = 100
	segmentTime                 = 10 * time.Minute
	archiveUsers, archiveGroups = 5000, 200
	burstsForEachEmergency      = 1000
	maxBursts                   = 1_250_000 // More would reach back past the default retention.
)

// search measures /v1/recordings on a large archive.
type search struct{ bursts, searches int }

func (s *search) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "search",
		Short:       "Searches among a million recorded talk bursts",
		Annotations: onlyLocal,
		Long: "Give the nodes an archive of talk bursts, each on two of them, and search it through the API.\n\n" +
			"The bursts are of 5,000 users in 200 groups, with a hundred in each ten minutes, and have no voice in them.\n" +
			"A search's time runs until its whole answer, of up to 1,000 recordings, has been read. The files are in the page cache.",
	}
	CountFlag(cmd.Flags(), &s.bursts, "bursts", 1_000_000, burstsInSegment, "talk bursts")
	CountFlag(cmd.Flags(), &s.searches, "searches", 100, 1, "searches of each kind")
	return cmd
}

func (s *search) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if s.bursts > maxBursts {
		return fmt.Errorf("--bursts: the most is %d", maxBursts)
	}
	cluster, err := env.Start(ctx, harness.SystemOfUsers(1))
	if err != nil {
		return err
	}
	defer cluster.Close()
	segments := s.bursts / burstsInSegment
	oldest := time.Now().Add(-time.Duration(segments+1) * segmentTime)
	if err := fillArchive(ctx, cluster, oldest, segments); err != nil {
		return err
	}
	anHour := func() url.Values {
		from := oldest.Add(rand.N(time.Duration(segments) * segmentTime))
		return url.Values{"from": {from.Format(time.RFC3339)}, "to": {from.Add(time.Hour).Format(time.RFC3339)}}
	}
	for _, kind := range []struct {
		key, label string
		query      func() url.Values
	}{
		{"latest", "the latest", func() url.Values { return nil }},
		{"group", "one group", func() url.Values { return url.Values{"group": {harness.GroupID(rand.N(archiveGroups))}} }},
		{"user", "one user", func() url.Values { return url.Values{"user": {harness.UserID(rand.N(archiveUsers))}} }},
		{"hour", "one hour", anHour},
		{"emergency", "the emergencies", func() url.Values { return url.Values{"emergency": {"true"}} }},
	} {
		var took report.Histogram
		found := 0
		for turn := range s.searches {
			began := time.Now()
			answer, err := cluster.Edge(turn).Get(ctx, "/v1/recordings?"+kind.query().Encode(), cluster.Token)
			if err != nil {
				return err
			}
			took.Record(time.Since(began))
			var list api.RecordingList
			if err := json.Unmarshal(answer, &list); err != nil || len(list.MissingNodes) > 0 {
				return errors.Join(err, fmt.Errorf("the search for %s was not answered by all nodes", kind.label))
			}
			found += len(list.Recordings)
		}
		r.Count(kind.key+"_found", "recordings found for "+kind.label, found/s.searches)
		r.Spread(kind.key, "a search for "+kind.label, &took).WantP99(searchTarget)
	}
	resident, err := cluster.LargestResident()
	r.Value("memory", "resident memory of the largest node", resident, "MB")
	return err
}

// fillArchive returns when every node has indexed its share.
func fillArchive(ctx context.Context, cluster *harness.Cluster, oldest time.Time, segments int) error {
	for _, n := range cluster.Nodes {
		n.Kill()
	}
	for i := range segments {
		began := oldest.Add(time.Duration(i) * segmentTime)
		blocks := segmentOfBursts(began, i*burstsInSegment)
		for _, n := range []*testbed.Node{cluster.Edge(i), cluster.Edge(i + 1)} {
			if err := recording.WriteSegment(filepath.Join(n.Dir(), "recordings"), began, blocks); err != nil {
				return err
			}
		}
	}
	for _, n := range cluster.Nodes {
		if err := n.Restart(); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	return errors.Join(cluster.AwaitReady(ctx), testbed.Poll(ctx, func() error {
		var list api.RecordingList
		err := getJSON(ctx, cluster, 0, "/v1/recordings?limit=1", &list)
		if len(list.MissingNodes) > 0 {
			return fmt.Errorf("%v are still loading their indexes", list.MissingNodes)
		}
		return err
	}))
}

func segmentOfBursts(began time.Time, first int) (blocks []*model.RecordingBlock) {
	for i := range burstsInSegment {
		start, user := began.Add(time.Duration(i)*segmentTime/burstsInSegment).UnixMilli(), rand.N(archiveUsers)
		blocks = append(blocks, &model.RecordingBlock{
			Track: rand.Uint64(), Last: true, Origin: start, Start: start, End: start + 5000, Written: start + 5000,
			Emergency: (first+i)%burstsForEachEmergency == 0,
			Burst: &model.Burst{
				Id: &model.RecordingID{Since: start, Key: rand.Uint32()}, Session: rand.Uint64(), Codec: "AMR-WB",
				Talker: harness.UserID(user), Group: harness.GroupID(user % archiveGroups), Position: &model.Position{Latitude: 50, Longitude: 8},
			},
		})
	}
	return blocks
}

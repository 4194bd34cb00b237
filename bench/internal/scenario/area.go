package scenario

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/url"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

const (
	areaTarget      = 300 * time.Millisecond
	areaRatioTarget = 1.2
	areaRadius      = 5000 // Metres.
	// regionRadius is that of the circle in which everybody stands, in metres.
	regionRadius    = 150_000
	metresPerDegree = 111_320
)

var (
	regionCentre   = &model.Position{Latitude: 50, Longitude: 8}
	withinAreaCall = radio.Criteria(fmt.Sprint("within:", areaRadius))
)

// areaEmergency measures an ad hoc emergency call by distance, among few located users and among many.
type areaEmergency struct {
	users, few, members, rounds int
	entry                       areaEntry
}

// region is a cluster whose users have all reported a position. The first radio calls, and the other radios stand around it.
type region struct {
	*harness.Cluster
	radios  []*radio.Radio
	stamps  []harness.Timestamper
	invited report.Histogram
}

func (s *areaEmergency) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "area",
		Short: "Area emergencies among many located users, and users who enter an area",
		Long: "Run two clusters, one with few users and one with many, all within 150 km. In turns, a user of each makes an\n" +
			"emergency call to all within 5 km, who answer. Times run from its INVITE to the kernel's timestamp on the last member's.\n\n" +
			"Then the larger cluster has many such calls up, under a load of location reports. One user enters their areas\n" +
			"in turn, and is timed from its report to its INVITE.",
		Annotations: onlyLocal,
	}
	flags := cmd.Flags()
	CountFlag(flags, &s.users, "users", 100_000, 2, "located users of the larger cluster")
	CountFlag(flags, &s.few, "few", 10_000, 2, "and of the smaller")
	CountFlag(flags, &s.members, "members", 500, 1, "users within 5 km of the caller")
	CountFlag(flags, &s.rounds, "rounds", 20, 1, "emergencies in each cluster")
	CountFlag(flags, &s.entry.calls, "calls", 100, 1, "calls that are up while a user enters them; the members are divided among them")
	CountFlag(flags, &s.entry.rate, "rate", 5000, 1, "location reports a second meanwhile")
	CountFlag(flags, &s.entry.reporters, "reporters", 2000, 1, "users who send those")
	durationFlag(flags, &s.entry.duration)
	return cmd
}

func (s *areaEmergency) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if s.few <= s.members || s.users <= s.members+s.entry.reporters || s.entry.calls > s.members {
		return errors.New("--few must be above --members, --users above --members and --reporters together, and --members at least --calls")
	}
	few, err := s.startRegion(ctx, env, s.few)
	if err != nil {
		return err
	}
	defer few.Close()
	many, err := s.startRegion(ctx, env, s.users)
	if err != nil {
		return err
	}
	defer many.Close()
	for round := range s.rounds {
		for _, region := range []*region{few, many} {
			if err := harness.Step(ctx, fmt.Sprint("emergency ", round+1), region.raiseAndEnd); err != nil {
				return err
			}
		}
	}
	r.Spread("few", fmt.Sprint("INVITE to the last member's, among ", s.few), &few.invited)
	r.Spread("many", fmt.Sprint("the same among ", s.users), &many.invited).WantMax(areaTarget)
	ratio := float64(many.invited.Percentile(50)) / float64(few.invited.Percentile(50))
	r.Value("ratio", "ratio of the medians", ratio, "x").WantAtMost(areaRatioTarget)
	return s.entry.run(ctx, many, r)
}

func (s *areaEmergency) startRegion(ctx context.Context, env *harness.Environment, users int) (_ *region, err error) {
	system := harness.SystemOfUsers(users)
	system.Settings = map[string]any{"location_freshness": "1h", "adhoc": map[string]any{"hang_time": "1h", "max_participants": s.members + 2}}
	g := &region{radios: make([]*radio.Radio, s.members+1), stamps: make([]harness.Timestamper, s.members+1)}
	g.Cluster, err = env.Start(ctx, system)
	if err != nil {
		return nil, err
	}
	if err := g.populate(ctx, users); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

func (g *region) populate(ctx context.Context, users int) error {
	others, err := newCrowd(ctx, g.Nodes, len(g.radios), users)
	if err != nil {
		return err
	}
	defer others.close()
	err = harness.ForUsersAtOnce(ctx, others.first, others.end, registeringAtOnce, func(ctx context.Context, user int) error {
		bank, phone := others.phoneOf(user)
		return bank.ReportLocation(ctx, phone, awayFromCalls(regionCentre))
	})
	if err != nil {
		return err
	}
	return harness.ForUsers(ctx, 0, len(g.radios), func(ctx context.Context, user int) (err error) {
		g.radios[user], err = g.Register(ctx, user, func(cfg *radio.Config) {
			cfg.Tap, cfg.Answering, cfg.ReuseNonce = g.stamps[user].Tap, radio.AutoAnswer, true
		})
		if err != nil {
			return err
		}
		return g.radios[user].ReportLocation(ctx, somewhereWithin(0.98*areaRadius, regionCentre))
	})
}

func offset(from *model.Position, north, east float64) *model.Position {
	return &model.Position{
		Latitude:  from.Latitude + north/metresPerDegree,
		Longitude: from.Longitude + east/metresPerDegree/math.Cos(from.Latitude*math.Pi/180),
	}
}

func somewhereWithin(metres float64, centre *model.Position) *model.Position {
	distance, bearing := metres*math.Sqrt(rand.Float64()), 2*math.Pi*rand.Float64()
	return offset(centre, distance*math.Cos(bearing), distance*math.Sin(bearing))
}

// awayFromCalls returns a place in the region that is outside the area around each centre.
func awayFromCalls(centres ...*model.Position) *model.Position {
	for {
		at := somewhereWithin(regionRadius, regionCentre)
		if !slices.ContainsFunc(centres, func(centre *model.Position) bool { return area.Distance(centre, at) < 1.02*areaRadius }) {
			return at
		}
	}
}

// raiseAndEnd finds the cluster at rest, and leaves it with no call and no emergency.
func (g *region) raiseAndEnd(ctx context.Context) error {
	if _, err := g.SettledTotal(ctx, commitBytesMetric); err != nil {
		return err
	}
	sent := g.stamps[0].Next(harness.SIPMessage(harness.Sent, "INVITE ", ""))
	var received []harness.Timestamp
	for user := 1; user < len(g.radios); user++ {
		received = append(received, g.stamps[user].Next(harness.SIPMessage(harness.Received, "INVITE ", "adhoc-emergency-ind>true")))
	}
	call, err := g.radios[0].CallAdHoc(ctx, withinAreaCall, radio.At(regionCentre), radio.Emergency())
	if err != nil {
		return err
	}
	if err := harness.RecordSpan(ctx, &g.invited, sent, received...); err != nil {
		return err
	}
	if err := g.Nodes[0].Delete(ctx, "/v1/groups/"+url.PathEscape(call.GroupID())+"/emergency"); err != nil {
		return err
	}
	return g.hangUpAll(ctx, call)
}

func (g *region) hangUpAll(ctx context.Context, first *radio.Call) error {
	return harness.ForUsers(ctx, 0, len(g.radios), func(ctx context.Context, user int) (err error) {
		call := first
		if user > 0 {
			call, err = g.radios[user].Calls.Next(ctx)
		}
		if err == nil {
			_, err = call.Await(ctx, func(s radio.State) bool { return s.Level == model.Normal })
		}
		if err != nil {
			return err
		}
		g.radios[user].Messages.Drain()
		return call.Hangup(ctx)
	})
}

package scenario

import (
	"context"
	"encoding/json"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/directory/area"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

// codingError is how many metres a position can lose to its 24 bits (TS 23.032 6.1).
const codingError = 3

// probe is an alias without users. Asked whom it would reach, a node tells where the caller is.
var probe = testbed.ID("probe")

// location measures radios that report where they are.
type location struct {
	rate, users int
	challenged  bool
	duration    time.Duration

	answered report.Histogram
	failed   harness.Failures
}

func (s *location) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "location",
		Short: "Location reports at a fixed rate",
		Long: "Send location reports at a fixed rate, however the earlier ones fare.\n\n" +
			"A report is a MESSAGE with digest credentials, whose 200 follows the commit. Every report has\n" +
			"a new position. Afterwards each node is asked where each user is, and must know its last one.",
	}
	CountFlag(cmd.Flags(), &s.rate, "rate", 5000, 1, "reports a second")
	CountFlag(cmd.Flags(), &s.users, "users", 2000, 1, "registered users, which take turns")
	cmd.Flags().BoolVar(&s.challenged, "challenged", false, "let each report draw a 407, instead of reusing the last nonce")
	durationFlag(cmd.Flags(), &s.duration)
	return cmd
}

func (s *location) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	system := harness.SystemOfUsers(s.users)
	system.Aliases = []testbed.Alias{{ID: probe}}
	cluster, err := env.Start(ctx, system)
	if err != nil {
		return err
	}
	defer cluster.Close()
	radios := make([]*radio.Radio, s.users)
	if err := harness.ForUsers(ctx, 0, s.users, func(ctx context.Context, user int) (err error) {
		radios[user], err = cluster.Register(ctx, user, func(cfg *radio.Config) {
			cfg.ReuseNonce = !s.challenged
			cfg.Nodes = cfg.Nodes[:1] // Radios that turned from a slow node would unbalance the load.
		})
		return err
	}); err != nil {
		return err
	}

	load := harness.AtRate(float64(s.rate), s.duration)
	if err := cluster.Offer(ctx, r, "report", load, &s.failed, func(event int, due time.Time) error {
		return s.report(ctx, radios[event%s.users], positionOf(event), due)
	}, func() { r.Spread("message_to_200", "MESSAGE to 200", &s.answered) }); err != nil {
		return err
	}
	misplaced, err := s.misplaced(ctx, cluster, load.Events)
	r.Value("misplaced", "last positions that a node lacks", float64(misplaced), "").WantAtMost(0)
	return err
}

func (s *location) report(ctx context.Context, device *radio.Radio, at *model.Position, due time.Time) error {
	return harness.Step(ctx, device.User(), func(ctx context.Context) error {
		err := device.ReportLocation(ctx, at)
		if err == nil {
			s.answered.Record(time.Since(due))
		}
		return err
	})
}

// positionOf spreads reports over all four hemispheres. The moduli are prime, so places repeat only after millions.
func positionOf(event int) *model.Position {
	return &model.Position{Latitude: float64(event%1601)/10 - 80, Longitude: float64(event%3581)/10 - 179}
}

// misplaced asks every node about the last report of every user, and counts the wrong answers.
func (s *location) misplaced(ctx context.Context, cluster *harness.Cluster, events int) (int64, error) {
	var wrong atomic.Int64
	err := harness.ForUsers(ctx, 0, min(s.users, events), func(ctx context.Context, user int) error {
		want := positionOf(user + (events-1-user)/s.users*s.users)
		for _, node := range cluster.Nodes {
			answer, err := node.Get(ctx, "/v1/aliases/"+url.PathEscape(probe)+"/route?caller="+url.QueryEscape(harness.UserID(user)), cluster.Token)
			if err != nil {
				return err
			}
			var route api.Route
			if err := json.Unmarshal(answer, &route); err != nil {
				return err
			}
			if at := route.At; at == nil || area.Distance(want, &model.Position{Latitude: at.Latitude, Longitude: at.Longitude}) > codingError {
				wrong.Add(1)
			}
		}
		return nil
	})
	return wrong.Load(), err
}

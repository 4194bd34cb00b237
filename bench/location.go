package main

import (
	"context"
	"encoding/json"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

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

	answered histogram
	failures
}

func (s *location) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "location",
		Short: "Location reports at a fixed rate",
		Long: "Send location reports at a fixed rate, however the earlier ones fare.\n\n" +
			"A report is a MESSAGE with digest credentials, whose 200 follows the commit. Every report has\n" +
			"a new position. Afterwards each node is asked where each user is, and must know its last one.",
	}
	countFlag(cmd.Flags(), &s.rate, "rate", 5000, 1, "reports a second")
	countFlag(cmd.Flags(), &s.users, "users", 2000, 1, "registered users, which take turns")
	cmd.Flags().BoolVar(&s.challenged, "challenged", false, "let each report draw a 407, instead of reusing the last nonce")
	durationFlag(cmd.Flags(), &s.duration)
	return cmd
}

func (s *location) run(ctx context.Context, l *lab, r *report) error {
	system := systemOfUsers(s.users)
	system.Aliases = []testbed.Alias{{ID: probe}}
	rig, err := l.start(ctx, system)
	if err != nil {
		return err
	}
	defer rig.close()
	radios := make([]*radio.Radio, s.users)
	if err := forUsers(ctx, 0, s.users, func(ctx context.Context, user int) (err error) {
		radios[user], err = rig.register(ctx, user, func(cfg *radio.Config) {
			cfg.ReuseNonce = !s.challenged
			cfg.Nodes = cfg.Nodes[:1] // Radios that turned from a slow node would unbalance the load.
		})
		return err
	}); err != nil {
		return err
	}

	load := atRate(float64(s.rate), s.duration)
	if err := rig.offer(ctx, r, "report", load, &s.failures, func(event int, due time.Time) error {
		return s.report(ctx, radios[event%s.users], positionOf(event), due)
	}, func() { r.spread("message_to_200", "MESSAGE to 200", &s.answered) }); err != nil {
		return err
	}
	misplaced, err := s.misplaced(ctx, rig, load.events)
	r.value("misplaced", "last positions that a node lacks", float64(misplaced), "").wantAtMost(0)
	return err
}

func (s *location) report(ctx context.Context, device *radio.Radio, at *model.Position, due time.Time) error {
	return patiently(ctx, device.User(), func(ctx context.Context) error {
		err := device.ReportLocation(ctx, at)
		if err == nil {
			s.answered.record(time.Since(due))
		}
		return err
	})
}

// positionOf spreads reports over all four hemispheres. The moduli are prime, so places repeat only after millions.
func positionOf(event int) *model.Position {
	return &model.Position{Latitude: float64(event%1601)/10 - 80, Longitude: float64(event%3581)/10 - 179}
}

// misplaced asks every node about the last report of every user, and counts the wrong answers.
func (s *location) misplaced(ctx context.Context, rig *rig, events int) (int64, error) {
	var wrong atomic.Int64
	err := forUsers(ctx, 0, min(s.users, events), func(ctx context.Context, user int) error {
		want := positionOf(user + (events-1-user)/s.users*s.users)
		for _, node := range rig.Nodes {
			answer, err := node.Get(ctx, "/v1/aliases/"+url.PathEscape(probe)+"/route?caller="+url.QueryEscape(userID(user)), rig.Token)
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

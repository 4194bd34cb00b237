package scenario

import (
	"context"
	"fmt"
	"math"
	"time"

	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	entryTarget = time.Second
	// entryRest keeps the one who enters within a user's rate limit.
	entryRest = 200 * time.Millisecond
)

// areaEntry is the second part of areaEmergency. The region's first radio enters the calls, and its other radios are in them.
type areaEntry struct {
	calls, rate, reporters int
	duration               time.Duration

	centres []*model.Position
	entered report.Histogram
	failed  harness.Failures
}

func (e *areaEntry) run(ctx context.Context, g *region, r *report.Report) error {
	if err := e.startCalls(ctx, g); err != nil {
		return err
	}
	reporters := make([]*radio.Radio, e.reporters)
	if err := harness.ForUsers(ctx, 0, len(reporters), func(ctx context.Context, i int) (err error) {
		reporters[i], err = g.Register(ctx, len(g.radios)+i, func(cfg *radio.Config) { cfg.ReuseNonce, cfg.Nodes = true, cfg.Nodes[:1] })
		return err
	}); err != nil {
		return err
	}
	var both errgroup.Group
	both.Go(func() error { return e.enterInTurn(ctx, g) })
	both.Go(func() error {
		return g.Offer(ctx, r, "report", harness.AtRate(float64(e.rate), e.duration), &e.failed, func(event int, _ time.Time) error {
			reporter := reporters[event%len(reporters)]
			return harness.Step(ctx, reporter.User(), func(ctx context.Context) error {
				return reporter.ReportLocation(ctx, awayFromCalls(e.centres...))
			})
		}, func() {})
	})
	if err := both.Wait(); err != nil {
		return err
	}
	r.Spread("entry", fmt.Sprint("a report to its INVITE, with ", e.calls, " calls up"), &e.entered).WantMax(entryTarget)
	return nil
}

// startCalls puts the calls on a square grid. Their areas also hold users who have reported and are not registered.
func (e *areaEntry) startCalls(ctx context.Context, g *region) error {
	side := int(math.Ceil(math.Sqrt(float64(e.calls))))
	for i := range e.calls {
		e.centres = append(e.centres, offset(regionCentre, float64(i/side-side/2)*3*areaRadius, float64(i%side-side/2)*3*areaRadius))
	}
	if err := harness.ForUsers(ctx, 0, len(g.radios), func(ctx context.Context, user int) error {
		if user == 0 {
			return g.radios[0].ReportLocation(ctx, awayFromCalls(e.centres...))
		}
		return g.radios[user].ReportLocation(ctx, somewhereWithin(areaRadius/2, e.centres[(user-1)%e.calls]))
	}); err != nil {
		return err
	}
	return harness.ForUsersAtOnce(ctx, 0, e.calls, 4, func(ctx context.Context, i int) error {
		_, err := g.radios[1+i].CallAdHoc(ctx, withinAreaCall, radio.At(e.centres[i]), radio.Emergency())
		return err
	})
}

func (e *areaEntry) enterInTurn(ctx context.Context, g *region) error {
	for began, turn := time.Now(), 0; time.Since(began) < e.duration; turn++ {
		enter := func(ctx context.Context) error { return e.enterAndLeave(ctx, g, e.centres[turn%e.calls]) }
		if err := harness.Step(ctx, fmt.Sprint("entry ", turn+1), enter); err != nil {
			return err
		}
		if err := wake.Sleep(ctx, entryRest); err != nil {
			return err
		}
	}
	return nil
}

func (e *areaEntry) enterAndLeave(ctx context.Context, g *region, centre *model.Position) error {
	train := g.radios[0]
	sent := g.stamps[0].Next(harness.SIPMessage(harness.Sent, "MESSAGE ", "<Report "))
	invited := g.stamps[0].Next(harness.SIPMessage(harness.Received, "INVITE ", ""))
	if err := train.ReportLocation(ctx, somewhereWithin(areaRadius/2, centre)); err != nil {
		return err
	}
	if err := harness.RecordSpan(ctx, &e.entered, sent, invited); err != nil {
		return err
	}
	call, err := train.Calls.Next(ctx)
	if err == nil {
		err = train.ReportLocation(ctx, awayFromCalls(e.centres...))
	}
	if err != nil {
		return err
	}
	_, _ = call.Await(ctx, func(s radio.State) bool { return s.Phase == radio.Ended }) // It fails with the cause of that end.
	return ctx.Err()
}

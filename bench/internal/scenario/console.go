package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/chromedp/chromedp/kb"
	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	// responseTarget is the delay up to which a page counts as responsive, by the measure "interaction to next paint".
	responseTarget = 200 * time.Millisecond
	monitored      = 16
	// lookTime is how long the dispatcher looks at each view.
	lookTime = 700 * time.Millisecond
)

// busyConsole measures the page of a large and busy system.
type busyConsole struct {
	users, calls, emergencies, bursts, rounds int

	cluster *harness.Cluster
	page    *deskPage
	legs    []*radio.Call // Two for each group.
}

func (b *busyConsole) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "console",
		Short: "The console's page in Chromium, on a large and busy system",
		Long: "Open the console in a real Chromium, as a dispatcher with 16 groups, on a system with many users, calls and emergencies.\n\n" +
			"Each call has two radios with a location. They take the floor and give it back, with no voice, so that the event feed is busy.\n" +
			"A key is timed from when the browser got it to the end of the frame that shows its result.",
		Annotations: onlyLocal,
	}
	CountFlag(cmd.Flags(), &b.users, "users", 100_000, 1, "provisioned users")
	CountFlag(cmd.Flags(), &b.calls, "calls", 1000, 2, "group calls")
	CountFlag(cmd.Flags(), &b.emergencies, "emergencies", 50, 1, "groups in an emergency")
	CountFlag(cmd.Flags(), &b.bursts, "bursts", 100, 1, "talk bursts a second")
	CountFlag(cmd.Flags(), &b.rounds, "rounds", 10, 1, "times that the dispatcher goes through the views")
	return cmd
}

func (b *busyConsole) Run(ctx context.Context, env *harness.Environment, r *report.Report) (err error) {
	switch {
	case env.Links != nil:
		return errNeedsLoopback("console")
	case b.users < 2*b.calls || b.emergencies+b.rounds >= b.calls:
		return errors.New("each call needs two of the --users, and --calls must be more than --emergencies and --rounds together")
	}
	system := harness.SystemOfGroups(b.calls, 2)
	system.Users = harness.SystemOfUsers(b.users).Users
	for i := range system.Users {
		system.Users[i].Name = fmt.Sprint("Unit ", i)
	}
	groups := min(monitored, b.calls)
	addDesk(&system, groups)
	b.cluster, err = env.Start(ctx, system)
	if err != nil {
		return err
	}
	defer b.cluster.Close()
	if err := b.populate(ctx); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go b.chatter(ctx)
	b.page, err = openDesk(ctx)
	if err != nil {
		return err
	}
	defer b.page.close()
	began := time.Now()
	if err := b.page.signIn(ctx, b.cluster, groups); err != nil {
		return err
	}
	shown, err := b.page.await(ctx, fmt.Sprintf("shows('#nav .count.emergencies', '%d') && probe.has('[aria-label=Calls] td')", b.emergencies))
	if err != nil {
		return err
	}
	r.Value("open", "opening the page, until it has voice, calls and emergencies", shown.Sub(began).Seconds(), "s")
	return b.measure(ctx, r)
}

// populate raises the emergencies in the last groups, so that the selected group's floor stays free.
func (b *busyConsole) populate(ctx context.Context) error {
	b.legs = make([]*radio.Call, 2*b.calls)
	return harness.ForUsers(ctx, 0, len(b.legs), func(ctx context.Context, user int) (err error) {
		device, err := b.cluster.Register(ctx, user, func(*radio.Config) {})
		if err != nil {
			return err
		}
		options := []radio.Option{radio.At(&model.Position{Latitude: 50 + rand.NormFloat64()/10, Longitude: 8 + rand.NormFloat64()/5})}
		if user%2 == 0 && user/2 >= b.calls-b.emergencies {
			options = append(options, radio.Emergency())
		}
		b.legs[user], err = device.Join(ctx, harness.GroupID(user/2), options...)
		for radio.StatusOf(err) == 500 && wake.Sleep(ctx, refusalRest) == nil { // The node is congested.
			b.legs[user], err = device.Join(ctx, harness.GroupID(user/2), options...)
		}
		return err
	})
}

// chatter makes talk bursts in one group after another, but never in the first.
func (b *busyConsole) chatter(ctx context.Context) {
	ticks := time.Tick(time.Second / time.Duration(b.bursts))
	for n := 0; ctx.Err() == nil; n++ {
		call := b.legs[2*(1+n%(b.calls-1))]
		go func() {
			if _, err := call.RequestFloor(ctx); err == nil && wake.Sleep(ctx, time.Second) == nil {
				_ = call.ReleaseFloor(ctx) // It is only load.
			}
		}()
		<-ticks
	}
}

func (b *busyConsole) measure(ctx context.Context, r *report.Report) error {
	var views, searches, alarms report.Histogram
	began := time.Now()
	if _, err := b.page.Evaluate("probe.longTasks.length = 0"); err != nil {
		return err
	}
	for round := range b.rounds {
		if err := errors.Join(b.visitViews(ctx, &views, &searches), b.raise(ctx, round, &alarms)); err != nil {
			return err
		}
	}
	tasks, err := b.page.numbers(ctx, "[0, ...probe.longTasks]")
	if err != nil {
		return err
	}
	var blocked float64
	for _, length := range tasks {
		blocked += length
	}
	r.Value("longest_task", "the longest that the page was busy at a stretch", slices.Max(tasks), "ms")
	r.Value("blocked", "time in stretches of over 50 ms", 100*blocked/report.Milliseconds(time.Since(began)), "%")
	r.Spread("key_to_view", "A key to its view", &views).WantP99(responseTarget)
	r.Spread("search", "A search of all users, from its last key", &searches)
	r.Spread("emergency_to_banner", "A radio's emergency to the banner", &alarms)
	return b.page.measurePresses(ctx, r, 5*b.rounds)
}

// visitViews ends on the overview.
func (b *busyConsole) visitViews(ctx context.Context, views, searches *report.Histogram) error {
	route := [...]struct{ key, name string }{{"2", "users"}, {"3", "groups"}, {"4", "map"}, {"7", "emergencies"}, {"1", "overview"}}
	for _, view := range route {
		err := b.page.timeKey(ctx, views, func() error { return b.page.Type(view.key) }, "has('.page."+view.name+"')", true)
		if err == nil && view.name == "users" {
			err = b.search(ctx, searches)
		}
		if err := errors.Join(err, wake.Sleep(ctx, lookTime)); err != nil {
			return err
		}
	}
	return nil
}

func (b *busyConsole) search(ctx context.Context, searches *report.Histogram) error {
	user := b.users - 1
	text := fmt.Sprint("unit ", user)
	_, err := b.page.Evaluate("document.querySelector('#search').focus()")
	if err := errors.Join(err, b.page.Type(text[:len(text)-1])); err != nil {
		return err
	}
	found := fmt.Sprintf(`has('[aria-label=Users] tbody > [data-key="%s"]:only-child')`, harness.UserID(user))
	err = b.page.timeKey(ctx, searches, func() error { return b.page.Type(text[len(text)-1:]) }, found, true)
	return errors.Join(err, b.page.Type(kb.Tab))
}

// raise raises one more emergency, and cancels it when it has been shown.
func (b *busyConsole) raise(ctx context.Context, round int, alarms *report.Histogram) error {
	group := b.calls - b.emergencies - 1 - round
	watch := fmt.Sprintf(`void (probe.shown = probe.when(() => probe.has('#emergencies > [data-key="%s"]')))`, harness.GroupID(group))
	if _, err := b.page.Evaluate(watch); err != nil {
		return err
	}
	return harness.Step(ctx, "an emergency", func(ctx context.Context) error {
		began := time.Now()
		if _, err := b.legs[2*group].Modify(ctx, radio.Emergency()); err != nil {
			return err
		}
		shown, err := b.page.numbers(ctx, "probe.shown")
		if err != nil {
			return err
		}
		alarms.Record(timeIn(shown[0]).Sub(began))
		_, err = b.legs[2*group].Modify(ctx, radio.CancelEmergency())
		return err
	})
}

package scenario

import (
	"context"
	_ "embed" // For the probes.
	"errors"
	"fmt"
	"math"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/audio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
	"holdfast/internal/testbed/browser"
)

// What the scenarios position and console share: a dispatcher's page in a real Chromium.

const (
	pressTarget = 100 * time.Millisecond
	// The microphone beeps once in each period, which is far longer than the delay that it shows.
	// It is no multiple of a packet's time, so beeps begin in all parts of a packet.
	beepPeriod, beepLength = 1003 * time.Millisecond, 200 * time.Millisecond
	// pressPause outlasts the page's wait for the last word, and the floor's return to idle.
	pressPause = 250 * time.Millisecond
)

// probes run in the page, and take their times there, so that the way to the browser is in none.
//
//go:embed position_probes.js
var probes string

var deskID = testbed.ID("desk")

// addDesk adds a dispatcher who monitors the first so many groups.
func addDesk(s *testbed.System, groups int) {
	s.Users = append(s.Users, testbed.NewUser("desk", testbed.Dispatcher))
	for i := range s.Groups[:groups] {
		g := &s.Groups[i]
		g.Members, g.AutoAffiliate, g.MaxParticipants = append([]string{deskID}, g.Members...), []string{deskID}, len(g.Members)+1
	}
}

type deskPage struct {
	*browser.Tab
	microphone string
}

// openDesk opens a browser of 1920 by 1080 pixels, with no page yet.
func openDesk(ctx context.Context) (*deskPage, error) {
	samples := make([]int16, int(beepPeriod.Seconds()*audio.SampleRate))
	for i := range int(beepLength.Seconds() * audio.SampleRate) {
		samples[i] = int16(20000 * math.Sin(2*math.Pi*1000*float64(i)/audio.SampleRate))
	}
	file, err := os.CreateTemp("", "holdfast-microphone-*.wav")
	if err != nil {
		return nil, err
	}
	p := &deskPage{microphone: file.Name()}
	_, err = file.Write(audio.WAV(samples))
	if err = errors.Join(err, file.Close()); err == nil {
		p.Tab, err = browser.Open(ctx, browser.Config{Microphone: p.microphone, Script: probes})
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(p.microphone))
	}
	return p, nil
}

func (p *deskPage) close() {
	p.Close()
	os.Remove(p.microphone)
}

// signIn returns when the page has its voice, and is in the call of each group that it monitors.
func (p *deskPage) signIn(ctx context.Context, c *harness.Cluster, groups int) error {
	login := url.Values{"token": {c.Token}, "user": {deskID}, "password": {testbed.Password(deskID)}}
	if err := errors.Join(p.Resize(1920, 1080), p.Navigate("http://"+c.Nodes[0].HTTP.String()+"/#"+login.Encode())); err != nil {
		return err
	}
	_, err := p.await(ctx, fmt.Sprintf("isReady(%d)", groups))
	return err
}

// await returns when a condition first held, as the page saw that.
func (p *deskPage) await(ctx context.Context, condition string) (time.Time, error) {
	values, err := p.numbers(ctx, "probe.when(() => probe."+condition+")")
	if err != nil {
		return time.Time{}, err
	}
	return timeIn(values[0]), nil
}

// numbers evaluates an expression that gives one number, or a list of them.
func (p *deskPage) numbers(ctx context.Context, expression string) (values []float64, _ error) {
	text, err := p.Evaluate(expression)
	if err != nil {
		return nil, errors.Join(context.Cause(ctx), fmt.Errorf("%s: %w", expression, err))
	}
	for word := range strings.SplitSeq(text, ",") {
		value, err := strconv.ParseFloat(word, 64)
		if err != nil {
			return nil, fmt.Errorf("%s gave %q", expression, text)
		}
		values = append(values, value)
	}
	return values, nil
}

func timeIn(unixMilliseconds float64) time.Time {
	return time.UnixMicro(int64(1000 * unixMilliseconds))
}

func durationIn(milliseconds float64) time.Duration {
	return time.Duration(milliseconds * float64(time.Millisecond))
}

// timeKey records how long after a key a condition holds. With painted, that runs to the end of the next frame.
func (p *deskPage) timeKey(ctx context.Context, to *report.Histogram, press func() error, condition string, painted bool) error {
	if _, err := p.Evaluate(fmt.Sprintf("void probe.timeKey(() => probe.%s, %t)", condition, painted)); err != nil {
		return err
	}
	if err := press(); err != nil {
		return err
	}
	took, err := p.numbers(ctx, "probe.keyTime")
	if err == nil {
		to.Record(durationIn(took[0]))
	}
	return err
}

// measurePresses times the space bar on the selected line.
func (p *deskPage) measurePresses(ctx context.Context, r *report.Report, presses int) error {
	var granted report.Histogram
	for range presses {
		err := p.timeKey(ctx, &granted, func() error { return p.HoldSpace(true) }, "has('.talk-bar.granted')", false)
		if err := errors.Join(err, p.HoldSpace(false), wake.Sleep(ctx, pressPause)); err != nil {
			return err
		}
		if _, err := p.await(ctx, "isFloorFree()"); err != nil {
			return err
		}
	}
	r.Spread("press_to_granted", "Space bar to Floor Granted, in the page", &granted).WantP99(pressTarget)
	return nil
}

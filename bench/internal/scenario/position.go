package scenario

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

const (
	microphoneTarget = 200 * time.Millisecond
	voiceBackTarget  = 3 * time.Second
	// loudSample is the level from which a packet holds a beep. The page's probe has the same.
	loudSample = 2000
)

// position measures a dispatcher's voice in a real browser.
type position struct {
	groups, presses, faults int
	duration                time.Duration

	cluster *harness.Cluster
	page    *deskPage

	// What the radio of the selected group has heard.
	mu              sync.Mutex
	arrivals, beeps []time.Time
	loudAt          time.Time
}

func (p *position) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "position",
		Short: "A dispatcher's voice in Chromium: the press, the microphone, many groups, and a node's death",
		Long: "Open the console in a real Chromium, as a dispatcher who monitors groups whose radios talk PCMU all the time.\n\n" +
			"Meanwhile it times the space bar, and beeps from the microphone to a radio. Then it counts what the page hears while\n" +
			"all groups talk. Last, the position's node is killed or frozen in turn, while the dispatcher talks.",
		Annotations: onlyLocal,
	}
	CountFlag(cmd.Flags(), &p.groups, "groups", 16, 2, "monitored groups, up to 16")
	CountFlag(cmd.Flags(), &p.presses, "presses", 100, 1, "presses of the space bar")
	CountFlag(cmd.Flags(), &p.faults, "faults", 6, 0, "deaths of the position's node")
	durationFlag(cmd.Flags(), &p.duration)
	return cmd
}

func (p *position) Run(ctx context.Context, env *harness.Environment, r *report.Report) (err error) {
	switch {
	case env.Links != nil:
		return errNeedsLoopback("position")
	case p.groups > 16:
		return errors.New("--groups: a new position monitors at most 16")
	case p.faults > 0 && env.Nodes < 3:
		return errors.New("--faults needs three or more nodes")
	}
	system := harness.SystemOfGroups(p.groups, 1)
	addDesk(&system, p.groups)
	p.cluster, err = env.Start(ctx, system)
	if err != nil {
		return err
	}
	defer p.cluster.Close()
	p.page, err = openDesk(ctx)
	if err != nil {
		return err
	}
	defer p.page.close()
	if err := p.page.signIn(ctx, p.cluster, p.groups); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	selected, err := p.startTalkers(ctx)
	if err != nil {
		return err
	}
	for _, step := range []func() error{
		func() error { return p.page.measurePresses(ctx, r, p.presses) },
		func() error { return p.measureMicrophone(ctx, r) },
		func() error { return p.measureListening(ctx, r, selected) },
		func() error { return p.measureFaults(ctx, r) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// startTalkers has a radio talk in each group but the selected one, whose radio's call it returns.
func (p *position) startTalkers(ctx context.Context) (selected *radio.Call, _ error) {
	for group := range p.groups {
		call, err := p.cluster.Join(ctx, group, group, func(cfg *radio.Config) {
			cfg.Codec = radio.PCMU
			if group == 0 {
				cfg.OnVoice = p.hear
			}
		})
		if err == nil && group > 0 {
			err = hum(ctx, call)
		}
		if err != nil {
			return nil, err
		}
		if group == 0 {
			selected = call
		}
	}
	return selected, nil
}

// hum takes the floor, and sends a tone until ctx ends.
func hum(ctx context.Context, call *radio.Call) error {
	frame := make([]byte, audio.FrameSamples)
	for i := range frame {
		frame[i] = audio.Compress(int16(3000 * math.Sin(2*math.Pi*450*float64(i)/audio.SampleRate)))
	}
	return harness.Step(ctx, "a radio asks for the floor", func(asking context.Context) error {
		_, err := call.RequestFloor(asking)
		if err == nil {
			go func() { _ = call.Talk(ctx, func() []byte { return frame }) }() // A radio that stops shows as a line that is not heard.
		}
		return err
	})
}

func (p *position) hear(_ *radio.Call, v radio.Voice) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.arrivals = append(p.arrivals, v.At)
	if !slices.ContainsFunc(v.Payload, func(code byte) bool { return audio.Expand(code) > loudSample }) {
		return
	}
	if v.At.Sub(p.loudAt) > 2*beepLength {
		p.beeps = append(p.beeps, v.At)
	}
	p.loudAt = v.At
}

func (p *position) holdSpace(ctx context.Context) error {
	if err := p.page.HoldSpace(true); err != nil {
		return err
	}
	_, err := p.page.await(ctx, "has('.talk-bar.granted')")
	return err
}

func (p *position) measureMicrophone(ctx context.Context, r *report.Report) error {
	_, err := p.page.Evaluate("void probe.watchMicrophone()")
	if err := errors.Join(err, p.holdSpace(ctx), wake.Sleep(ctx, beepPeriod)); err != nil {
		return err
	}
	from := time.Now() // So a beep that the press has cut into is left out.
	if err := wake.Sleep(ctx, p.duration+2*beepPeriod); err != nil {
		return err
	}
	said, err := p.page.numbers(ctx, "probe.beepTimes()")
	if err := errors.Join(err, p.page.HoldSpace(false)); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	var delay report.Histogram
	unheard := 0
	for _, at := range said {
		began := timeIn(at)
		switch next := slices.IndexFunc(p.beeps, began.Before); {
		case began.Before(from) || time.Since(began) < beepPeriod:
		case next < 0 || p.beeps[next].Sub(began) > beepPeriod:
			unheard++
		default:
			delay.Record(p.beeps[next].Sub(began))
		}
	}
	r.Spread("microphone_to_radio", "Microphone to radio", &delay).WantP99(microphoneTarget)
	r.Count("beeps_unheard", "beeps that the radio did not hear", unheard)
	return nil
}

func (p *position) measureListening(ctx context.Context, r *report.Report, selected *radio.Call) error {
	humming, stop := context.WithCancel(ctx)
	defer stop()
	if _, err := p.page.await(ctx, "isFloorFree()"); err != nil {
		return err
	}
	if err := errors.Join(hum(humming, selected), wake.Sleep(ctx, time.Second)); err != nil {
		return err
	}
	heard, err := p.page.numbers(ctx, fmt.Sprintf("probe.listen(%d)", p.duration.Milliseconds()))
	if err != nil {
		return err
	}
	r.Count("lines_heard", "groups heard at once", int(heard[0]))
	r.Count("packets", "    their packets", int(heard[1]))
	r.Count("lost", "    lost", int(heard[2]))
	r.Value("concealed", "    sound that the browser had to make up", 100*heard[4]/max(1, heard[3]), "%")
	stop()
	return harness.Step(ctx, "the radio gives the floor back", selected.ReleaseFloor)
}

// measureFaults times both directions from the signal. The page has its voice back when it hears every talker again.
func (p *position) measureFaults(ctx context.Context, r *report.Report) error {
	if p.faults == 0 {
		return nil
	}
	if err := p.holdSpace(ctx); err != nil {
		return err
	}
	var killed, frozen report.Histogram
	for fault := range p.faults {
		name, err := p.page.Evaluate(fmt.Sprintf("(probe.heardAgain = probe.whenHeardAgain(%d), probe.node())", p.groups-1))
		if err != nil {
			return err
		}
		node, began, outcome := p.cluster.Node(name), time.Now(), &killed
		if fault%2 == 0 {
			node.Kill()
		} else {
			node.Stop()
			outcome = &frozen
		}
		back, err := p.awaitVoice(ctx, began)
		if err != nil {
			return err
		}
		outcome.Record(back.Sub(began))
		node.Kill()
		if err := errors.Join(node.Restart(), harness.Step(ctx, "the node's return", p.cluster.AwaitReady)); err != nil {
			return err
		}
	}
	r.Spread("kill_gap", "kill -9 to voice both ways", &killed).WantMax(voiceBackTarget)
	if p.faults > 1 {
		r.Spread("stop_gap", "A freeze to voice both ways", &frozen).WantMax(voiceBackTarget)
	}
	return nil
}

// awaitVoice returns when the page heard all talkers again, or the radio heard the page, whichever was later.
func (p *position) awaitVoice(ctx context.Context, fault time.Time) (back time.Time, _ error) {
	heard, err := p.page.numbers(ctx, "probe.heardAgain")
	if err != nil {
		return back, err
	}
	back, now := timeIn(heard[0]), time.Now()
	err = harness.Step(ctx, "the radio hears the page again", func(ctx context.Context) error {
		return testbed.Poll(ctx, func() error {
			p.mu.Lock()
			defer p.mu.Unlock()
			if p.arrivals[len(p.arrivals)-1].Before(now) {
				return errors.New("it hears nothing")
			}
			for i, at := range p.arrivals[1:] {
				if isEndOfGap := at.After(fault) && at.Sub(p.arrivals[i]) > 5*radio.FrameTime; isEndOfGap && at.After(back) {
					back = at
				}
			}
			return nil
		})
	})
	return back, err
}

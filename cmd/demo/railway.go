package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// The line runs north along one meridian. Places on it are in kilometres.
const (
	lineLength        = 20
	kilometresADegree = 111.32
	// Each step of the story stands for some tens of seconds.
	stepTime = 500 * time.Millisecond
	// The criteria are everybody within 5 km who drives a train, and the signaller of the place.
	railwayCriteria = "within:5000,alias:driver.*,include:signaller"
)

// What happens at which step.
const pressAt, railwayKillAt, lastStep = 2, 5, 12

// train has a functional alias, and moves by its speed at each step.
type train struct {
	*member
	mark      string
	at, speed float64
}

// railway is the trains of one line, and its signaller. The first train stops and raises the emergency.
type railway struct {
	*demo
	trains    []*train
	signaller *member
}

func onLine(kilometres float64) *model.Position {
	return &model.Position{Latitude: 50 + kilometres/kilometresADegree, Longitude: 8}
}

// runRailway has a train enter the area of an emergency after the node that took the call has been killed.
func (d *demo) runRailway(ctx context.Context, binary string) error {
	r := &railway{demo: d}
	r.trains = []*train{{mark: "A", at: 11, speed: 0.5}, {mark: "B", at: 13.2, speed: 0.5}, {mark: "C", at: 0, speed: 0.8}}
	if err := r.start(ctx, binary); err != nil {
		return err
	}
	for step := range lastStep {
		if err := r.step(ctx, step); err != nil {
			return err
		}
		if err := wake.Sleep(ctx, stepTime); err != nil {
			return err
		}
	}
	return r.finish(ctx)
}

func (r *railway) start(ctx context.Context, binary string) (err error) {
	box := testbed.ID("signal-box")
	system := testbed.System{Users: testbed.Users("train-A", "train-B", "train-C", "signal-box")}
	system.Settings = map[string]any{"adhoc": map[string]any{"hang_time": "5m"}}
	section := testbed.Area{Name: "north-line", Users: []string{box}, Geometry: testbed.Square(onLine(lineLength/2), 0.2)}
	system.Aliases = []testbed.Alias{{ID: testbed.ID("signaller"), Users: []string{box}, Areas: []testbed.Area{section}}}
	for _, t := range r.trains {
		system.Aliases = append(system.Aliases, testbed.Alias{ID: testbed.ID("driver." + t.mark), Users: []string{testbed.ID("train-" + t.mark)}})
	}
	r.cluster, err = testbed.Start(ctx, testbed.Config{Binary: binary, System: system, Nodes: 3, Layout: testbed.OneAddress})
	if err != nil {
		return err
	}
	r.logf("3 nodes are up on 127.0.0.1. Three trains report where they are, and a signaller sits far from the line.")
	r.logf("On the line below, = is within 5 km of the emergency, and a capital letter is a train in its call.")
	for i, t := range r.trains {
		t.member, err = r.addHolder(ctx, "train-"+t.mark, "driver."+t.mark, r.cluster.Nodes[i])
		if err != nil {
			return err
		}
	}
	r.signaller, err = r.addHolder(ctx, "signal-box", "signaller", r.cluster.Nodes[0])
	return err
}

func (r *railway) addHolder(ctx context.Context, name, alias string, node *testbed.Node) (*member, error) {
	m, err := r.addRadio(ctx, r.cluster.Radio(testbed.ID(name), node))
	if err != nil {
		return nil, err
	}
	m.name = name
	return m, m.radio.Activate(ctx, testbed.ID(alias))
}

func (r *railway) step(ctx context.Context, step int) error {
	for _, t := range r.trains {
		t.at += t.speed
		if err := t.radio.ReportLocation(ctx, onLine(t.at)); err != nil {
			return fmt.Errorf("%s cannot report: %w", t.name, err)
		}
	}
	var err error
	switch step {
	case pressAt:
		err = r.press(ctx)
	case railwayKillAt:
		err = r.killCallNode(ctx)
	}
	if err == nil && step >= pressAt {
		err = r.followCall(ctx)
	}
	r.logf("%s", r.drawLine(step >= pressAt))
	return err
}

func (r *railway) press(ctx context.Context) (err error) {
	driver := r.trains[0]
	driver.speed = 0
	r.logf("%s stops, and its driver presses the button: %s.", driver.name, railwayCriteria)
	driver.call, err = driver.radio.CallAdHoc(ctx, radio.Criteria(railwayCriteria), radio.Emergency())
	if err != nil {
		return err
	}
	r.logf("%s is in the emergency call, as the signaller of that place.", r.signaller.name)
	r.signaller.call, err = r.signaller.radio.Calls.Next(ctx)
	return err
}

// followCall waits for each train that has crossed the edge of the area to be invited or released. No radio asks for either.
func (r *railway) followCall(ctx context.Context) (err error) {
	for _, t := range r.trains[1:] {
		switch isNear := r.isNear(t.at); {
		case isNear && t.call == nil:
			t.call, err = t.radio.Calls.Next(ctx)
			if err != nil {
				return fmt.Errorf("%s was not invited: %w", t.name, err)
			}
			r.logf("%s is within 5 km, and is in the emergency call.", t.name)
		case !isNear && t.call != nil:
			_, _ = t.call.Await(ctx, func(s radio.State) bool { return s.Phase == radio.Ended }) // It fails with the cause of that end.
			if !errors.Is(t.call.Err(), radio.ErrReleased) {
				return fmt.Errorf("%s was not released", t.name)
			}
			t.call = nil
			r.logf("%s has left the area, and is released.", t.name)
		}
	}
	return nil
}

func (r *railway) isNear(kilometres float64) bool { return math.Abs(kilometres-r.trains[0].at) < 5 }

// drawLine shows a train in the call by a capital letter.
func (r *railway) drawLine(showsArea bool) string {
	const marksAKilometre = 3
	line := slices.Repeat([]string{"-"}, lineLength*marksAKilometre+1)
	for i := range line {
		if showsArea && r.isNear(float64(i)/marksAKilometre) {
			line[i] = "="
		}
	}
	for _, t := range r.trains {
		mark := strings.ToLower(t.mark)
		if t.call != nil {
			mark = t.mark
		}
		line[min(int(t.at*marksAKilometre), len(line)-1)] = mark
	}
	return "|" + strings.Join(line, "") + "|"
}

// finish has the driver speak, to show that the train which came after the kill can hear it.
func (r *railway) finish(ctx context.Context) error {
	if _, err := r.talker().call.RequestFloor(ctx); err != nil {
		return fmt.Errorf("asking for the floor: %w", err)
	}
	r.frames = tuneFrames()[:50]
	if err := r.talk(ctx); err != nil {
		return err
	}
	for _, m := range []*member{r.trains[2].member, r.signaller} {
		heard := len(m.heard.packets())
		if heard == 0 || m.call.State().Level != model.Emergency {
			return fmt.Errorf("%s is not in the emergency call", m.name)
		}
		r.logf("%s hears %d of the driver's %d packets, in the emergency that %s took.", m.name, heard, len(r.frames), r.killed.Name)
	}
	return nil
}

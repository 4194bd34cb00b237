package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// lastFrameWait is how long the end of the tune may still be on its way.
const lastFrameWait = 3 * time.Second

// checkResult is about one thing that should outlive the kill. It survived if err is nil.
type checkResult struct {
	what, evidence string
	err            error
}

// checkSurvival asks the radios, and a surviving node's /v1 routes.
func (d *demo) checkSurvival(ctx context.Context) (results []checkResult) {
	survivor := d.cluster.Others(d.killed)[0]
	for _, check := range []struct {
		what string
		run  func(context.Context, *testbed.Node) (string, error)
	}{
		{"the call", d.checkCall},
		{"the floor", d.checkFloor},
		{"the emergency", d.checkEmergency},
		{"the voice", d.checkVoice},
	} {
		evidence, err := check.run(ctx, survivor)
		results = append(results, checkResult{check.what, evidence, err})
	}
	return results
}

func (d *demo) checkCall(ctx context.Context, survivor *testbed.Node) (string, error) {
	session, err := onlySession(ctx, survivor)
	if err != nil {
		return "", err
	}
	if session.Node == d.killed.Name || len(session.Participants) != len(d.members) {
		return "", fmt.Errorf("it is on %s, with %v", session.Node, session.Participants)
	}
	return fmt.Sprintf("now on %s, with all %d radios; none dialled again", session.Node, len(d.members)),
		d.everyRadio("is out of the call", func(state radio.State) bool { return state.Phase == radio.Established })
}

func (d *demo) checkFloor(ctx context.Context, survivor *testbed.Node) (string, error) {
	session, err := onlySession(ctx, survivor)
	if err != nil {
		return "", err
	}
	talker := d.talker()
	if session.Talker != talker.radio.User() {
		return "", fmt.Errorf("%s says that the talker is %q", survivor.Name, session.Talker)
	}
	return fmt.Sprintf("still %s's, say %s and every radio", talker.name, survivor.Name),
		d.everyRadio("has lost the talker", func(state radio.State) bool { return state.Talker == talker.radio.User() })
}

func (d *demo) checkEmergency(ctx context.Context, survivor *testbed.Node) (string, error) {
	status, err := survivor.Group(ctx, group)
	if err != nil {
		return "", err
	}
	if !status.Emergency || !slices.Contains(status.EmergencyUsers, d.talker().radio.User()) {
		return "", fmt.Errorf("%s says emergency=%t, raised by %v", survivor.Name, status.Emergency, status.EmergencyUsers)
	}
	return fmt.Sprintf("still in force, say %s and every radio", survivor.Name),
		d.everyRadio("shows no emergency", func(state radio.State) bool { return state.Level == model.Emergency })
}

func (d *demo) checkVoice(ctx context.Context, _ *testbed.Node) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, lastFrameWait)
	defer cancel()
	return "every listener heard the tune end", testbed.Poll(ctx, func() error {
		for _, m := range d.listeners() {
			if !m.heard.endsWith(d.frames[len(d.frames)-1]) {
				return errors.New(m.name + " did not hear the tune end")
			}
		}
		return nil
	})
}

func (d *demo) everyRadio(fault string, ok func(radio.State) bool) error {
	for _, m := range d.members {
		if !ok(m.call.State()) {
			return fmt.Errorf("%s's radio %s", m.name, fault)
		}
	}
	return nil
}

// printResults prints the results, and fails if anything was lost.
func printResults(results []checkResult) (err error) {
	fmt.Println()
	for _, f := range results {
		if f.err == nil {
			fmt.Printf("  survived  %-14s %s\n", f.what, f.evidence)
		} else {
			fmt.Printf("  LOST      %-14s %v\n", f.what, f.err)
			err = errors.New("not everything survived")
		}
	}
	return err
}

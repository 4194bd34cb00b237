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

// finding is the fate of one thing that should outlive the kill. It survived if err is nil.
type finding struct {
	what, evidence string
	err            error
}

// inspect asks the radios, and a surviving node's /v1 routes.
func (s *scene) inspect(ctx context.Context) (findings []finding) {
	witness := s.cluster.Others(s.victim)[0]
	for _, check := range []struct {
		what string
		run  func(context.Context, *testbed.Node) (string, error)
	}{
		{"the call", s.checkCall},
		{"the floor", s.checkFloor},
		{"the emergency", s.checkEmergency},
		{"the voice", s.checkVoice},
	} {
		evidence, err := check.run(ctx, witness)
		findings = append(findings, finding{check.what, evidence, err})
	}
	return findings
}

func (s *scene) checkCall(ctx context.Context, witness *testbed.Node) (string, error) {
	session, err := onlySession(ctx, witness)
	if err != nil {
		return "", err
	}
	if session.Node == s.victim.Name || len(session.Participants) != len(s.crew) {
		return "", fmt.Errorf("it is on %s, with %v", session.Node, session.Participants)
	}
	return fmt.Sprintf("now on %s, with all %d radios; none dialled again", session.Node, len(s.crew)),
		s.everyRadio("is out of the call", func(state radio.State) bool { return state.Phase == radio.Established })
}

func (s *scene) checkFloor(ctx context.Context, witness *testbed.Node) (string, error) {
	session, err := onlySession(ctx, witness)
	if err != nil {
		return "", err
	}
	talker := s.talker()
	if session.Talker != talker.radio.User() {
		return "", fmt.Errorf("%s says that the talker is %q", witness.Name, session.Talker)
	}
	return fmt.Sprintf("still %s's, say %s and every radio", talker.name, witness.Name),
		s.everyRadio("has lost the talker", func(state radio.State) bool { return state.Talker == talker.radio.User() })
}

func (s *scene) checkEmergency(ctx context.Context, witness *testbed.Node) (string, error) {
	status, err := witness.Group(ctx, group)
	if err != nil {
		return "", err
	}
	if !status.Emergency || !slices.Contains(status.EmergencyUsers, s.talker().radio.User()) {
		return "", fmt.Errorf("%s says emergency=%t, raised by %v", witness.Name, status.Emergency, status.EmergencyUsers)
	}
	return fmt.Sprintf("still in force, say %s and every radio", witness.Name),
		s.everyRadio("shows no emergency", func(state radio.State) bool { return state.Level == model.Emergency })
}

func (s *scene) checkVoice(ctx context.Context, _ *testbed.Node) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, lastFrameWait)
	defer cancel()
	return "every listener heard the tune end", testbed.Poll(ctx, func() error {
		for _, m := range s.listeners() {
			if !m.heard.endsWith(s.frames[len(s.frames)-1]) {
				return errors.New(m.name + " did not hear the tune end")
			}
		}
		return nil
	})
}

func (s *scene) everyRadio(fault string, sound func(radio.State) bool) error {
	for _, m := range s.crew {
		if !sound(m.call.State()) {
			return fmt.Errorf("%s's radio %s", m.name, fault)
		}
	}
	return nil
}

// announce prints the findings, and fails if anything was lost.
func announce(findings []finding) (err error) {
	fmt.Println()
	for _, f := range findings {
		if f.err == nil {
			fmt.Printf("  survived  %-14s %s\n", f.what, f.evidence)
		} else {
			fmt.Printf("  LOST      %-14s %v\n", f.what, f.err)
			err = errors.New("not everything survived")
		}
	}
	return err
}

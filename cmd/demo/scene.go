package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// Cues, as times into the melody. The kill falls in the middle of a held note.
const (
	emergencyCue = 5 * beat
	killCue      = 15 * beat
)

const groupName = "fire-1"

var group = testbed.ID(groupName)

// scene is a cluster and a talkgroup, with one radio on each node.
type scene struct {
	began   time.Time
	cluster *testbed.Cluster
	// crew begins with the talker.
	crew   []*member
	frames [][]byte
	victim *testbed.Node
}

type member struct {
	name  string
	radio *radio.Radio
	call  *radio.Call
	heard recording
}

func (s *scene) talker() *member      { return s.crew[0] }
func (s *scene) listeners() []*member { return s.crew[1:] }

func (s *scene) say(format string, args ...any) {
	fmt.Printf("%5.1f s  %s\n", time.Since(s.began).Seconds(), fmt.Sprintf(format, args...))
}

func (s *scene) play(ctx context.Context, binary string) error {
	if err := s.assemble(ctx, binary, "ann", "bob", "cy"); err != nil {
		return err
	}
	talker := s.talker()
	if _, err := talker.call.RequestFloor(ctx); err != nil {
		return fmt.Errorf("asking for the floor: %w", err)
	}
	s.say("%s takes the floor and starts a tune: PCMU, a packet every %v.", talker.name, radio.FrameTime)

	s.frames = melody()
	talked, start := make(chan error, 1), time.Now()
	go func() { talked <- s.talk(ctx) }()
	// A kill that always came just after a packet would flatter the gap.
	phase := rand.N(radio.FrameTime)
	for _, cue := range []struct {
		at  time.Duration
		act func(context.Context) error
	}{{emergencyCue, s.raiseEmergency}, {killCue + phase, s.killCallNode}} {
		select {
		case <-time.After(time.Until(start.Add(cue.at))):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if err := cue.act(ctx); err != nil {
			return err
		}
	}
	if err := <-talked; err != nil {
		return fmt.Errorf("%s was cut off: %w", talker.name, err)
	}
	s.say("%s finishes the tune.", talker.name)
	return nil
}

func (s *scene) assemble(ctx context.Context, binary string, names ...string) (err error) {
	system := testbed.System{Users: testbed.Users(names...)}
	system.Groups = []testbed.Group{{ID: group, Members: system.UserIDs(), Codec: radio.PCMU.Name}}
	s.cluster, err = testbed.Start(ctx, testbed.Config{Binary: binary, System: system, Nodes: len(names), Layout: testbed.OneAddress})
	if err != nil {
		return err
	}
	s.say("%d nodes are up on 127.0.0.1.", len(s.cluster.Nodes))
	for i, name := range names {
		node := s.cluster.Nodes[i]
		if err := s.join(ctx, name, node); err != nil {
			return fmt.Errorf("%s cannot join: %w", name, err)
		}
		s.say("%s registers at %s and joins %s.", name, node.Name, groupName)
	}
	return nil
}

func (s *scene) join(ctx context.Context, name string, node *testbed.Node) error {
	m, err := s.switchOn(ctx, s.cluster.Radio(testbed.ID(name), node))
	if err != nil {
		return err
	}
	m.name = name
	m.call, err = m.radio.Join(ctx, group)
	return err
}

// switchOn adds a registered radio to the crew.
func (s *scene) switchOn(ctx context.Context, cfg radio.Config) (m *member, err error) {
	m = &member{}
	cfg.Codec, cfg.OnVoice, cfg.Answering = radio.PCMU, m.heard.add, radio.AutoAnswer
	if m.radio, err = radio.New(cfg); err != nil {
		return nil, err
	}
	s.crew = append(s.crew, m)
	return m, m.radio.Register(ctx)
}

func (s *scene) talk(ctx context.Context) error { return s.talker().call.Talk(ctx, playing(s.frames)) }

func playing(left [][]byte) func() []byte {
	return func() (frame []byte) {
		if len(left) > 0 {
			frame, left = left[0], left[1:]
		}
		return frame
	}
}

func (s *scene) raiseEmergency(ctx context.Context) error {
	if _, err := s.talker().call.Modify(ctx, radio.Emergency()); err != nil {
		return fmt.Errorf("raising the emergency: %w", err)
	}
	for _, m := range s.listeners() {
		if _, err := m.call.Await(ctx, func(state radio.State) bool { return state.Level == model.Emergency }); err != nil {
			return fmt.Errorf("%s was not told of the emergency: %w", m.name, err)
		}
	}
	s.say("%s declares an emergency, and every radio shows it.", s.talker().name)
	return nil
}

func (s *scene) killCallNode(ctx context.Context) error {
	session, err := onlySession(ctx, s.cluster.Nodes[0])
	if err != nil {
		return err
	}
	s.victim = s.cluster.Node(session.Node)
	s.victim.Kill()
	s.say("kill -9 %d: that was %s, which carried the call. %s is in mid-note.", s.victim.PID(), s.victim.Name, s.talker().name)
	return nil
}

func onlySession(ctx context.Context, node *testbed.Node) (testbed.Session, error) {
	sessions, err := node.Sessions(ctx)
	if err != nil {
		return testbed.Session{}, err
	}
	if len(sessions) != 1 {
		return testbed.Session{}, fmt.Errorf("%s lists %d calls", node.Name, len(sessions))
	}
	return sessions[0], nil
}

// saveVoice tells of the listener who fared worst, and writes what that one heard.
func (s *scene) saveVoice(path string) error {
	worst := slices.MaxFunc(s.listeners(), func(a, b *member) int { return cmp.Compare(a.heard.gap(), b.heard.gap()) })
	packets := worst.heard.packets()
	if len(packets) == 0 {
		return errors.New(worst.name + " heard nothing")
	}
	fmt.Printf("\nThe gap: at most %d ms between two packets, where %d ms is normal. %s heard %d of %d.\n",
		worst.heard.gap().Milliseconds(), radio.FrameTime.Milliseconds(), worst.name, len(packets), len(s.frames))
	if err := os.WriteFile(path, audio.WAV(playOut(packets)), 0o644); err != nil {
		return err
	}
	fmt.Printf("What %s heard is in %s. The kill is %.1f s in.\n", worst.name, path, killCue.Seconds())
	return nil
}

func (s *scene) close() {
	for _, m := range s.crew {
		m.radio.Close()
	}
	if s.cluster != nil {
		s.cluster.Close()
	}
}

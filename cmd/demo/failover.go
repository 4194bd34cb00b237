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

// When the emergency and the kill happen, from the start of the tune. The kill falls in the middle of a held note.
const (
	emergencyAt = 5 * beat
	killAt      = 15 * beat
)

const groupName = "fire-1"

var group = testbed.ID(groupName)

// demo is a cluster and a talkgroup, with one radio on each node.
type demo struct {
	started time.Time
	cluster *testbed.Cluster
	// members begins with the talker.
	members []*member
	frames  [][]byte
	killed  *testbed.Node
}

type member struct {
	name  string
	radio *radio.Radio
	call  *radio.Call
	heard recording
}

func (d *demo) talker() *member      { return d.members[0] }
func (d *demo) listeners() []*member { return d.members[1:] }

func (d *demo) logf(format string, args ...any) {
	fmt.Printf("%5.1f s  %s\n", time.Since(d.started).Seconds(), fmt.Sprintf(format, args...))
}

func (d *demo) runFailover(ctx context.Context, binary string) error {
	if err := d.startCall(ctx, binary, "ann", "bob", "cy"); err != nil {
		return err
	}
	talker := d.talker()
	if _, err := talker.call.RequestFloor(ctx); err != nil {
		return fmt.Errorf("asking for the floor: %w", err)
	}
	d.logf("%s takes the floor and starts a tune: PCMU, a packet every %v.", talker.name, radio.FrameTime)

	d.frames = tuneFrames()
	talked, start := make(chan error, 1), time.Now()
	go func() { talked <- d.talk(ctx) }()
	// A kill that always came just after a packet would flatter the gap.
	phase := rand.N(radio.FrameTime)
	for _, event := range []struct {
		at  time.Duration
		act func(context.Context) error
	}{{emergencyAt, d.raiseEmergency}, {killAt + phase, d.killCallNode}} {
		select {
		case <-time.After(time.Until(start.Add(event.at))):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if err := event.act(ctx); err != nil {
			return err
		}
	}
	if err := <-talked; err != nil {
		return fmt.Errorf("%s was cut off: %w", talker.name, err)
	}
	d.logf("%s finishes the tune.", talker.name)
	return nil
}

func (d *demo) startCall(ctx context.Context, binary string, names ...string) (err error) {
	system := testbed.System{Users: testbed.Users(names...), Settings: map[string]any{"record": "all"}}
	system.Groups = []testbed.Group{{ID: group, Members: system.UserIDs(), Codec: radio.PCMU.Name}}
	d.cluster, err = testbed.Start(ctx, testbed.Config{Binary: binary, System: system, Nodes: len(names), Layout: testbed.OneAddress})
	if err != nil {
		return err
	}
	d.logf("%d nodes are up on 127.0.0.1.", len(d.cluster.Nodes))
	for i, name := range names {
		node := d.cluster.Nodes[i]
		if err := d.join(ctx, name, node); err != nil {
			return fmt.Errorf("%s cannot join: %w", name, err)
		}
		d.logf("%s registers at %s and joins %s.", name, node.Name, groupName)
	}
	return nil
}

func (d *demo) join(ctx context.Context, name string, node *testbed.Node) error {
	m, err := d.addRadio(ctx, d.cluster.Radio(testbed.ID(name), node))
	if err != nil {
		return err
	}
	m.name = name
	m.call, err = m.radio.Join(ctx, group)
	return err
}

// addRadio adds a registered radio to the members.
func (d *demo) addRadio(ctx context.Context, cfg radio.Config) (m *member, err error) {
	m = &member{}
	cfg.Codec, cfg.OnVoice, cfg.Answering = radio.PCMU, m.heard.add, radio.AutoAnswer
	m.radio, err = radio.New(cfg)
	if err != nil {
		return nil, err
	}
	d.members = append(d.members, m)
	return m, m.radio.Register(ctx)
}

func (d *demo) talk(ctx context.Context) error {
	return d.talker().call.Talk(ctx, frameSource(d.frames))
}

func frameSource(left [][]byte) func() []byte {
	return func() (frame []byte) {
		if len(left) > 0 {
			frame, left = left[0], left[1:]
		}
		return frame
	}
}

func (d *demo) raiseEmergency(ctx context.Context) error {
	if _, err := d.talker().call.Modify(ctx, radio.Emergency()); err != nil {
		return fmt.Errorf("raising the emergency: %w", err)
	}
	for _, m := range d.listeners() {
		if _, err := m.call.Await(ctx, func(state radio.State) bool { return state.Level == model.Emergency }); err != nil {
			return fmt.Errorf("%s was not told of the emergency: %w", m.name, err)
		}
	}
	d.logf("%s declares an emergency, and every radio shows it.", d.talker().name)
	return nil
}

func (d *demo) killCallNode(ctx context.Context) error {
	session, err := onlySession(ctx, d.cluster.Nodes[0])
	if err != nil {
		return err
	}
	d.killed = d.cluster.Node(session.Node)
	d.killed.Kill()
	d.logf("kill -9 %d: that was %s, which carried the call.", d.killed.PID(), d.killed.Name)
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
func (d *demo) saveVoice(path string) error {
	worst := slices.MaxFunc(d.listeners(), func(a, b *member) int { return cmp.Compare(a.heard.gap(), b.heard.gap()) })
	packets := worst.heard.packets()
	if len(packets) == 0 {
		return errors.New(worst.name + " heard nothing")
	}
	fmt.Printf("\nThe gap: at most %d ms between two packets, where %d ms is normal. %s heard %d of %d.\n",
		worst.heard.gap().Milliseconds(), radio.FrameTime.Milliseconds(), worst.name, len(packets), len(d.frames))
	if err := os.WriteFile(path, audio.WAV(playOut(packets)), 0o644); err != nil {
		return err
	}
	fmt.Printf("What %s heard is in %s. The kill is %.1f s in.\n", worst.name, path, killAt.Seconds())
	return nil
}

func (d *demo) close() {
	for _, m := range d.members {
		m.radio.Close()
	}
	if d.cluster != nil {
		d.cluster.Close()
	}
}

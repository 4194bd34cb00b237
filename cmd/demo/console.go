package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/url"
	"os"
	"sync"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

const (
	// turnFrames is how long each talks, and pause how long the floor is then free.
	turnFrames = 200
	pause      = 500 * time.Millisecond
	// deskName is the visitor, who is a dispatcher.
	deskName = "desk"
)

// The talkgroups of a harbour. The first is the one of the failover demo.
var talkgroups = []struct {
	name  string
	users []string
}{
	{groupName, []string{"ann", "bob", "cy"}},
	{"quayside", []string{"tower", "crane-2", "tug-4"}},
	{"pilots", []string{"pilot-1", "launch"}},
}

var harbour = &model.Position{Latitude: 50.34, Longitude: -4.15}

// outline makes GeoJSON of points east and north of the harbour, in hundredths of a degree.
func outline(points ...[2]float64) map[string]any {
	var ring [][]float64
	for _, p := range append(points, points[0]) {
		ring = append(ring, []float64{harbour.Longitude + p[0]/100, harbour.Latitude + p[1]/100})
	}
	return map[string]any{"type": "Polygon", "coordinates": [][][]float64{ring}}
}

func harbourSystem() (system testbed.System) {
	desk := testbed.NewUser(deskName, testbed.Dispatcher)
	system.Users = []testbed.User{desk}
	for _, g := range talkgroups {
		members := testbed.System{Users: testbed.Users(g.users...)}
		system.Users = append(system.Users, members.Users...)
		system.Groups = append(system.Groups, testbed.Group{
			ID: testbed.ID(g.name), Members: append(members.UserIDs(), desk.ID), AutoAffiliate: []string{desk.ID},
			Codec: radio.PCMU.Name, Record: new(true),
		})
	}
	pilot, tower := testbed.ID("pilot-1"), testbed.ID("tower")
	system.Aliases = []testbed.Alias{{ID: testbed.ID("duty-pilot"), Users: []string{pilot, tower}, Fallback: true, Areas: []testbed.Area{
		{Name: "approaches", Users: []string{pilot},
			Geometry: outline([][2]float64{{-7, -5}, {6, -5}, {5, -1.5}, {2, 0}, {-3, 0}, {-5.5, -2}}...)},
		{Name: "inner basin", Users: []string{tower},
			Geometry: outline([][2]float64{{-3, 0}, {2, 0}, {3.5, 2}, {1.5, 3.8}, {-2.5, 3.4}, {-4, 1.6}}...)},
	}}}
	return system
}

// keepRunning brings the killed node back, adds to the running system, and keeps its radios talking until ctx ends.
func (d *demo) keepRunning(ctx context.Context) error {
	starting, cancel := context.WithTimeout(ctx, demoTimeout)
	defer cancel()
	if err := errors.Join(d.killed.Restart(), d.cluster.AwaitReady(starting), d.applyHarbour(starting)); err != nil {
		return err
	}
	earlier := map[string]*member{}
	for _, m := range d.members {
		earlier[m.name] = m
	}
	var talking sync.WaitGroup
	defer talking.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	place := 0
	for _, g := range talkgroups {
		var members []*member
		for i, name := range g.users {
			if m := earlier[name]; m != nil { // That radio records all that it hears, so a new one replaces it.
				_ = m.call.Hangup(starting)
				_ = m.radio.Deregister(starting)
			}
			cfg := d.cluster.Radio(testbed.ID(name), d.cluster.Nodes[i])
			cfg.Codec = radio.PCMU
			r, err := radio.New(cfg)
			if err != nil {
				return err
			}
			members = append(members, &member{name: name, radio: r})
		}
		d.members = append(d.members, members...)
		first := place
		place += len(members)
		talking.Go(func() { d.takeTurns(ctx, testbed.ID(g.name), members, first) })
	}
	fmt.Printf("\nThe console: http://%s\nIts token:   %s\n", d.cluster.Nodes[0].HTTP, d.cluster.Token)
	login := url.Values{"token": {d.cluster.Token}, "user": {deskName}, "password": {testbed.Password(testbed.ID(deskName))}}
	fmt.Printf("To listen and talk too: http://%s/#%s\n\nTry kill -9 on a node:", d.cluster.Nodes[0].HTTP, login.Encode())
	for _, n := range d.cluster.Nodes {
		fmt.Printf("  %s is %d", n.Name, n.PID())
	}
	fmt.Println("\nCtrl-C ends the demo.")
	<-ctx.Done()
	return nil
}

func (d *demo) applyHarbour(ctx context.Context) error {
	yaml, err := harbourSystem().YAML()
	if err != nil {
		return err
	}
	path := d.killed.Dir() + "-harbour.yaml"
	return errors.Join(os.WriteFile(path, yaml, 0o600), d.killed.Operate(ctx, "apply", path))
}

// takeTurns ignores errors, because the visitor may end calls, disable users and kill nodes.
func (d *demo) takeTurns(ctx context.Context, group string, members []*member, firstPlace int) {
	for turn := 0; ctx.Err() == nil; turn++ {
		step, cancel := context.WithTimeout(ctx, 2*turnFrames*radio.FrameTime)
		for i, m := range members {
			const goldenAngle = 2.4 // It spreads any number of radios evenly.
			place := float64(firstPlace + i)
			angle, reach := place*goldenAngle+float64(turn)/50, 0.014*math.Sqrt(place+1)
			north, east := reach*math.Sin(angle)-0.01, 1.3*reach*math.Cos(angle)
			at := &model.Position{Latitude: harbour.Latitude + north, Longitude: harbour.Longitude + east}
			if cmp.Or(m.radio.Register(step), m.radio.ReportLocation(step, at)) == nil && (m.call == nil || m.call.Err() != nil) {
				m.call, _ = m.radio.Join(step, group)
			}
		}
		if call := members[turn%len(members)].call; call != nil {
			if _, err := call.RequestFloor(step); err == nil {
				_ = call.Talk(step, frameSource(d.frames[:min(len(d.frames), turnFrames)]))
				_ = call.ReleaseFloor(step)
			}
		}
		cancel()
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

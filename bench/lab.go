package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strconv"
	"sync"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// longCall keeps the server's talk and hang timers out of a run.
const longCall = 18 * time.Hour

// lab is where scenarios get their clusters.
type lab struct {
	binary string
	nodes  int
	// servers, if any, are the nodes of a cluster that is running already.
	servers []string
	token   string
	// printSystem, if set, gets the provisioning in place of any cluster.
	printSystem io.Writer
}

var errPrinted = errors.New("only the system was asked for")

// onlyLocal marks the command of a scenario that needs the nodes' processes, or loopback addresses.
var onlyLocal = map[string]string{"local": "true"}

func errNeedsLocal(what string) error {
	return fmt.Errorf("%s needs a cluster of its own, so it does not work with --server", what)
}

func (l *lab) remote() bool { return len(l.servers) > 0 }

// rig is a running cluster and its radios. Users are known by number.
type rig struct {
	*testbed.Cluster

	mu     sync.Mutex
	radios []*radio.Radio
}

func userName(user int) string { return "user-" + strconv.Itoa(user) }
func userID(user int) string   { return testbed.ID(userName(user)) }
func groupID(group int) string { return testbed.ID("group-" + strconv.Itoa(group)) }

// systemOfUsers has users, and no group.
func systemOfUsers(users int) (s testbed.System) {
	for user := range users {
		s.Users = append(s.Users, testbed.User{ID: userID(user), Password: testbed.Password(userID(user)), Role: testbed.Member})
	}
	return s
}

// systemOfGroups has chat groups, each of the next so many users.
func systemOfGroups(groups, members int) testbed.System {
	s := systemOfUsers(groups * members)
	users := s.UserIDs()
	for group := range groups {
		s.Groups = append(s.Groups, testbed.Group{
			ID: groupID(group), Members: users[group*members:][:members],
			MaxParticipants: members, MaxTalkTime: longCall, HangTime: longCall,
		})
	}
	return s
}

func (l *lab) start(ctx context.Context, system testbed.System, adjust ...func(*testbed.Config)) (*rig, error) {
	cfg := testbed.Config{Binary: l.binary, Nodes: l.nodes, System: system, Flags: []string{"--limit-exempt", "127.0.0.0/8"}}
	if runtime.GOOS != "linux" {
		cfg.Layout = testbed.OneAddress
	}
	for _, f := range adjust {
		f(&cfg)
	}
	if l.printSystem != nil {
		file, err := system.YAML()
		if err == nil {
			_, err = l.printSystem.Write(file)
		}
		return nil, cmp.Or(err, errPrinted)
	}
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	defer cancel()
	if l.remote() {
		cluster, err := testbed.Attach(ctx, l.servers, l.token)
		return &rig{Cluster: cluster}, err
	}
	cluster, err := testbed.Start(ctx, cfg)
	return &rig{Cluster: cluster}, err
}

func (r *rig) close() {
	for _, device := range r.radios {
		device.Close()
	}
	r.Close()
}

func (r *rig) register(ctx context.Context, user int, adjust func(*radio.Config)) (*radio.Radio, error) {
	device, err := r.switchOn(user, adjust)
	if err != nil {
		return nil, err
	}
	return device, device.Register(ctx)
}

// switchOn returns a user's radio. Users take the nodes in turn.
func (r *rig) switchOn(user int, adjust func(*radio.Config)) (*radio.Radio, error) {
	cfg := r.Radio(userID(user), r.Nodes[user%len(r.Nodes)])
	cfg.RTCPMux = true // A socket fewer for each call.
	adjust(&cfg)
	device, err := radio.New(cfg)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	r.radios = append(r.radios, device)
	r.mu.Unlock()
	return device, nil
}

// join registers a user, and joins its group's call.
func (r *rig) join(ctx context.Context, user, group int, adjust func(*radio.Config)) (*radio.Call, error) {
	device, err := r.register(ctx, user, adjust)
	if err != nil {
		return nil, err
	}
	return device.Join(ctx, groupID(group))
}

// total returns a counter's sum over the nodes.
func (r *rig) total(ctx context.Context, metric string) (sum float64, err error) {
	for _, node := range r.Nodes {
		metrics, err := node.Metrics(ctx)
		if err != nil {
			return 0, err
		}
		sum += metrics.Sum(metric)
	}
	return sum, nil
}

// settled waits until a counter has stopped rising, and returns its total.
func (r *rig) settled(ctx context.Context, metric string) (float64, error) {
	const quiet = 50 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for last := -1.0; ; {
		now, err := r.total(ctx, metric)
		if err != nil || now == last {
			return now, err
		}
		if last = now; wake.Sleep(ctx, quiet) != nil {
			return 0, fmt.Errorf("%s is still rising: %w", metric, context.Cause(ctx))
		}
	}
}

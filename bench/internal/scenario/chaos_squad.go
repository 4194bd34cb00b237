package scenario

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/bench/internal/harness"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

const (
	// squadSize gives each of two sites a radio of each kind: on UDP and on TLS, behind NAT and not.
	squadSize = 8
	// squadKeepAlive is short, because a radio on UDP whose node is out of reach cannot be called until it has noticed that.
	squadKeepAlive = time.Second
)

// The squad's groups. One has an emergency from before each fault, and in the other they are raised while it lasts.
var earlierGroup, laterGroup = testbed.ID("squad-earlier"), testbed.ID("squad-later")

// squad is the radios that are served in isolation. They answer every call, and so follow one that moves.
type squad struct {
	cluster *harness.Cluster
	radios  [squadSize]*squadRadio
	raisers map[string][]string // By group: the user of each emergency so far.
}

// squadRadio is one radio of a squad.
type squadRadio struct {
	*radio.Radio
	far, hidden, tls bool

	mu    sync.Mutex
	calls map[string][]*radio.Call // By group.
	heard map[*radio.Call]bool
}

// provisionSquad adds a squad's users and groups after those that a system has.
func provisionSquad(system *testbed.System) {
	first := len(system.Users)
	system.Users = harness.SystemOfUsers(first + squadSize).Users
	for _, id := range []string{earlierGroup, laterGroup} {
		system.Groups = append(system.Groups, testbed.Group{
			ID: id, Members: system.UserIDs()[first:], MaxTalkTime: harness.LongCall, EmergencyTimeout: harness.LongCall,
		})
	}
}

// switchOn registers the radios of the users from first on. The second half is at the far site.
func (s *squad) switchOn(ctx context.Context, first int) error {
	return harness.ForUsers(ctx, first, first+squadSize, func(ctx context.Context, user int) (err error) {
		r := &squadRadio{far: user-first >= squadSize/2, calls: map[string][]*radio.Call{}, heard: map[*radio.Call]bool{}}
		r.Radio, err = radio.New(r.configure(s.cluster, user))
		if err != nil {
			return err
		}
		s.radios[user-first] = r
		if err := r.Register(ctx); err != nil {
			return err
		}
		go r.StayRegistered(context.WithoutCancel(ctx), func(netip.AddrPort, error) {})
		return r.Affiliate(ctx, earlierGroup, laterGroup)
	})
}

func (r *squadRadio) configure(cluster *harness.Cluster, user int) radio.Config {
	network := cluster.Network
	r.hidden, r.tls = network != nil && harness.BehindNAT(user), network != nil && harness.OverTLS(user)
	cfg := cluster.Radio(harness.UserID(user), cluster.Edge(user))
	if r.tls {
		cfg = cluster.SecureRadio(cfg.User, cluster.Edge(user))
	}
	switch {
	case r.hidden && r.far:
		cfg.Address, cfg.PrivateAddress = network.FarHidden(), network.FarHidden()
	case r.hidden:
		cfg.Address, cfg.PrivateAddress = network.Hidden(), network.Hidden()
	case r.far && network != nil:
		cfg.Address = network.FarPublic()
	}
	cfg.RTCPMux, cfg.KeepAlive, cfg.Answering, cfg.OnVoice = true, squadKeepAlive, radio.AutoAnswer, r.onVoice
	return cfg
}

func (s *squad) close() {
	for _, r := range s.radios {
		if r != nil {
			r.Close()
		}
	}
}

func (r *squadRadio) String() string {
	return fmt.Sprintf("%s (far %v, NAT %v, TLS %v, now at %v)", r.User(), r.far, r.hidden, r.tls, r.Node())
}

func (r *squadRadio) onVoice(call *radio.Call, _ radio.Voice) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.heard[call] = true
}

// takeHeard reports whether a call has had voice since the radio was last asked.
func (r *squadRadio) takeHeard(call *radio.Call) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer clear(r.heard)
	return r.heard[call]
}

// callsIn returns the radio's calls in a group that have not ended.
func (r *squadRadio) callsIn(group string) []*radio.Call {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, call := range r.Calls.Drain() {
		invitedTo := call.Invitation().Info().GetCallingGroup()
		r.calls[invitedTo] = append(r.calls[invitedTo], call)
	}
	r.calls[group] = slices.DeleteFunc(r.calls[group], func(call *radio.Call) bool { return call.Err() != nil })
	return slices.Clone(r.calls[group])
}

// raise presses the emergency button until that is answered, as a user would.
func (r *squadRadio) raise(ctx context.Context, group string) error {
	return testbed.Poll(ctx, func() error {
		call, err := r.Join(ctx, group, radio.Emergency())
		if err != nil {
			return fmt.Errorf("%v raising an emergency: %w", r, err)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.calls[group] = append(r.calls[group], call)
		return nil
	})
}

// cancel asks until it is answered. It uses a MESSAGE, since a call from before an isolation takes no cancellation.
func (r *squadRadio) cancel(ctx context.Context, group string) error {
	return testbed.Poll(ctx, func() error {
		if err := r.SendMessage(ctx, group, radio.CancelEmergency()); err != nil {
			return fmt.Errorf("%v cancelling an emergency: %w", r, err)
		}
		return nil
	})
}

// sessionOf returns the number in a call's session identity. The rest of that differs with each radio's node.
func sessionOf(call *radio.Call) uint64 {
	user, _, _ := strings.Cut(call.Identity(), "@")
	id, _ := strconv.ParseUint(user[strings.LastIndex(user, "-")+1:], 16, 64)
	return id
}

func sameSession(a, b *radio.Call) bool { return sessionOf(a) != 0 && sessionOf(a) == sessionOf(b) }

func isIsolated(call *radio.Call) bool { return model.IsIsolated(sessionOf(call)) }

func describeCalls(calls []*radio.Call) (described []string) {
	for _, call := range calls {
		described = append(described, fmt.Sprintf("%s %+v", call.Identity(), call.State()))
	}
	return described
}

// oneCall returns each radio's call in a group, if it has just one, at that level, and all have the same.
func oneCall(radios []*squadRadio, group string, level model.Level) (legs []*radio.Call, _ error) {
	for _, r := range radios {
		// The server invites again if an answer may have been lost with a connection, so the newest leg of a call is the one that counts.
		calls := r.callsIn(group)
		slices.Reverse(calls)
		calls = slices.CompactFunc(calls, sameSession)
		if len(calls) != 1 || calls[0].State().Phase != radio.Established || calls[0].State().Level != level {
			return nil, fmt.Errorf("%v should have one call in %s at level %v, and has %q", r, group, level, describeCalls(calls))
		}
		legs = append(legs, calls[0])
		if !sameSession(legs[0], calls[0]) {
			return nil, fmt.Errorf("%v and %v are in two calls of %s: %q", radios[0], r, group, describeCalls(legs))
		}
	}
	return legs, nil
}

func awaitOneCall(ctx context.Context, radios []*squadRadio, group string, level model.Level) (legs []*radio.Call, _ error) {
	err := testbed.Poll(ctx, func() (err error) {
		legs, err = oneCall(radios, group, level)
		return err
	})
	return legs, err
}

// awaitOneFloor checks the floor of an emergency call. It begins again if a leg ends meanwhile, and so requires a new one:
// the server replaces a leg whose radio has turned to another node before its answer arrived.
func awaitOneFloor(ctx context.Context, radios []*squadRadio, group string, talker, rival int) error {
	for {
		legs, err := awaitOneCall(ctx, radios, group, model.Emergency)
		if err != nil {
			return err
		}
		attempt, stop := context.WithCancel(ctx)
		for _, leg := range legs {
			go func() {
				_, _ = leg.Await(attempt, func(s radio.State) bool { return s.Phase == radio.Ended })
				stop()
			}()
		}
		err = checkOneFloor(attempt, radios, legs, talker, rival)
		stop()
		if err == nil || !slices.ContainsFunc(legs, func(leg *radio.Call) bool { return leg.Err() != nil }) {
			return err
		}
	}
}

// checkOneFloor has one radio take the floor of their call. A rival must be denied it, and all must hear the talker.
func checkOneFloor(ctx context.Context, radios []*squadRadio, legs []*radio.Call, talker, rival int) error {
	// The server denies the floor until it has read another radio's answer to its invitation.
	err := testbed.Poll(ctx, func() error {
		_, err := legs[talker].RequestFloor(ctx)
		return err
	})
	if err != nil {
		return fmt.Errorf("%v asking for the floor: %w", radios[talker], err)
	}
	_, err = legs[rival].RequestFloor(ctx)
	if _, isDenied := errors.AsType[*radio.Denial](err); !isDenied {
		return errors.Join(err, fmt.Errorf("%v was not denied the floor of %v", radios[rival], radios[talker]))
	}
	for i, r := range radios {
		r.takeHeard(legs[i])
		err := testbed.Poll(ctx, func() error {
			if i == talker || r.takeHeard(legs[i]) {
				return nil
			}
			unheard := fmt.Errorf("%v does not hear %v: %q", r, radios[talker], describeCalls(legs))
			return errors.Join(unheard, legs[talker].Send(make([]byte, frameBytes)))
		})
		if err != nil {
			return err
		}
	}
	return legs[talker].ReleaseFloor(ctx)
}

// hangUp ends the squad's calls, and waits until the cluster has none of them left.
func (s *squad) hangUp(ctx context.Context) error {
	for _, r := range s.radios {
		for _, call := range append(r.callsIn(earlierGroup), r.callsIn(laterGroup)...) {
			err := call.Hangup(ctx)
			if err != nil && radio.StatusOf(err) != sip.StatusCallTransactionDoesNotExists { // The server has given up a replaced leg.
				return fmt.Errorf("%v hanging up: %w", r, err)
			}
		}
	}
	return testbed.Poll(ctx, func() error {
		sessions, err := s.cluster.Nodes[0].Sessions(ctx)
		for _, session := range sessions {
			if session.Group == earlierGroup || session.Group == laterGroup {
				return fmt.Errorf("all have hung up, but the server has %+v", session)
			}
		}
		return err
	})
}

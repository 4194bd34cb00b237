package scenario

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/bench/internal/harness"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

const (
	// keepAlive is the default of holdfast radio.
	keepAlive = 15 * time.Second
	// crewSize gives each of three nodes a radio of each kind: on UDP and on TLS, behind NAT and not.
	crewSize = 12
	// alarmTarget is how soon after a node's failure its idle radios should be in an emergency call.
	alarmTarget = 2 * time.Second
)

// switchOn registers a radio. On the test network, it then keeps itself within reach as holdfast radio does, until it is closed.
func switchOn(ctx context.Context, cluster *harness.Cluster, user int, onVoice func(*radio.Call, radio.Voice)) (*radio.Radio, error) {
	device, err := cluster.Register(ctx, user, func(cfg *radio.Config) {
		cfg.OnVoice, cfg.Answering = onVoice, radio.AutoAnswer
		if cluster.Network != nil {
			cfg.KeepAlive = keepAlive
		}
	})
	if err == nil && cluster.Network != nil {
		go device.StayRegistered(context.WithoutCancel(ctx), func(netip.AddrPort, error) {})
	}
	return device, err
}

// crew is radios on the test network that are idle, until an emergency in one of their groups calls them in.
type crew struct {
	cluster *harness.Cluster
	groups  []string
	radios  []*idleRadio
}

// idleRadio is one radio of a crew.
type idleRadio struct {
	*radio.Radio
	home        netip.AddrPort // The node that it began with.
	edge        *testbed.Node  // The same node.
	hidden, tls bool

	mu    sync.Mutex
	calls []*radio.Call
	// When it first knew of the present emergency, and when it first heard the caller.
	told, heard time.Time
	// endings says how each call of the present emergency ended, to explain one that the server still has.
	endings []string
}

// provisionCrew adds a crew's users and groups after those that a system has.
func provisionCrew(system *testbed.System, groups int) {
	first := len(system.Users)
	system.Users = harness.SystemOfUsers(first + crewSize).Users
	for group := range groups {
		system.Groups = append(system.Groups, testbed.Group{
			ID: crewGroupID(group), Members: system.UserIDs()[first:], MaxTalkTime: harness.LongCall, EmergencyTimeout: harness.LongCall,
		})
	}
}

func crewGroupID(group int) string { return testbed.ID(fmt.Sprint("crew-", group)) }

// newCrew switches on the radios of the users from first on.
func newCrew(ctx context.Context, cluster *harness.Cluster, first, groups int) (*crew, error) {
	c := &crew{cluster: cluster, radios: make([]*idleRadio, crewSize)}
	for group := range groups {
		c.groups = append(c.groups, crewGroupID(group))
	}
	return c, harness.ForUsers(ctx, first, first+crewSize, func(ctx context.Context, user int) (err error) {
		r := &idleRadio{edge: cluster.Edge(user), hidden: harness.BehindNAT(user), tls: harness.OverTLS(user)}
		r.Radio, err = switchOn(ctx, cluster, user, r.onVoice)
		if err != nil {
			return err
		}
		r.home, c.radios[user-first] = r.Node(), r
		go r.takeCalls(context.WithoutCancel(ctx))
		return r.Affiliate(ctx, c.groups...)
	})
}

func (r *idleRadio) String() string {
	return fmt.Sprintf("%s (NAT %v, TLS %v, now at %v)", r.User(), r.hidden, r.tls, r.Node())
}

// takeCalls ends when the radio is closed.
func (r *idleRadio) takeCalls(ctx context.Context) {
	for {
		call, err := r.Calls.Next(ctx)
		if err != nil {
			return
		}
		go r.follow(ctx, call)
	}
}

// follow notes when a call is established as an emergency call. It returns then, or when the call has ended.
func (r *idleRadio) follow(ctx context.Context, call *radio.Call) {
	r.mu.Lock()
	r.calls = append(r.calls, call)
	r.mu.Unlock()
	_, err := call.Await(ctx, func(s radio.State) bool { return s.Phase == radio.Established && s.Level == model.Emergency })
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil && r.told.IsZero() {
		r.told = time.Now()
	}
}

func (r *idleRadio) onVoice(_ *radio.Call, v radio.Voice) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.heard.IsZero() {
		r.heard = v.At
	}
}

func (r *idleRadio) times() (told, heard time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.told, r.heard
}

func (r *idleRadio) callStates() (states []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, call := range r.calls {
		states = append(states, fmt.Sprintf("%+v, ended by %v", call.State(), call.Err()))
	}
	return states
}

// hangUp also ends a call that the server no longer knows, as when a second invitation has replaced it.
func (r *idleRadio) hangUp(ctx context.Context) error {
	r.mu.Lock()
	calls := r.calls
	r.calls = nil
	r.mu.Unlock()
	for _, call := range calls {
		before, endedBy := call.State(), call.Err()
		err := call.Hangup(ctx)
		r.mu.Lock()
		r.endings = append(r.endings, fmt.Sprintf("%v hung up on %+v, which had ended by %v: %v", r, before, endedBy, err))
		r.mu.Unlock()
		if err != nil && radio.StatusOf(err) != sip.StatusCallTransactionDoesNotExists {
			return fmt.Errorf("%v hanging up: %w", r, err)
		}
	}
	return nil
}

// alarm is one emergency call to a crew.
type alarm struct {
	crew   *crew
	caller *idleRadio
	group  string
	raised time.Time

	answered    chan struct{} // Once it is closed, the fields below are set.
	call        *radio.Call
	err         error
	refusal     error // Of the first attempt that failed.
	stopTalking context.CancelFunc
}

// raise has a radio press its emergency button until it is answered, as a user would, and then talk. It does not wait for that.
func (c *crew) raise(ctx context.Context, caller *idleRadio, group string) *alarm {
	for _, r := range c.radios {
		r.mu.Lock()
		r.told, r.heard, r.endings = time.Time{}, time.Time{}, nil
		r.mu.Unlock()
	}
	a := &alarm{crew: c, caller: caller, group: group, raised: time.Now(), answered: make(chan struct{})}
	ctx, a.stopTalking = context.WithCancel(ctx)
	go func() {
		a.err = harness.Step(ctx, caller.String()+" raising an emergency", a.press)
		close(a.answered)
		if a.err == nil { // If the caller cannot talk, the others hear nothing and the check fails.
			_ = a.call.Talk(ctx, func() []byte { return make([]byte, frameBytes) })
		}
	}()
	return a
}

func (a *alarm) press(ctx context.Context) error {
	return testbed.Poll(ctx, func() (err error) {
		a.call, err = a.caller.Join(ctx, a.group, radio.Emergency(), radio.ImplicitRequest())
		if a.refusal == nil {
			a.refusal = err
		}
		return err
	})
}

func (a *alarm) callees() []*idleRadio {
	return slices.DeleteFunc(slices.Clone(a.crew.radios), func(r *idleRadio) bool { return r == a.caller })
}

// checkTold names the radios that are not in the emergency call yet.
func (a *alarm) checkTold() (err error) {
	for _, r := range a.callees() {
		if told, _ := r.times(); told.IsZero() {
			err = errors.Join(err, fmt.Errorf("%v has not been told of the emergency of %v", r, a.caller))
		}
	}
	return err
}

// lastTold returns when the last radio was told.
func (a *alarm) lastTold() (last time.Time) {
	for _, r := range a.callees() {
		if told, _ := r.times(); told.After(last) {
			last = told
		}
	}
	return last
}

// await waits until the caller has been answered, and every other radio is in the call and has heard the caller.
func (a *alarm) await(ctx context.Context) error {
	<-a.answered
	if a.err != nil {
		return errors.Join(a.err, a.checkTold())
	}
	err := a.awaitHeard(ctx)
	if err == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), alarmTarget)
	defer cancel()
	session, askErr := a.crew.session(ctx, a.group)
	return errors.Join(fmt.Errorf("%w; the server has %+v", err, session), askErr)
}

func (a *alarm) awaitHeard(ctx context.Context) error {
	return testbed.Poll(ctx, func() error {
		if err := a.checkTold(); err != nil {
			return err
		}
		for _, r := range a.callees() {
			if _, heard := r.times(); heard.IsZero() {
				return fmt.Errorf("%v, with %q, does not hear %v, who has %+v", r, r.callStates(), a.caller, a.call.State())
			}
		}
		return nil
	})
}

// end cancels the emergency, and waits until the crew is idle again. It must follow await.
func (a *alarm) end(ctx context.Context) error {
	a.stopTalking()
	if _, err := a.call.Modify(ctx, radio.CancelEmergency()); err != nil {
		return fmt.Errorf("%v cancelling its emergency: %w", a.caller, err)
	}
	if err := a.call.Hangup(ctx); err != nil {
		return fmt.Errorf("%v hanging up: %w", a.caller, err)
	}
	return testbed.Poll(ctx, func() error {
		err := harness.ForUsers(ctx, 0, crewSize, func(ctx context.Context, i int) error { return a.crew.radios[i].hangUp(ctx) })
		if err != nil {
			return err
		}
		session, err := a.crew.session(ctx, a.group)
		if err == nil && len(session.Participants) > 0 {
			err = fmt.Errorf("all have hung up, but the server has %+v: %q", session, a.crew.endingsOf(session.Participants))
		}
		return err
	})
}

func (c *crew) endingsOf(users []string) (endings []string) {
	for _, r := range c.radios {
		if slices.Contains(users, r.User()) {
			r.mu.Lock()
			endings = append(endings, r.endings...)
			r.mu.Unlock()
		}
	}
	return endings
}

// session returns a group's call, or the zero value if it has none.
func (c *crew) session(ctx context.Context, group string) (testbed.Session, error) {
	sessions, err := c.cluster.Nodes[0].Sessions(ctx)
	if i := slices.IndexFunc(sessions, func(s testbed.Session) bool { return s.Group == group }); i >= 0 {
		return sessions[i], err
	}
	return testbed.Session{}, err
}

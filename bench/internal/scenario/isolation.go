package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

const (
	isolatedAlarmTarget = 3 * time.Second
	isolatedCallTarget  = 10 * time.Second
	mergeTarget         = 5 * time.Second
	// steadyAlarms is how many emergencies a round times with a quorum, and again once the isolation has begun.
	steadyAlarms = 5
)

// isolation measures how soon a node without a quorum serves, and how soon its calls are merged afterwards.
type isolation struct {
	rounds int

	firstAlarm, firstCall      report.Histogram
	wholeAlarms, laterAlarms   report.Histogram
	mergeSilent, mergeSpeaking report.Histogram
}

// quorumLoss is a way to lose the quorum. It returns the repair.
type quorumLoss struct {
	name   string
	strike func(cluster *harness.Cluster, survivor *testbed.Node) (repair func() error, _ error)
	// allSurvive is set if each node is then an island, with a call of its own.
	allSurvive bool
}

var quorumLosses = []quorumLoss{
	{name: "two nodes crash", strike: crashOthers},
	{name: "two nodes lose power", strike: powerOffOthers},
	{name: "all links are cut", strike: cutAllLinks, allSurvive: true},
}

func (s *isolation) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "isolation",
		Short:       "Emergencies and calls without a quorum, and the merge afterwards",
		Annotations: alwaysOnNetwork,
		Long: "Take the quorum from a node: kill the other two, cut their power, or cut every link. At that moment raise an\n" +
			"emergency there and make a private call, and measure until they are served. Time more emergencies, as also before\n" +
			"the fault. Then repair it, and measure until all who were in a call of one group hear one talker in one call.\n" +
			"Six rounds try each fault with talkers who pause at the repair, and with talkers who do not.",
	}
	CountFlag(cmd.Flags(), &s.rounds, "rounds", 18, 1, "faults in all")
	return cmd
}

func (s *isolation) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if env.Nodes != 3 {
		return errors.New("isolation gives each of three nodes a radio of each kind, so --nodes must be 3")
	}
	for i := range s.rounds {
		round := isolationRound{figures: s, loss: quorumLosses[i%len(quorumLosses)], speaking: i%2 == 1}
		if err := round.run(ctx, env); err != nil {
			return fmt.Errorf("round %d, in which %s: %w", i+1, round.loss.name, err)
		}
	}
	r.Spread("first_emergency", "quorum's loss to hearing an emergency call", &s.firstAlarm).WantMax(isolatedAlarmTarget)
	r.Spread("first_call", "quorum's loss to a private call's answer", &s.firstCall).WantMax(isolatedCallTarget)
	r.Spread("emergency_whole", "press to hearing it, with a quorum", &s.wholeAlarms)
	r.Spread("emergency_isolated", "press to hearing it, in isolation", &s.laterAlarms)
	r.Spread("merge_silent", "repair to one call, in a pause", &s.mergeSilent).WantMax(mergeTarget)
	if s.mergeSpeaking.Count() > 0 {
		r.Spread("merge_speaking", "repair to one call, with no pause", &s.mergeSpeaking).WantMax(mergeTarget)
	}
	return nil
}

// isolationRound is one fault and its repair, on a cluster of its own.
type isolationRound struct {
	figures  *isolation
	loss     quorumLoss
	speaking bool // The talkers do not pause for the merge.

	cluster        *harness.Cluster
	crew           *crew
	unusedGroups   []string
	caller, callee *radio.Radio // Of the private call.
}

func (r *isolationRound) run(ctx context.Context, env *harness.Environment) (err error) {
	const groups = 2*steadyAlarms + 2
	// The private call needs only two of these, but users take the nodes in turn, and the crew must begin with the first node.
	system := harness.SystemOfUsers(crewSize)
	provisionCrew(&system, groups)
	r.cluster, err = env.Start(ctx, system)
	if err != nil {
		return err
	}
	defer r.cluster.Close()
	r.crew, err = newCrew(ctx, r.cluster, crewSize, groups)
	if err != nil {
		return err
	}
	r.unusedGroups = r.crew.groups
	r.caller, err = switchOn(ctx, r.cluster, 0, nil)
	if err != nil {
		return err
	}
	r.callee, err = switchOn(ctx, r.cluster, len(r.cluster.Nodes), nil)
	if err != nil {
		return err
	}
	if err := r.strikeAndRepair(ctx); err != nil {
		return withLogs(r.cluster, err)
	}
	return nil
}

func (r *isolationRound) strikeAndRepair(ctx context.Context) error {
	survivor := r.cluster.Nodes[0]
	if err := r.timeAlarms(ctx, survivor, &r.figures.wholeAlarms); err != nil {
		return err
	}
	struck := time.Now()
	repair, err := r.loss.strike(r.cluster, survivor)
	if err != nil {
		return err
	}
	var first errgroup.Group
	first.Go(func() error { return r.timeAlarm(ctx, survivor, struck, &r.figures.firstAlarm) })
	first.Go(func() error { return r.timePrivateCall(ctx, struck) })
	if err := first.Wait(); err != nil {
		return err
	}
	if err := r.timeAlarms(ctx, survivor, &r.figures.laterAlarms); err != nil {
		return err
	}
	islands := []*testbed.Node{survivor}
	if r.loss.allSurvive {
		islands = r.cluster.Nodes
	}
	return r.timeMerge(ctx, islands, repair)
}

func (r *isolationRound) nextGroup() string {
	group := r.unusedGroups[0]
	r.unusedGroups = r.unusedGroups[1:]
	return group
}

// island returns the part of the crew that began at a node.
func (r *isolationRound) island(node *testbed.Node) *crew {
	elsewhere := func(radio *idleRadio) bool { return radio.edge != node }
	return &crew{cluster: r.cluster, radios: slices.DeleteFunc(slices.Clone(r.crew.radios), elsewhere)}
}

// raise returns once a node's radios hear an emergency call that one of them has made.
func (r *isolationRound) raise(ctx context.Context, node *testbed.Node, group string) (*alarm, error) {
	island := r.island(node)
	a := island.raise(ctx, island.radios[0], group)
	return a, harness.Step(ctx, "an emergency at "+node.Name, a.await)
}

func (r *isolationRound) timeAlarm(ctx context.Context, node *testbed.Node, from time.Time, times *report.Histogram) error {
	a, err := r.raise(ctx, node, r.nextGroup())
	a.stopTalking()
	if err == nil {
		times.Record(lastHeard(a.callees()).Sub(from))
	}
	return err
}

func (r *isolationRound) timeAlarms(ctx context.Context, node *testbed.Node, times *report.Histogram) error {
	for range steadyAlarms {
		if err := r.timeAlarm(ctx, node, time.Now(), times); err != nil {
			return err
		}
	}
	return nil
}

func (r *isolationRound) timePrivateCall(ctx context.Context, from time.Time) error {
	return harness.Step(ctx, "a private call", func(ctx context.Context) error {
		return testbed.Poll(ctx, func() error {
			call, err := r.caller.CallUser(ctx, r.callee.User(), radio.AutomaticCommencement())
			if err != nil {
				return err
			}
			r.figures.firstCall.Record(time.Since(from))
			return call.Hangup(ctx)
		})
	})
}

// timeMerge gives each island an emergency call of the same group, and measures from the repair until they are one.
func (r *isolationRound) timeMerge(ctx context.Context, islands []*testbed.Node, repair func() error) error {
	group, times := r.nextGroup(), &r.figures.mergeSpeaking
	var members []*idleRadio
	var alarms []*alarm
	for _, node := range islands {
		a, err := r.raise(ctx, node, group)
		defer a.stopTalking()
		if err != nil {
			return err
		}
		members, alarms = append(members, a.crew.radios...), append(alarms, a)
	}
	if !r.speaking {
		times = &r.figures.mergeSilent
		for _, a := range alarms {
			a.stopTalking()
			if err := a.call.ReleaseFloor(ctx); err != nil {
				return err
			}
		}
	}
	repaired := time.Now()
	if err := repair(); err != nil {
		return err
	}
	if err := harness.Step(ctx, "the merge", func(ctx context.Context) error { return r.awaitOneFloor(ctx, group, members) }); err != nil {
		return err
	}
	times.Record(lastHeard(members[1:]).Sub(repaired))
	return nil
}

// awaitOneFloor waits until the members are in the replicated call of a group, and all hear the first, whom the last cannot interrupt.
func (r *isolationRound) awaitOneFloor(ctx context.Context, group string, members []*idleRadio) error {
	var legs []*radio.Call
	if err := testbed.Poll(ctx, func() (err error) {
		legs, err = r.legsOfOneCall(ctx, group, members)
		return err
	}); err != nil {
		return err
	}
	for _, member := range members {
		member.forgetVoice()
	}
	if _, err := legs[0].RequestFloor(ctx); err != nil {
		return fmt.Errorf("%v asking for the floor: %w", members[0], err)
	}
	ctx, stopTalking := context.WithCancel(ctx)
	defer stopTalking()
	go func() { _ = legs[0].Talk(ctx, func() []byte { return make([]byte, frameBytes) }) }() // If it cannot, nobody hears it.
	if err := testbed.Poll(ctx, func() error { return checkHeard(members[1:]) }); err != nil {
		return err
	}
	if _, err := legs[len(legs)-1].RequestFloor(ctx); err == nil {
		return fmt.Errorf("both %v and %v have the floor", members[0], members[len(members)-1])
	}
	return nil
}

// legsOfOneCall returns each member's leg, if the replicated call has all of them, and none has another.
func (r *isolationRound) legsOfOneCall(ctx context.Context, group string, members []*idleRadio) (legs []*radio.Call, _ error) {
	session, err := r.crew.session(ctx, group)
	if err != nil {
		return nil, err
	}
	// A radio knows the identity with the address of its node for a host.
	identity, _, _ := strings.Cut(session.Identity, "@")
	for _, member := range members {
		calls := member.callsOf(group)
		if len(calls) != 1 || !strings.HasPrefix(calls[0].Identity(), identity+"@") || !slices.Contains(session.Participants, member.User()) {
			return nil, fmt.Errorf("%v has %q, and the server has %+v", member, member.callStates(), session)
		}
		legs = append(legs, calls[0])
	}
	return legs, nil
}

// callsOf returns the established calls of a group to which the radio was invited.
func (r *idleRadio) callsOf(group string) []*radio.Call {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.calls), func(c *radio.Call) bool {
		return c.State().Phase != radio.Established || c.Invitation().Body.GetInfo().GetCallingGroup() != group
	})
}

func (r *idleRadio) forgetVoice() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.heard = time.Time{}
}

func checkHeard(radios []*idleRadio) error {
	for _, r := range radios {
		if _, heard := r.times(); heard.IsZero() {
			return fmt.Errorf("%v, with %q, hears nobody", r, r.callStates())
		}
	}
	return nil
}

// lastHeard returns when the last of some radios had both been told of an emergency and heard its talker.
func lastHeard(radios []*idleRadio) time.Time {
	var times []time.Time
	for _, r := range radios {
		told, heard := r.times()
		times = append(times, told, heard)
	}
	return slices.MaxFunc(times, time.Time.Compare)
}

func crashOthers(cluster *harness.Cluster, survivor *testbed.Node) (repair func() error, _ error) {
	others := cluster.Others(survivor)
	others[0].Kill()
	others[1].Kill()
	return func() error { return errors.Join(others[0].Restart(), others[1].Restart()) }, nil
}

func powerOffOthers(cluster *harness.Cluster, survivor *testbed.Node) (repair func() error, _ error) {
	others := cluster.Others(survivor)
	err := errors.Join(others[0].PowerOff(), others[1].PowerOff())
	return func() error { return errors.Join(others[0].PowerOn(), others[1].PowerOn()) }, err
}

func cutAllLinks(cluster *harness.Cluster, _ *testbed.Node) (repair func() error, _ error) {
	var pairs [][2]*testbed.Node
	for _, node := range cluster.Nodes {
		pairs = append(pairs, cluster.Links(node, true, false)...)
	}
	return cluster.Cut(pairs...)
}

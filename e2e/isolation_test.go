package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/operator/audit"
	"holdfast/internal/testbed"
)

// Isolated operation: what a node without a quorum serves, and how that is merged afterwards.

func withIsolation(mode string) clusterOption {
	return withSettings(map[string]any{"isolated_operation": mode})
}

// loseQuorum kills all nodes but one, and waits until that one serves every shard in isolation.
func (tc *testCluster) loseQuorum(survivor *testbed.Node) {
	tc.t.Helper()
	for _, n := range tc.Others(survivor) {
		n.Kill()
	}
	tc.awaitIsolated(survivor)
}

func (tc *testCluster) awaitIsolated(n *testbed.Node) {
	tc.t.Helper()
	tc.eventually(func() error { return mentions(fmt.Sprint(n.Ready(tc.ctx)), "503", "is isolated", "[0 1 2 3 4 5]") })
}

// awaitMerged waits until no node has anything left of an isolation.
func (tc *testCluster) awaitMerged() {
	tc.t.Helper()
	for _, n := range tc.Nodes {
		tc.eventually(func() error { return n.Merged(tc.ctx) })
	}
}

type partialAnswer struct {
	Sessions    []api.Session
	Emergencies []api.Emergency
	Missing     []int `json:"missing_shards"`
}

func (tc *testCluster) known(via *testbed.Node, route string) (answer partialAnswer) {
	tc.t.Helper()
	tc.must(json.Unmarshal([]byte(tc.answer(via, http.StatusOK, "GET /v1/"+route+"?partial=true", "")), &answer))
	return answer
}

// awaitDistress waits until a node knows just these, each as "GROUP LEVEL [USERS] [ALERTS]".
func (tc *testCluster) awaitDistress(via *testbed.Node, want ...string) {
	tc.t.Helper()
	names := func(ids []string) (names []string) {
		for _, id := range ids {
			names = append(names, nameOf(id))
		}
		return slices.Sorted(slices.Values(names))
	}
	tc.eventually(func() error {
		var got []string
		for _, e := range tc.known(via, "emergencies").Emergencies {
			got = append(got, fmt.Sprint(nameOf(e.Group), " ", e.Level, " ", names(e.Users), " ", names(e.Alerts)))
		}
		if !sameSet(got, want...) {
			return fmt.Errorf("%s knows %q", via.Name, got)
		}
		return nil
	})
}

// awaitCallOf waits until a node knows of a call of just these users.
func (tc *testCluster) awaitCallOf(via *testbed.Node, users ...string) {
	tc.t.Helper()
	tc.eventually(func() error {
		sessions := tc.known(via, "sessions").Sessions
		if !slices.ContainsFunc(sessions, func(s api.Session) bool { return sameSet(s.Participants, users...) }) {
			return fmt.Errorf("the sessions are %+v", sessions)
		}
		return nil
	})
}

// distressEvents returns the trail's raises and cancellations, each as "KIND USER GROUP".
func (tc *testCluster) distressEvents(via *testbed.Node) (events []string) {
	tc.t.Helper()
	var trail struct{ Events []audit.Entry }
	route := "GET /v1/audit?kind=emergency-raised,emergency-cancelled,alert-raised,alert-cancelled"
	tc.must(json.Unmarshal([]byte(tc.answer(via, http.StatusOK, route, "")), &trail))
	for _, e := range trail.Events {
		events = append(events, fmt.Sprint(e.Kind, " ", nameOf(e.User+e.Operator), " ", nameOf(e.Group)))
	}
	return events
}

// follow returns the leg of a replicated call that takes the place of one of an isolated call. Other invitations may
// come first: from a host that gathers the islands before there is a quorum, or one that was cancelled during the partition.
func (l leg) follow() leg {
	l.tc.t.Helper()
	_ = l.awaitEnd()
	var calls []*radio.Call
	l.tc.eventually(func() error {
		sessions, err := l.tc.Nodes[0].Sessions(l.tc.ctx)
		hasUser := func(s testbed.Session) bool {
			user, _, _ := strings.Cut(strings.TrimPrefix(s.Identity, "sip:"), "@")
			return s.Group != "" && !model.IsIsolated(model.ParseSessionUser(user)) && slices.Contains(s.Participants, l.User())
		}
		calls = slices.DeleteFunc(append(calls, l.Calls.Drain()...), func(c *radio.Call) bool { return c.Err() != nil })
		if err == nil && (len(calls) != 1 || !slices.ContainsFunc(sessions, hasUser)) {
			err = fmt.Errorf("%s has %d calls, and the sessions are %+v", l.User(), len(calls), sessions)
		}
		return err
	})
	return leg{calls[0], l.device}
}

func TestALoneNodeServesAndHandsEverythingOver(t *testing.T) {
	tc := start(t, 3)
	survivor := tc.Nodes[1]
	early := tc.register(bob, survivor, autoAnswer)
	tc.must(early.Affiliate(tc.ctx, fire))
	for _, n := range tc.Others(survivor) {
		n.Kill()
	}

	// None of these waits for the isolation to begin.
	raiser, late := tc.register(ann, survivor, autoAnswer), tc.register(cat, survivor, autoAnswer)
	tc.must(late.Affiliate(tc.ctx, fire, rescue))
	speech := raiser.join(fire, radio.Emergency(), radio.Alert(), radio.ImplicitRequest()).speak()
	legs := []leg{speech.leg, early.awaitInvite(), late.awaitInvite()}
	speech.reaches(legs[1:]...)
	speech.stopAndRelease()
	talkInTurn(legs...)
	caller, callee := tc.register(dan, survivor), tc.register(dispatcher, survivor, autoAnswer)
	private := []leg{caller.leg(caller.CallUser(tc.ctx, dispatcher)), callee.awaitInvite()}
	talkInTurn(private...)

	tc.awaitIsolated(survivor)
	tc.awaitDistress(survivor, "fire emergency [ann] [ann]")
	sessions := tc.known(survivor, "sessions")
	assert.Len(t, sessions.Sessions, 2)
	assert.Equal(t, []int{0, 1, 2, 3, 4, 5}, sessions.Missing)
	assert.Contains(t, tc.answer(survivor, http.StatusServiceUnavailable, "GET /v1/emergencies", ""), "partial=true")
	tc.answer(survivor, http.StatusServiceUnavailable, "PATCH /v1/users/bob", `{"disabled": true}`)
	tc.awaitCount(survivor, 1, "holdfast_isolated")
	tc.awaitCount(survivor, 1, "holdfast_emergencies", "emergency")
	status := tc.refuses(tc.launch(t.TempDir(), tc.commandArgs(survivor, "status")...))
	tc.must(mentions(status, "up,ISOLATED", "EMERGENCY", fire, "n2 is isolated"))

	tc.restart(tc.Others(survivor)...)
	for i, l := range legs {
		legs[i] = l.follow()
		legs[i].awaitLevel(model.Emergency)
	}
	tc.awaitCallOf(survivor, ann, bob, cat)
	talkInTurn(legs...)
	talkInTurn(private...)
	other := tc.Nodes[0]
	assert.Len(t, tc.known(other, "sessions").Sessions, 2, "the private call goes on where it began")
	tc.awaitDistress(other, "fire emergency [ann] [ann]")
	assert.Equal(t, []string{cat}, tc.group(other, rescue).Affiliated)
	private[0].hangUp()
	tc.awaitMerged()
	assert.Equal(t, []string{"emergency-raised ann fire", "alert-raised ann fire"}, tc.distressEvents(other))
	tc.operate(other, "cancel", fire)
	for _, l := range legs {
		l.awaitLevel(model.Normal)
	}
}

func TestARadioStaysAtItsNodeWhileThatWaitsToServeInIsolation(t *testing.T) {
	tc := start(t, 3)
	survivor := tc.Nodes[1]
	raiser := tc.register(ann, survivor)
	tc.awaitReplicated()
	for _, n := range tc.Others(survivor) {
		n.Kill()
	}

	answers := raiser.join(fire, radio.Emergency()).Messages.Drain()

	assert.True(t, slices.ContainsFunc(answers, func(m radio.Message) bool { return m.Status == 100 }), "no 100 Trying")
	assert.Equal(t, survivor.SIP, raiser.Node())
}

func TestACallThatRingsInIsolationCanBeCancelledAfterTheHeal(t *testing.T) {
	tc := start(t, 3)
	survivor := tc.Nodes[1]
	caller, callee := tc.register(ann, survivor, staysAtItsNode), tc.register(bob, survivor, staysAtItsNode)
	tc.awaitReplicated()
	tc.loseQuorum(survivor)
	calling := caller.leg(caller.Dial(model.Private, bob))
	ringing := callee.awaitInvite()
	tc.restart(tc.Others(survivor)...)
	tc.eventually(func() error { return survivor.Ready(tc.ctx) })

	calling.hangUp()

	tc.refusal(calling.Err(), 487)
	require.ErrorIs(t, ringing.awaitEnd(), radio.ErrCancelled)
	tc.awaitMerged()
}

func TestARadioThatHasRestartedInIsolationIsMovedToo(t *testing.T) {
	tc := start(t, 3)
	survivor := tc.Nodes[1]
	crashed := tc.register(ann, survivor, staysAtItsNode)
	crashed.join(fire)
	tc.register(bob, survivor, staysAtItsNode, autoAnswer).join(fire)
	tc.awaitReplicated()
	tc.loseQuorum(survivor)
	crashed.Close()
	inIsolation := tc.register(ann, survivor, staysAtItsNode, autoAnswer).join(fire)

	tc.restart(tc.Others(survivor)...)

	moved := inIsolation.follow()
	talkInTurn(moved, tc.register(cat, survivor).join(fire))
}

func TestAnEmergencyInACallThatWasUpTakesItsFloorAndCallsEveryone(t *testing.T) {
	tc := start(t, 3)
	first := tc.register(dan, tc.Nodes[0]).join(fire)
	survivor := tc.leader()
	talker, raiser := tc.register(ann, survivor, autoAnswer).join(fire), tc.register(bob, survivor, autoAnswer).join(fire)
	first.hangUp()
	idle := tc.register(cat, survivor, autoAnswer)
	tc.must(idle.Affiliate(tc.ctx, fire))
	talker.takeFloor().reaches(raiser)
	for _, n := range tc.Others(survivor) {
		n.Kill()
	}
	tc.eventually(func() error { return mentions(fmt.Sprint(survivor.Ready(tc.ctx)), "503") })

	_, err := raiser.Modify(tc.ctx, radio.Emergency(), radio.ImplicitRequest())
	assert.Contains(t, fmt.Sprint(tc.refusal(err, 480).Warnings()), "the alarm has been raised all the same")
	talker.awaitTalker(bob)
	raiser.speak().stopAndRelease()
	legs := []leg{talker.awaitInvite(), raiser.awaitInvite(), idle.awaitInvite()}
	legs[2].awaitLevel(model.Emergency)
	talker.hangUpUnheard()
	assert.Len(t, tc.known(survivor, "sessions").Sessions, 2, "the former call is shown too")

	tc.restart(tc.Others(survivor)...)
	// The one who kept the former call is told there, and the others are invited to it.
	_ = legs[1].awaitEnd()
	raiser.awaitLevel(model.Emergency)
	legs = []leg{legs[0].follow(), raiser, legs[2].follow()}
	tc.awaitSession(survivor, func(s testbed.Session) bool { return s.Emergency && sameSet(s.Participants, ann, bob, cat) })
	talkInTurn(legs...)
	tc.awaitMerged()
	assert.Equal(t, []string{"emergency-raised bob fire"}, tc.distressEvents(survivor))
}

// hangUpUnheard ends a call whose shard has no quorum, and so refuses the BYE.
func (l leg) hangUpUnheard() {
	l.tc.t.Helper()
	l.tc.refusal(l.Hangup(l.tc.ctx), 503)
}

func TestAnEmergencyInAPrivateCallThatWasUpIsToldAndKept(t *testing.T) {
	tc := start(t, 3)
	survivor := tc.Nodes[0]
	caller, callee := tc.register(ann, survivor), tc.register(bob, survivor, autoAnswer)
	legs := []leg{caller.leg(caller.CallUser(tc.ctx, bob)), callee.awaitInvite()}
	tc.awaitReplicated()
	tc.loseQuorum(survivor)

	_, err := legs[0].Modify(tc.ctx, radio.Emergency())
	tc.refusal(err, 480)
	callee.awaitMessage(func(info *model.Info) bool { return info.CallingUser == ann && info.Emergency == model.True })
	tc.awaitDistress(survivor, " emergency [ann] []")

	tc.restart(tc.Others(survivor)...)
	for _, l := range legs {
		l.awaitLevel(model.Emergency)
	}
	tc.awaitMerged()
	assert.Equal(t, []string{"emergency-raised ann "}, tc.distressEvents(survivor))
}

// awaitReplicated waits until every node has all that is committed. A follower that the quorum does not need is a moment behind.
func (tc *testCluster) awaitReplicated() {
	tc.t.Helper()
	tc.eventually(func() error {
		first := tc.answer(tc.Nodes[0], http.StatusOK, "GET /v1/replicas", "")
		for _, n := range tc.Nodes[1:] {
			if tc.answer(n, http.StatusOK, "GET /v1/replicas", "") != first {
				return fmt.Errorf("%s differs from the first node", n.Name)
			}
		}
		return nil
	})
}

func TestANodeThatStartsAloneServesFromItsDiskAndBringsNothingBack(t *testing.T) {
	tc := start(t, 3)
	alone, others := tc.Nodes[2], tc.Nodes[:2]
	tc.register(ann, others[0]).join(fire, radio.Emergency()).hangUp()
	tc.register(bob, others[0], pcmu).join(harbour, radio.Emergency()).hangUp()
	tc.operate(others[0], "disable", dan)
	tc.awaitReplicated()
	alone.Kill()
	tc.must(tc.AwaitReady(tc.ctx))
	// The node's disk never learns of these two.
	tc.operate(others[0], "cancel", fire)
	tc.register(bob, others[0], pcmu).join(harbour, radio.Emergency()).hangUp()
	tc.killAll()

	tc.must(alone.Restart())
	tc.awaitIsolated(alone)
	tc.awaitDistress(alone, "fire emergency [ann] []", "harbour emergency [bob] []")
	stolen := tc.newDevice(tc.Radio(dan, alone))
	tc.refusal(stolen.Register(tc.ctx), 403)
	tc.operate(alone, "cancel", harbour)
	raiser := tc.register(cat, alone, pcmu)
	tc.must(raiser.SendMessage(tc.ctx, rescue, radio.Alert()))

	alone.Kill()
	tc.must(alone.Restart())
	tc.awaitIsolated(alone)
	tc.awaitDistress(alone, "fire emergency [ann] []", "rescue alert [] [cat]")

	// The host is away while the majority comes back, and merges when it returns.
	alone.Kill()
	tc.restart(others...)
	tc.restart(alone)
	tc.awaitMerged()
	tc.awaitDistress(others[0], "harbour emergency [bob] []", "rescue alert [] [cat]")
	assert.Equal(t, []string{
		"emergency-raised ann fire", "emergency-raised bob harbour", "emergency-cancelled root fire",
		"emergency-cancelled root harbour", "alert-raised cat rescue",
	}, tc.distressEvents(others[1]))
}

func TestIsolationCanBeForEmergenciesOnly(t *testing.T) {
	tc := start(t, 3, withIsolation("emergencies"))
	survivor := tc.Nodes[0]
	tc.loseQuorum(survivor)
	raiser, other := tc.register(ann, survivor), tc.register(bob, survivor, autoAnswer)

	_, err := raiser.Join(tc.ctx, fire)
	assert.Contains(t, fmt.Sprint(tc.refusal(err, 503).Warnings()), "serves only emergencies")
	_, err = raiser.CallUser(tc.ctx, bob)
	tc.refusal(err, 503)
	talkInTurn(raiser.join(fire, radio.Emergency()), other.join(fire))
}

func TestTwoSurvivorsOfFiveServeAsOne(t *testing.T) {
	tc := start(t, 5)
	survivors := tc.Nodes[3:]
	for _, n := range tc.Nodes[:3] {
		n.Kill()
	}
	raiser, member := tc.register(ann, survivors[0], autoAnswer), tc.register(bob, survivors[1], autoAnswer)
	groups := []string{fire, harbour, rescue}
	tc.must(member.Affiliate(tc.ctx, groups...))
	for _, group := range groups {
		tc.must(raiser.SendMessage(tc.ctx, group, radio.Alert()))
		member.awaitMessage(func(info *model.Info) bool { return info.CallingGroup == group && info.Alert == model.True })
	}
	legs := []leg{raiser.join(fire, radio.Emergency()), member.awaitInvite()}
	tc.awaitCallOf(survivors[0], ann, bob)
	talkInTurn(legs...)
	want := []string{"fire emergency [ann] [ann]", "harbour alert [] [ann]", "rescue alert [] [ann]"}
	for _, n := range survivors {
		tc.awaitDistress(n, want...)
	}

	tc.restart(tc.Nodes[:3]...)
	tc.awaitMerged()
	tc.awaitDistress(tc.Nodes[0], want...)
	tc.awaitSession(tc.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, ann, bob) })
	require.Len(t, tc.distressEvents(tc.Nodes[0]), 4)
}

package e2e

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// affiliate returns a registered device that is affiliated to the group.
func (tc *testCluster) affiliate(user, group string, edge *testbed.Node, options ...radioOption) *device {
	tc.t.Helper()
	d := tc.register(user, edge, options...)
	tc.must(d.Affiliate(tc.ctx, group))
	require.Contains(tc.t, tc.group(edge, group).Affiliated, user)
	return d
}

// awaitNotify waits for a NOTIFY whose body is as wanted.
func (tc *testCluster) awaitNotify(s *radio.Subscription, want func(*model.Body) bool) {
	tc.t.Helper()
	_, err := s.Notifications.Await(tc.ctx, func(m radio.Message) bool { return want(m.Body) })
	tc.must(err)
}

func affiliatedTo(groups ...string) func(*model.Body) bool {
	return func(b *model.Body) bool { return b.Presence != nil && sameSet(b.Presence.Listed, groups...) }
}

func connected(users ...string) func(*model.Body) bool {
	return func(b *model.Body) bool { return sameSet(b.Conference.GetConnected(), users...) }
}

func TestPrearrangedCallInvitesTheAffiliatedHoweverLate(t *testing.T) {
	tc := start(t, 3)
	caller := tc.affiliate(ann, rescue, tc.Nodes[0], pcmu)
	member := tc.affiliate(bob, rescue, tc.Nodes[1], pcmu, autoAnswer)
	latecomer := tc.register(cat, tc.Nodes[2], pcmu, autoAnswer)
	_, err := latecomer.CallGroup(tc.ctx, rescue)
	assert.Equal(t, []int{120}, tc.refusal(err, 403).WarningCodes())

	out, in := caller.leg(caller.CallGroup(tc.ctx, rescue, radio.ImplicitRequest())), member.awaitInvite()
	info := in.Invitation().Info()
	assert.Equal(t, []string{model.Prearranged, ann, rescue}, []string{info.SessionType, info.CallingUser, info.CallingGroup})
	out.awaitTalker(ann)
	speech := out.speak()
	speech.reaches(in)

	tc.must(latecomer.Affiliate(tc.ctx, rescue))
	late := latecomer.awaitInvite()
	late.awaitTalker(ann)
	speech.reaches(late)

	in.hangUp()
	back := member.leg(member.CallGroup(tc.ctx, rescue))
	speech.reaches(back, late)

	back.hangUp()
	late.hangUp()
	require.ErrorIs(t, out.awaitEnd(), radio.ErrReleased, "the last one is not left alone")
	tc.awaitNoSessions(tc.Nodes[0])
}

func TestOnlyTheCallerTalksInABroadcast(t *testing.T) {
	tc := start(t, 1)
	caller, member := tc.affiliate(ann, rescue, tc.Nodes[0], pcmu), tc.affiliate(bob, rescue, tc.Nodes[0], pcmu, autoAnswer)
	out, in := caller.leg(caller.CallGroup(tc.ctx, rescue, radio.Broadcast(), radio.ImplicitRequest())), member.awaitInvite()
	assert.Equal(t, model.True, in.Invitation().Info().Broadcast)
	taken := in.awaitFloor(floormsg.Taken)
	assert.False(t, taken.Permission)
	assert.NotZero(t, taken.Indicator&floormsg.IndicatorBroadcast)

	speech := out.speak()
	speech.reaches(in)
	speech.stopAndRelease()
	assert.EqualValues(t, floormsg.DenyReceiveOnly, in.request(floormsg.Deny).Cause)
}

func TestMemberWhoNeverAnswersDelaysNobody(t *testing.T) {
	tc := start(t, 3)
	var outOfRange atomic.Bool
	absent := tc.affiliate(ann, rescue, tc.Nodes[0], pcmu, autoAnswer, losing(func(radio.Datagram) bool { return outOfRange.Load() }))
	caller, member := tc.affiliate(bob, rescue, tc.Nodes[1], pcmu), tc.affiliate(cat, rescue, tc.Nodes[2], pcmu, autoAnswer)
	outOfRange.Store(true)

	out, in := caller.leg(caller.CallGroup(tc.ctx, rescue)), member.awaitInvite()
	talkInTurn(out, in)
	out.modify(radio.Emergency())
	in.awaitLevel(model.Emergency)
	assert.ElementsMatch(t, []string{bob, cat}, tc.session(tc.Nodes[0]).Participants)

	outOfRange.Store(false)
	absent.awaitInvite().awaitLevel(model.Emergency)
}

func TestAffiliationsAreNotifiedAcrossAKill(t *testing.T) {
	t.Parallel()
	for victim := range 3 {
		t.Run(fmt.Sprint("of node ", victim+1), func(t *testing.T) {
			tc := start(t, 3)
			d := tc.register(ann, tc.Nodes[0])
			watch, err := d.WatchAffiliations(tc.ctx)
			tc.must(err)
			tc.awaitNotify(watch, affiliatedTo())
			tc.must(d.Affiliate(tc.ctx, fire, rescue, testbed.ID("unknown")))
			tc.awaitNotify(watch, affiliatedTo(fire, rescue))

			tc.Nodes[victim].Kill()
			d.SetNode(tc.Others(tc.Nodes[victim])[0].SIP)
			tc.must(d.Affiliate(tc.ctx, harbour))
			tc.awaitNotify(watch, affiliatedTo(harbour))

			tc.must(watch.Unsubscribe(tc.ctx))
			_, err = watch.Notifications.Await(tc.ctx, func(radio.Message) bool { return false })
			require.ErrorIs(t, err, radio.ErrTerminated)
		})
	}
}

func TestConferenceStateFollowsTheCallAcrossATakeover(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	victim := tc.leader()
	watcher := legs[slices.Index(tc.Nodes, victim)]
	watch, err := watcher.WatchConference(tc.ctx)
	tc.must(err)
	tc.awaitNotify(watch, connected(ann, bob, cat))

	victim.Kill()
	joiner := tc.register(dan, tc.Others(victim)[0]).join(fire)
	tc.awaitNotify(watch, connected(ann, bob, cat, dan))
	joiner.hangUp()
	tc.awaitNotify(watch, connected(ann, bob, cat))
}

func TestGroupRefusalsNameTheirCause(t *testing.T) {
	pair := testbed.ID("pair")
	tc := start(t, 1, withGroup(testbed.Group{ID: pair, MaxParticipants: 2}))
	tc.register(ann, tc.Nodes[0]).join(pair)
	tc.register(bob, tc.Nodes[0]).join(pair)
	d := tc.register(cat, tc.Nodes[0])
	for group, want := range map[string][2]int{testbed.ID("unknown"): {404, 113}, rescue: {404, 117}, pair: {486, 122}} {
		_, err := d.Join(tc.ctx, group)
		assert.Equal(t, want[1:], tc.refusal(err, want[0]).WarningCodes())
	}
	d.join(pair, radio.Emergency())
}

func TestAffiliationAnsweredByOneNodeShowsOnAll(t *testing.T) {
	tc := start(t, 3, withFlags("--limit-exempt", "127.0.0.0/8"))
	d := tc.register(ann, tc.Nodes[0])
	for i := range 90 {
		d.SetNode(tc.Nodes[i/3%3].SIP)
		group := []string{fire, harbour, rescue}[i%3]
		tc.must(d.Affiliate(tc.ctx, group))
		require.Equal(t, []string{ann}, tc.group(tc.Nodes[i/9%3], group).Affiliated)
	}
}

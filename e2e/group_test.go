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
func (w *world) affiliate(user, group string, edge *testbed.Node, traits ...trait) *device {
	w.t.Helper()
	d := w.register(user, edge, traits...)
	w.must(d.Affiliate(w.ctx, group))
	require.Contains(w.t, w.group(edge, group).Affiliated, user)
	return d
}

// notified waits for a NOTIFY whose body is as wanted.
func (w *world) notified(s *radio.Subscription, want func(*model.Body) bool) {
	w.t.Helper()
	_, err := s.Notifications.Await(w.ctx, func(m radio.Message) bool { return want(m.Body) })
	w.must(err)
}

func affiliatedTo(groups ...string) func(*model.Body) bool {
	return func(b *model.Body) bool { return b.Presence != nil && sameSet(b.Presence.Listed, groups...) }
}

func connected(users ...string) func(*model.Body) bool {
	return func(b *model.Body) bool { return sameSet(b.Conference.GetConnected(), users...) }
}

func TestPrearrangedCallInvitesTheAffiliatedHoweverLate(t *testing.T) {
	w := start(t, 3)
	caller := w.affiliate(ann, rescue, w.Nodes[0], pcmu)
	member := w.affiliate(bob, rescue, w.Nodes[1], pcmu, autoAnswer)
	latecomer := w.register(cat, w.Nodes[2], pcmu, autoAnswer)
	_, err := latecomer.CallGroup(w.ctx, rescue)
	assert.Equal(t, []int{120}, w.refusal(err, 403).WarningCodes())

	out, in := caller.leg(caller.CallGroup(w.ctx, rescue, radio.ImplicitRequest())), member.invited()
	info := in.Invitation().Info()
	assert.Equal(t, []string{model.Prearranged, ann, rescue}, []string{info.SessionType, info.CallingUser, info.CallingGroup})
	out.awaitTalker(ann)
	speech := out.speak()
	speech.reaches(in)

	w.must(latecomer.Affiliate(w.ctx, rescue))
	late := latecomer.invited()
	late.awaitTalker(ann)
	speech.reaches(late)

	in.hangUp()
	back := member.leg(member.CallGroup(w.ctx, rescue))
	speech.reaches(back, late)

	back.hangUp()
	late.hangUp()
	require.ErrorIs(t, out.awaitEnd(), radio.ErrReleased, "the last one is not left alone")
	w.awaitNoSessions(w.Nodes[0])
}

func TestOnlyTheCallerTalksInABroadcast(t *testing.T) {
	w := start(t, 1)
	caller, member := w.affiliate(ann, rescue, w.Nodes[0], pcmu), w.affiliate(bob, rescue, w.Nodes[0], pcmu, autoAnswer)
	out, in := caller.leg(caller.CallGroup(w.ctx, rescue, radio.Broadcast(), radio.ImplicitRequest())), member.invited()
	assert.Equal(t, model.True, in.Invitation().Info().Broadcast)
	taken := in.awaitFloor(floormsg.Taken)
	assert.False(t, taken.Permission)
	assert.NotZero(t, taken.Indicator&floormsg.IndicatorBroadcast)

	speech := out.speak()
	speech.reaches(in)
	speech.yield()
	assert.EqualValues(t, floormsg.DenyReceiveOnly, in.request(floormsg.Deny).Cause)
}

func TestMemberWhoNeverAnswersDelaysNobody(t *testing.T) {
	w := start(t, 3)
	var outOfRange atomic.Bool
	absent := w.affiliate(ann, rescue, w.Nodes[0], pcmu, autoAnswer, losing(func(radio.Datagram) bool { return outOfRange.Load() }))
	caller, member := w.affiliate(bob, rescue, w.Nodes[1], pcmu), w.affiliate(cat, rescue, w.Nodes[2], pcmu, autoAnswer)
	outOfRange.Store(true)

	out, in := caller.leg(caller.CallGroup(w.ctx, rescue)), member.invited()
	converse(out, in)
	out.modify(radio.Emergency())
	in.awaitLevel(model.Emergency)
	assert.ElementsMatch(t, []string{bob, cat}, w.session(w.Nodes[0]).Participants)

	outOfRange.Store(false)
	absent.invited().awaitLevel(model.Emergency)
}

func TestAffiliationsAreNotifiedAcrossAKill(t *testing.T) {
	t.Parallel()
	for victim := range 3 {
		t.Run(fmt.Sprint("of node ", victim+1), func(t *testing.T) {
			w := start(t, 3)
			d := w.register(ann, w.Nodes[0])
			watch, err := d.WatchAffiliations(w.ctx)
			w.must(err)
			w.notified(watch, affiliatedTo())
			w.must(d.Affiliate(w.ctx, fire, rescue, testbed.ID("unknown")))
			w.notified(watch, affiliatedTo(fire, rescue))

			w.Nodes[victim].Kill()
			d.SetNode(w.Others(w.Nodes[victim])[0].SIP)
			w.must(d.Affiliate(w.ctx, harbour))
			w.notified(watch, affiliatedTo(harbour))

			w.must(watch.Unsubscribe(w.ctx))
			_, err = watch.Notifications.Await(w.ctx, func(radio.Message) bool { return false })
			require.ErrorIs(t, err, radio.ErrTerminated)
		})
	}
}

func TestConferenceStateFollowsTheCallAcrossATakeover(t *testing.T) {
	w := start(t, 3)
	legs := w.gather()
	victim := w.leader()
	watcher := legs[slices.Index(w.Nodes, victim)]
	watch, err := watcher.WatchConference(w.ctx)
	w.must(err)
	w.notified(watch, connected(ann, bob, cat))

	victim.Kill()
	joiner := w.register(dan, w.Others(victim)[0]).join(fire)
	w.notified(watch, connected(ann, bob, cat, dan))
	joiner.hangUp()
	w.notified(watch, connected(ann, bob, cat))
}

func TestGroupRefusalsNameTheirCause(t *testing.T) {
	pair := testbed.ID("pair")
	w := start(t, 1, withGroup(testbed.Group{ID: pair, MaxParticipants: 2}))
	w.register(ann, w.Nodes[0]).join(pair)
	w.register(bob, w.Nodes[0]).join(pair)
	d := w.register(cat, w.Nodes[0])
	for group, want := range map[string][2]int{testbed.ID("unknown"): {404, 113}, rescue: {404, 117}, pair: {486, 122}} {
		_, err := d.Join(w.ctx, group)
		assert.Equal(t, want[1:], w.refusal(err, want[0]).WarningCodes())
	}
	d.join(pair, radio.Emergency())
}

func TestAffiliationAnsweredByOneNodeShowsOnAll(t *testing.T) {
	w := start(t, 3, withFlags("--limit-exempt", "127.0.0.0/8"))
	d := w.register(ann, w.Nodes[0])
	for i := range 90 {
		d.SetNode(w.Nodes[i/3%3].SIP)
		group := []string{fire, harbour, rescue}[i%3]
		w.must(d.Affiliate(w.ctx, group))
		require.Equal(t, []string{ann}, w.group(w.Nodes[i/9%3], group).Affiliated)
	}
}

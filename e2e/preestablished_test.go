package e2e

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

var (
	calm = testbed.ID("calm") // Allows alerts, and no emergency call.
	desk = testbed.ID("desk") // An alias.
)

func (d *device) preestablish(options ...radio.Option) leg {
	d.tc.t.Helper()
	return d.leg(d.Preestablish(d.tc.ctx, options...))
}

// refer returns the fields of the Connect.
func (l leg) refer(kind, to string, options ...radio.Option) *floormsg.Call {
	l.tc.t.Helper()
	connect, err := l.Refer(l.tc.ctx, kind, to, options...)
	l.tc.must(err)
	return connect.Call
}

func (l leg) awaitPriority(value string) {
	l.tc.t.Helper()
	l.await(value, func(s radio.State) bool { return s.Priority == value })
}

func (l leg) awaitIdle() {
	l.tc.t.Helper()
	l.await("no call", func(s radio.State) bool { return s.Session == "" })
}

func (l leg) leave() {
	l.tc.t.Helper()
	l.tc.must(l.Leave(l.tc.ctx))
}

// received counts the SIP requests with a method.
func (d *device) received(method string) int {
	return len(slices.DeleteFunc(d.traffic(), func(got radio.Datagram) bool { return !got.Received || !begins(got, method+" ") }))
}

func isSignal(d radio.Datagram, kind floormsg.Type) bool {
	messages, _ := floormsg.Parse(d.Data)
	return d.Channel == radio.FloorControl && len(messages) == 1 && messages[0].Type == kind
}

func TestAPreestablishedSessionServesCallAfterCall(t *testing.T) {
	tc := start(t, 3, func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{bob}}} })
	a, b, c := tc.register(ann, tc.Nodes[0]).preestablish(), tc.register(bob, tc.Nodes[1], autoAnswer), tc.register(cat, tc.Nodes[2])
	address := a.State().Media

	inChat := b.join(fire)
	connect := a.refer(model.Chat, fire, radio.ImplicitRequest())
	assert.Equal(t, &floormsg.Call{
		SessionType: floormsg.SessionChat, Session: tc.session(tc.Nodes[0]).Identity, AudioLine: 1, FloorLine: 2, Answer: floormsg.Confirmed,
	}, connect)
	a.awaitFloor(floormsg.Idle)
	talkInTurn(a, inChat)
	_, err := a.SendRefer(tc.ctx, model.Private, bob)
	tc.refusal(err, 486)
	a.leave()
	tc.awaitSession(tc.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, bob) })
	inChat.hangUp()

	assert.Equal(t, bob, a.refer(model.Private, bob, radio.ImplicitRequest()).Invited)
	callee := b.awaitInvite()
	assert.Equal(t, ann, callee.Invitation().Info().CallingUser)
	a.awaitTalker(ann)
	talkInTurn(a, callee)
	callee.hangUp()
	a.awaitFloor(floormsg.Disconnect)

	assert.Equal(t, bob, a.refer(model.FirstToAnswer, cat, radio.AlsoTo(bob)).Invited)
	require.ErrorIs(t, c.awaitInvite().awaitEnd(), radio.ErrCancelled)
	a.leave()
	require.ErrorIs(t, b.awaitInvite().awaitEnd(), radio.ErrReleased)

	tc.must(b.Activate(tc.ctx, desk))
	assert.Equal(t, bob, a.refer(model.Private, desk, radio.ToAlias(), radio.FullDuplex()).Invited, "the server follows the 300")
	callee = b.awaitInvite()
	assert.Equal(t, desk, callee.Invitation().Info().CalledAlias)
	a.speak().reaches(callee)
	callee.speak().reaches(a)
	a.leave()
	tc.awaitNoSessions(tc.Nodes[0])

	res, err := a.ReferInDialog(tc.ctx, fire)
	tc.must(err)
	assert.Equal(t, "false", res.Header("Refer-Sub"))
	a.await("Connect", func(s radio.State) bool { return s.Session != "" })
	assert.Zero(t, a.received("INVITE")+a.received("NOTIFY"), "media was negotiated once")
	assert.Equal(t, address, a.State().Media)
	a.hangUp()
	tc.awaitNoSessions(tc.Nodes[0])
}

func TestPriorityCallsOnAPreestablishedSession(t *testing.T) {
	for _, c := range []struct {
		name, kind, to string
		raise, cancel  radio.Option
		level          model.Level
		priority       string
		refusedBy      string // Whom the controlling function refuses such a call to.
	}{
		{"emergency group", model.Chat, fire, radio.Emergency(), radio.CancelEmergency(), model.Emergency, radio.EmergencyPriority, calm},
		{"emergency private", model.Private, bob, radio.Emergency(), radio.CancelEmergency(), model.Emergency, radio.EmergencyPriority, cat},
		{"imminent peril", model.Chat, fire, radio.ImminentPeril(), radio.CancelImminentPeril(), model.ImminentPeril,
			radio.ImminentPerilPriority, calm},
	} {
		t.Run(c.name, func(t *testing.T) {
			quiet, meek := testbed.ID("quiet"), testbed.ID("meek")
			tc := start(t, 1, func(c *testbed.Config) {
				s := &c.System
				s.Roles["meek"] = testbed.Role{Allow: []string{"private-call", "manual-commencement"}}
				s.Roles["quiet"] = testbed.Role{Allow: []string{"private-call", "manual-commencement", "emergency-private-call",
					"emergency-group-call", "imminent-peril-call"}}
				s.Users = append(s.Users, testbed.NewUser("quiet", "quiet"), testbed.NewUser("meek", "meek"))
				s.Groups[0].Members = s.UserIDs()
			}, withGroup(testbed.Group{ID: calm, Allow: []string{"emergency-alert"}}))
			n := tc.Nodes[0]
			a, b := tc.register(ann, n).preestablish(), tc.register(bob, n, autoAnswer)
			tc.must(b.Affiliate(tc.ctx, fire))

			// The controlling function refuses.
			_, err := a.Refer(tc.ctx, c.kind, c.refusedBy, c.raise)
			require.ErrorIs(t, err, radio.ErrDisconnected)

			// The participating function refuses.
			m := tc.register(meek, n).preestablish()
			_, err = m.SendRefer(tc.ctx, c.kind, c.to, radio.Emergency(), radio.ImminentPeril()) // With the right, that would raise one.
			assert.Equal(t, []int{150}, tc.refusal(err, 403).WarningCodes())
			_, err = m.SendRefer(tc.ctx, c.kind, c.to, c.raise)
			tc.refusal(err, 403)
			m.refer(model.Chat, calm)
			m.leave()
			assert.Zero(t, a.received("INVITE"))

			// Both allow it.
			a.refer(c.kind, c.to, c.raise, radio.Alert(), radio.ImplicitRequest())
			confirmation := a.awaitSIP("INVITE", 0)
			assert.Equal(t, c.priority, confirmation.Header("Resource-Priority"))
			assert.Equal(t, model.True, confirmation.Info().Alert)
			a.awaitLevel(c.level)
			other := b.awaitInvite()
			other.awaitLevel(c.level)
			a.awaitTalker(ann)
			a.speak().reaches(other)
			a.modify(c.cancel, radio.CancelAlert())
			other.awaitLevel(model.Normal)
			other.modify(c.raise)
			a.awaitLevel(c.level)
			other.modify(c.cancel)
			a.awaitLevel(model.Normal)
			a.awaitPriority(radio.NormalPriority)
			a.hangUp()
			_ = other.Hangup(tc.ctx) // A private call has ended already.
			tc.awaitNoSessions(n)

			// The call is allowed, and the alert is not.
			q := tc.register(quiet, n).preestablish()
			q.refer(c.kind, c.to, c.raise, radio.Alert())
			confirmation = q.awaitSIP("INVITE", 0)
			assert.Equal(t, c.priority, confirmation.Header("Resource-Priority"))
			assert.Equal(t, model.False, confirmation.Info().Alert)
			q.awaitLevel(c.level)
			_, err = q.Modify(tc.ctx, c.cancel)
			tc.refusal(err, 403)
			q.leave()
			q.awaitPriority(radio.NormalPriority)
			assert.Equal(t, 2, q.received("INVITE"), "one confirms, and one restores the priority")
			assert.Zero(t, q.received("INFO"))
		})
	}
}

func TestACallComesOnAnIdlePreestablishedSession(t *testing.T) {
	tc := start(t, 3, withGroup(testbed.Group{ID: calm, Type: model.Prearranged, AutoAffiliate: []string{ann, bob, cat}}))
	a, b := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], autoAnswer).preestablish()
	c := tc.register(cat, tc.Nodes[2]).preestablish()

	caller := a.leg(a.CallGroup(tc.ctx, calm, radio.ImplicitRequest()))
	identity := tc.session(tc.Nodes[0]).Identity
	for _, l := range []leg{b, c} {
		assert.Equal(t, &floormsg.Call{
			SessionType: floormsg.SessionPrearranged, Session: identity, Group: calm, Inviting: ann, AudioLine: 1, FloorLine: 2,
		}, l.awaitFloor(floormsg.Connect).Call)
		l.awaitTalker(ann)
	}
	talkInTurn(caller, b, c)
	caller.hangUp()
	c.leave()
	assert.Equal(t, identity, b.awaitFloor(floormsg.Disconnect).Call.Session)
	tc.awaitNoSessions(tc.Nodes[0])
	assert.Zero(t, b.received("INVITE"))

	caller = a.leg(a.CallUser(tc.ctx, bob, radio.AutomaticCommencement(), radio.Emergency()))
	assert.Equal(t, ann, b.awaitFloor(floormsg.Connect).Call.Inviting)
	b.awaitLevel(model.Emergency)
	b.awaitPriority(radio.EmergencyPriority)
	talkInTurn(caller, b)

	second := c.leg(c.CallUser(tc.ctx, bob, radio.AutomaticCommencement()))
	talkInTurn(second, b.awaitInvite()) // A session in use leaves the call to an INVITE.
	second.hangUp()
	caller.hangUp()
	b.awaitIdle()
	b.awaitPriority(radio.NormalPriority)

	caller = a.leg(a.CallUser(tc.ctx, bob))
	talkInTurn(caller, b.awaitInvite()) // So does a call that must ring.
}

func TestConnectAndDisconnectAreRepeated(t *testing.T) {
	counting := func(kind floormsg.Type, count *atomic.Int32, lost int32) radioOption {
		return losing(func(d radio.Datagram) bool { return d.Received && isSignal(d, kind) && count.Add(1) <= lost })
	}
	t.Run("a lost Connect", func(t *testing.T) {
		tc := start(t, 1)
		var connects atomic.Int32
		a := tc.register(ann, tc.Nodes[0], counting(floormsg.Connect, &connects, 1)).preestablish(radio.ImplicitRequest())
		a.refer(model.Chat, fire)
		a.FloorMessages.Drain()
		tc.awaitSession(tc.Nodes[0], func(s testbed.Session) bool { return s.Talker == ann })
		a.awaitTalker(ann)
		assert.EqualValues(t, 2, connects.Load())
	})
	t.Run("a Connect that is never acknowledged", func(t *testing.T) {
		tc := start(t, 1)
		var connects atomic.Int32
		tc.register(bob, tc.Nodes[0], counting(floormsg.Connect, &connects, 99)).preestablish()
		_, err := tc.register(ann, tc.Nodes[0]).CallUser(tc.ctx, bob, radio.AutomaticCommencement())
		tc.refusal(err, 480)
		assert.EqualValues(t, 3, connects.Load())
	})
	t.Run("a refused Connect, and a lost Disconnect", func(t *testing.T) {
		tc := start(t, 1)
		var disconnects atomic.Int32
		b := tc.register(bob, tc.Nodes[0], counting(floormsg.Disconnect, &disconnects, 1),
			func(c *radio.Config) { c.ConnectReason = floormsg.Busy }).preestablish()
		_, err := tc.register(ann, tc.Nodes[0]).CallUser(tc.ctx, bob, radio.AutomaticCommencement())
		tc.refusal(err, 486)
		b.awaitFloor(floormsg.Disconnect)
		assert.EqualValues(t, 2, disconnects.Load())
	})
}

func TestAReferNeedsTheUsersOwnSession(t *testing.T) {
	tc := start(t, 1)
	a, b := tc.register(ann, tc.Nodes[0]).preestablish(), tc.register(bob, tc.Nodes[0]).join(fire)
	_, err := b.ReferInDialog(tc.ctx, cat)
	tc.refusal(err, 404)
	_, err = b.SendRefer(tc.ctx, model.Private, cat)
	tc.refusal(err, 404)
	a.hangUp()
	_, err = a.SendRefer(tc.ctx, model.Chat, fire)
	tc.refusal(err, 404)
}

// shardLeader returns the node that leads the shard of a user or group.
func (tc *testCluster) shardLeader(via *testbed.Node, id string) (leader *testbed.Node) {
	tc.t.Helper()
	status, err := via.Cluster(tc.ctx)
	tc.must(err)
	return tc.Node(status.Shards[cluster.Slot(id)%len(status.Shards)].Leader)
}

func TestAPreestablishedCallOutlivesItsNodes(t *testing.T) {
	for _, c := range []struct {
		name    string
		shared  bool
		victims []string
	}{
		{"the user's, then the call's", false, []string{"user", "call"}},
		{"the call's, then the user's", false, []string{"call", "user"}},
		{"one that has both", true, []string{"call"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			var users []string
			tc := start(t, 3, func(c *testbed.Config) {
				c.System.Users = append(c.System.Users, testbed.Users("u1", "u2", "u3", "u4", "u5", "u6", "u7", "u8", "u9")...)
				users, c.System.Groups[0].Members = c.System.UserIDs(), c.System.UserIDs()
			})
			tc.must(tc.Settle(tc.ctx))
			users = slices.DeleteFunc(users, func(user string) bool {
				return user == bob || user == rookie || (tc.shardLeader(tc.Nodes[0], user) == tc.shardLeader(tc.Nodes[0], fire)) != c.shared
			})
			user := users[0]
			a, b := tc.register(user, tc.shardLeader(tc.Nodes[0], user)).preestablish(), tc.register(bob, tc.Nodes[0]).join(fire)
			identity := a.refer(model.Chat, fire, radio.Emergency(), radio.ImplicitRequest()).Session
			a.awaitLevel(model.Emergency)
			a.awaitTalker(user)
			speech := a.speak()
			speech.reaches(b)

			for _, whose := range c.victims {
				victim := tc.shardLeader(tc.Nodes[0], map[string]string{"user": user, "call": fire}[whose])
				victim.Kill()
				a.awaitLeaving(victim)
				b.awaitLeaving(victim)
				speech.reaches(b)
				session := tc.session(tc.Others(victim)[0])
				assert.Equal(t, []any{identity, user, true}, []any{session.Identity, session.Talker, session.Emergency})
				tc.restart(victim)
			}
			t.Logf("the longest gap in the voice was %v", speech.longestGap(b))
			assert.Equal(t, identity, a.State().Session)
			speech.stopAndRelease()
			talkInTurn(b, a)
			a.modify(radio.CancelEmergency())
			b.awaitLevel(model.Normal)
			a.leave()
			a.refer(model.Chat, fire)
			talkInTurn(a, b)
		})
	}
}

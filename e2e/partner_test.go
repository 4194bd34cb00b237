package e2e

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// The partner's users and alias. Wes may call nobody abroad, and Vic may raise an emergency but neither alert nor cancel what is another's.
var (
	zed, yan, wes, vic = testbed.PartnerID("zed"), testbed.PartnerID("yan"), testbed.PartnerID("wes"), testbed.PartnerID("vic")
	switchman          = testbed.PartnerID("switchman")

	northSiding, southSiding = &model.Position{Latitude: 51, Longitude: 8}, &model.Position{Latitude: 49, Longitude: 8}
)

func theirSystem() testbed.System {
	s := testbed.System{
		Roles: map[string]testbed.Role{
			"local":  {Allow: []string{"private-call", "manual-commencement", "alias-call"}},
			"raiser": {Allow: []string{"partner-call", "emergency-group-call", "cancel-emergency-alert"}},
		},
		Users: testbed.PartnerUsers("zed", "yan", "wes", "vic"),
		Aliases: []testbed.Alias{{ID: switchman, Users: []string{zed, yan}, Areas: []testbed.Area{
			{Name: "north", Users: []string{zed}, Geometry: testbed.Square(northSiding, 0.5)},
			{Name: "south", Users: []string{yan}, Geometry: testbed.Square(southSiding, 0.5)},
		}}},
	}
	s.Users[2].Role, s.Users[3].Role = "local", "raiser"
	return s
}

// startPartners starts two systems. The second's users are members of the first's groups.
func startPartners(t *testing.T, nodes int, settings ...clusterOption) (ours, theirs *testCluster) {
	t.Helper()
	ours = newTestCluster(t)
	theirs = &testCluster{t: t, ctx: ours.ctx}
	cfg := testbed.Config{Binary: program, Nodes: nodes, System: standardSystem()}
	for _, set := range settings {
		set(&cfg)
	}
	for i := range cfg.System.Groups {
		cfg.System.Groups[i].Members = append(cfg.System.UserIDs(), zed, yan, wes, vic)
	}
	var err error
	ours.Cluster, theirs.Cluster, err = testbed.StartPartners(ours.ctx, cfg,
		testbed.Config{Binary: program, Nodes: nodes, System: theirSystem()})
	require.NoError(t, err)
	t.Cleanup(ours.tearDown)
	t.Cleanup(theirs.tearDown)
	return ours, theirs
}

func TestPrivateCallsCrossSystems(t *testing.T) {
	ours, theirs := startPartners(t, 1)
	a, z := ours.register(ann, ours.Nodes[0]), theirs.register(zed, theirs.Nodes[0])
	for _, pair := range [][2]*device{{a, z}, {z, a}} {
		from, to := pair[0], pair[1]
		for mode, options := range map[string][]radio.Option{"Manual": nil, "Auto": {radio.AutomaticCommencement()}} {
			caller := from.leg(from.Dial(model.Private, to.User(), append(options, radio.ImplicitRequest())...))
			callee := to.awaitInvite()
			assert.Equal(t, []string{from.User(), mode}, []string{callee.Invitation().Info().CallingUser, callee.Invitation().Header("Answer-Mode")})
			caller.awaitSIP("INVITE", 180)
			ours.must(callee.Answer())
			callee.awaitTalker(from.User())
			assert.Equal(t, from.User(), from.tc.session(from.tc.Nodes[0]).Talker, "the caller's system has the floor")
			assert.Empty(t, to.tc.session(to.tc.Nodes[0]).Talker)
			callee.request(floormsg.Deny)
			talkInTurn(caller, callee)

			callee.modify(radio.Emergency())
			caller.awaitLevel(model.Emergency)
			caller.modify(radio.CancelEmergency())
			callee.awaitLevel(model.Normal)
			callee.hangUp()
			require.ErrorIs(t, caller.awaitEnd(), radio.ErrReleased)
			ours.awaitNoSessions(ours.Nodes[0])
			theirs.awaitNoSessions(theirs.Nodes[0])
		}
	}

	caller := a.leg(a.Dial(model.Private, zed, radio.FullDuplex(), radio.Emergency()))
	callee := z.awaitInvite()
	callee.awaitLevel(model.Emergency)
	ours.must(callee.Answer())
	ours.must(caller.Answered(ours.ctx))
	caller.speak().reaches(callee)
	callee.speak().reaches(caller)
	caller.hangUp()

	caller = a.leg(a.Dial(model.Private, zed))
	ours.must(z.awaitInvite().Decline(486))
	ours.refusal(caller.awaitEnd(), 486)
	caller = a.leg(a.Dial(model.Private, zed))
	callee = z.awaitInvite()
	_ = caller.Hangup(ours.ctx) // It reports the 487.
	require.ErrorIs(t, callee.awaitEnd(), radio.ErrCancelled)

	for callee, status := range map[string]int{testbed.PartnerID("nobody"): 404, yan: 480, wes: 403, "sip:someone@third.test": 404} {
		_, err := a.CallUser(ours.ctx, callee)
		ours.refusal(err, status)
	}
	_, err := theirs.register(wes, theirs.Nodes[0]).CallUser(ours.ctx, ann)
	assert.Equal(t, []int{144}, ours.refusal(err, 403).WarningCodes())

	for _, d := range []*device{a, z} {
		other := map[*device]*testCluster{a: theirs, z: ours}[d].Nodes[0]
		for _, datagram := range d.traffic() {
			assert.True(t, d.tc.owns(d.tc.Nodes[0], datagram.From) || d.tc.owns(d.tc.Nodes[0], datagram.To), "a client talks only to its own system")
			assert.False(t, bytes.Contains(datagram.Data, []byte(other.SIP.Addr().String()+":")), "%s", datagram.Data)
		}
	}
}

func TestACallerIsAnsweredForAPartnersCallee(t *testing.T) {
	ours, theirs := startPartners(t, 1)
	a := ours.register(ann, ours.Nodes[0])
	z := theirs.register(zed, theirs.Nodes[0], func(c *radio.Config) { c.Answering = radio.Unconfirmed })
	caller := a.leg(a.CallUser(ours.ctx, zed, radio.AutomaticCommencement(), radio.ImplicitRequest()))
	assert.Equal(t, "Unconfirmed", caller.awaitSIP("INVITE", 200).Header("P-Answer-State"))
	speech, callee := caller.speak(), z.awaitInvite()
	ours.must(callee.Answer())
	speech.reaches(callee)
	callee.awaitTalker(ann)
}

func TestAPartnerResolvesItsOwnAlias(t *testing.T) {
	ours, theirs := startPartners(t, 1, func(c *testbed.Config) { c.System.Users[1].MayCall = []string{yan} })
	n := ours.Nodes[0]
	a, b := ours.register(ann, n), ours.register(bob, n)
	z, y := theirs.register(zed, theirs.Nodes[0], autoAnswer), theirs.register(yan, theirs.Nodes[0], autoAnswer)
	refused := func(d *device, alias string, warning int) {
		t.Helper()
		_, err := d.Resolve(ours.ctx, alias, radio.At(northSiding))
		assert.Equal(t, []int{warning}, ours.refusal(err, 403).WarningCodes())
	}
	refused(a, switchman, 145)
	refused(a, testbed.PartnerID("unheard-of"), 145)
	ours.must(z.Activate(ours.ctx, switchman))
	ours.must(y.Activate(ours.ctx, switchman))
	refused(b, switchman, 144)

	caller := a.leg(a.CallAlias(ours.ctx, switchman, radio.At(northSiding)))
	callee := z.awaitInvite()
	assert.Equal(t, switchman, callee.Invitation().Info().CalledAlias)
	talkInTurn(caller, callee)

	ours.must(a.ReportLocation(ours.ctx, southSiding))
	caller = a.leg(a.Dial(model.FirstToAnswer, switchman, radio.ToAlias()))
	assert.Equal(t, yan, caller.awaitSIP("INVITE", 200).Info().CalledParty)
	talkInTurn(caller, y.awaitInvite())

	session := a.preestablish()
	assert.Equal(t, yan, session.refer(model.Private, switchman, radio.ToAlias()).Invited)
	talkInTurn(session, y.awaitInvite())
}

func (tc *testCluster) awaitAffiliated(group string, users ...string) {
	tc.t.Helper()
	tc.eventually(func() error {
		if got := tc.group(tc.Nodes[0], group).Affiliated; !sameSet(got, users...) {
			return fmt.Errorf("%v are affiliated", got)
		}
		return nil
	})
}

func TestAPartnersUsersTakePartInOurGroups(t *testing.T) {
	ours, theirs := startPartners(t, 1)
	n := theirs.Nodes[0]
	a, z, y, v := ours.register(ann, ours.Nodes[0]), theirs.register(zed, n), theirs.register(yan, n, autoAnswer), theirs.register(vic, n)
	watch, err := y.WatchAffiliations(ours.ctx)
	ours.must(err)
	ours.must(y.Affiliate(ours.ctx, fire, testbed.ID("unheard-of")))
	told, err := watch.Notifications.Await(ours.ctx, func(m radio.Message) bool { return m.Body.Presence.GetPublicationId() != "" })
	ours.must(err)
	assert.Equal(t, []string{fire}, told.Body.Presence.Listed, "the first news has the partner's verdict")
	ours.awaitAffiliated(fire, yan)

	host, visitor := a.join(fire), z.join(fire)
	visitor.await("news of the floor", func(s radio.State) bool { return s.Floor == radio.FloorIdle })
	talkInTurn(host, visitor)
	_, err = theirs.register(wes, n).Join(ours.ctx, fire)
	ours.refusal(err, 403)
	_, err = z.Join(ours.ctx, rescue, radio.WithInfo(func(i *model.Info) { i.RequestUri = testbed.ID("unheard-of") }))
	assert.Equal(t, []int{113}, ours.refusal(err, 404).WarningCodes())

	speech := host.takeFloor()
	visitor.modify(radio.Emergency(), radio.Alert(), radio.At(northSiding), radio.ImplicitRequest())
	host.awaitLevel(model.Emergency)
	host.awaitTalker(zed)
	speech.stop()
	invited := y.awaitInvite()
	assert.Equal(t, []any{zed, model.True}, []any{invited.Invitation().Info().CallingUser, invited.Invitation().Info().Alert})
	invited.awaitTalker(zed)
	speech = visitor.speak()
	speech.reaches(host, invited)
	speech.stopAndRelease()
	status := ours.group(ours.Nodes[0], fire)
	assert.Equal(t, [][]string{{zed}, {zed}}, [][]string{status.EmergencyUsers, status.Alerts})

	// The partner's role would allow Vic all this, but Vic's own does not.
	junior := v.join(fire, radio.Emergency(), radio.Alert())
	assert.Equal(t, model.False, junior.awaitSIP("INFO", 0).Info().Alert)
	_, err = junior.Modify(ours.ctx, radio.CancelEmergency())
	ours.refusal(err, 403)
	ours.refusal(v.SendMessage(ours.ctx, fire, radio.CancelEmergency()), 403)
	ours.refusal(v.SendMessage(ours.ctx, fire, radio.Alert()), 403)
	for _, beside := range []model.Indication{model.Absent, model.True} {
		cancelAlert := radio.WithInfo(func(i *model.Info) { i.Emergency, i.Alert, i.OriginatedBy = beside, model.False, zed })
		ours.refusal(v.SendMessage(ours.ctx, fire, cancelAlert), 403)
	}
	junior.hangUp()

	invited.hangUp()
	host.modify(radio.CancelEmergency())
	visitor.awaitLevel(model.Normal)
	visitor.awaitPriority(radio.NormalPriority)
	y.awaitMessage(func(i *model.Info) bool { return i.Emergency == model.False })
	ours.must(z.SendMessage(ours.ctx, fire, radio.CancelAlert()))
	z.awaitMessage(func(i *model.Info) bool { return i.AlertReceived == model.True })
	y.awaitMessage(func(i *model.Info) bool { return i.Alert == model.False && i.CallingUser == zed })

	// Through a pre-established session, in both directions.
	session := y.preestablish()
	session.refer(model.Chat, fire)
	talkInTurn(session, host)
	session.leave()
	ours.awaitSession(ours.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, ann, zed) })
	host.modify(radio.ImminentPeril())
	session.awaitLevel(model.ImminentPeril)
	talkInTurn(session, host)

	ours.must(z.Affiliate(ours.ctx))
	require.ErrorIs(t, visitor.awaitEnd(), radio.ErrReleased)
	ours.awaitAffiliated(fire, ann, yan, vic)
}

func TestAUserWhoLosesTheRightToCallPartnersIsCutOffFromThem(t *testing.T) {
	ours, theirs := startPartners(t, 1)
	n := theirs.Nodes[0]
	a, z, y := ours.register(ann, ours.Nodes[0], autoAnswer), theirs.register(zed, n), theirs.register(yan, n)
	host, member, private := a.join(fire), z.join(fire), z.leg(z.CallUser(ours.ctx, ann))
	callee, session := a.awaitInvite(), y.preestablish()
	session.refer(model.Chat, fire)
	ours.awaitAffiliated(fire, ann, zed, yan)

	for _, user := range []string{"zed", "yan"} {
		theirs.answer(n, 200, "PATCH /v1/users/"+user, `{"role": "local"}`)
	}
	for _, l := range []leg{member, private, callee} {
		require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	}
	session.awaitIdle()
	ours.awaitAffiliated(fire, ann)
	require.NoError(t, host.Err())
	require.NoError(t, session.Err(), "the session itself stands")
}

func TestTakingTheRightOutOfARoleCutsItsUsersOff(t *testing.T) {
	ours, theirs := startPartners(t, 1)
	member := theirs.register(vic, theirs.Nodes[0]).join(fire)
	ours.awaitAffiliated(fire, vic)
	theirs.answer(theirs.Nodes[0], 200, "POST /v1/apply",
		"domain: "+testbed.PartnerDomain+"\nroles: {raiser: {allow: [emergency-group-call]}}")
	require.ErrorIs(t, member.awaitEnd(), radio.ErrReleased)
	ours.awaitAffiliated(fire)
}

func TestCallsAcrossSystemsOutliveANodeOnEitherSide(t *testing.T) {
	ours, theirs := startPartners(t, 3)
	a, z := ours.register(ann, ours.Nodes[0], autoAnswer), theirs.register(zed, theirs.Nodes[0], autoAnswer)
	b, y := ours.register(bob, ours.Nodes[1]), theirs.register(yan, theirs.Nodes[1])
	caller := a.leg(a.CallUser(ours.ctx, zed, radio.Emergency(), radio.ImplicitRequest()))
	callee, host, visitor := z.awaitInvite(), b.join(fire), y.join(fire, radio.Emergency(), radio.ImplicitRequest())
	callee.awaitTalker(ann)
	host.awaitTalker(yan)
	private, group := caller.speak(), visitor.speak()

	for _, c := range []struct {
		tc   *testCluster
		home string // The private call's shard is its caller's on both sides, and the group's call its group's.
	}{{ours, ann}, {theirs, ann}, {ours, fire}, {theirs, fire}} {
		victim := c.tc.shardLeader(c.tc.Nodes[0], c.home)
		victim.Kill()
		for _, l := range []leg{caller, callee, host, visitor} {
			if l.tc == c.tc {
				l.awaitLeaving(victim)
			}
		}
		private.reaches(callee)
		group.reaches(host)
		c.tc.restart(victim)
	}
	t.Logf("the longest gaps in the voice were %v and %v", private.longestGap(callee), group.longestGap(host))
	for _, l := range []leg{caller, callee, host, visitor} {
		assert.Equal(t, model.Emergency, l.State().Level)
	}
	private.stopAndRelease()
	group.stopAndRelease()
	talkInTurn(callee, caller)
	talkInTurn(host, visitor)
	visitor.modify(radio.CancelEmergency())
	host.awaitLevel(model.Normal)
	for _, l := range []leg{callee, host, visitor} {
		l.hangUp()
	}
	ours.awaitNoSessions(ours.Nodes[0])
	theirs.awaitNoSessions(theirs.Nodes[0])
}

func TestAPartnerThatFailsCostsLocalCallsNothing(t *testing.T) {
	ours, theirs := startPartners(t, 1)
	n := ours.Nodes[0]
	a, z := ours.register(ann, n), theirs.register(zed, theirs.Nodes[0])
	ours.must(z.Affiliate(ours.ctx, rescue))
	ours.awaitAffiliated(rescue, zed)
	b, c := ours.register(bob, n, pcmu), ours.register(cat, n, pcmu, autoAnswer)
	ours.must(b.Affiliate(ours.ctx, rescue))
	ours.must(c.Affiliate(ours.ctx, rescue))

	for _, fault := range []struct {
		cause    string
		happen   func()
		statuses []int
	}{{"slow", theirs.Nodes[0].Stop, []int{504}}, {"down", theirs.Nodes[0].Kill, []int{503, 504}}} {
		fault.happen()
		calls := []leg{a.leg(a.Dial(model.Private, zed)), a.leg(a.Dial(model.Private, switchman, radio.ToAlias()))}
		caller := b.leg(b.CallGroup(ours.ctx, rescue))
		talkInTurn(caller, c.awaitInvite())
		for _, l := range calls {
			err := l.awaitEnd()
			require.True(t, slices.Contains(fault.statuses, radio.StatusOf(err)), "%v", err)
			assert.ErrorContains(t, err, testbed.PartnerDomain)
		}
		ours.awaitCount(n, 1, "holdfast_partner_failures_total", `cause="`+fault.cause+`"`)
		caller.hangUp()
		ours.awaitNoSessions(n)
	}
}

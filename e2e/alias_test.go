package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

var signaller, driver = testbed.ID("signaller"), testbed.ID("driver")

// A place in each quarter of the globe. They differ only in their signs.
var (
	northEast, northWest = &model.Position{Latitude: 34.6, Longitude: 58.4}, &model.Position{Latitude: 34.6, Longitude: -58.4}
	southEast, southWest = &model.Position{Latitude: -34.6, Longitude: 58.4}, &model.Position{Latitude: -34.6, Longitude: -58.4}
)

func withAliases(aliases ...testbed.Alias) clusterOption {
	return func(c *testbed.Config) { c.System.Aliases = aliases }
}

// yard is about two hundred metres across.
func yard(centre *model.Position, users ...string) testbed.Area {
	return testbed.Area{Name: fmt.Sprint("yard at ", centre.Latitude, " ", centre.Longitude), Users: users,
		Geometry: testbed.Square(centre, 0.001)}
}

// activate returns a device that has registered, and asked for an alias.
func (tc *testCluster) activate(user, alias string, edge *testbed.Node, options ...radioOption) *device {
	tc.t.Helper()
	d := tc.register(user, edge, options...)
	tc.must(d.Activate(tc.ctx, alias))
	return d
}

func holding(aliases ...string) func(*model.Body) bool {
	return func(b *model.Body) bool { return b.Presence.GetAliases() && sameSet(b.Presence.Listed, aliases...) }
}

func (d *device) resolves(alias, want string, options ...radio.Option) {
	d.tc.t.Helper()
	user, err := d.Resolve(d.tc.ctx, alias, options...)
	d.tc.must(err)
	assert.Equal(d.tc.t, want, user)
}

func (d *device) findsNobody(alias string, options ...radio.Option) {
	d.tc.t.Helper()
	_, err := d.Resolve(d.tc.ctx, alias, options...)
	assert.Equal(d.tc.t, []int{145}, d.tc.refusal(err, 403).WarningCodes())
}

func TestAnAliasIsActivatedLimitedAndTakenOver(t *testing.T) {
	tc := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob, cat}, MaxHolders: 1, Takeover: true}))
	watch := func(d *device) *radio.Subscription {
		s, err := d.WatchAliases(tc.ctx)
		tc.must(err)
		tc.awaitNotify(s, holding())
		return s
	}
	caller, early, late := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1]), tc.register(cat, tc.Nodes[2])
	earlyNews, lateNews := watch(early), watch(late)
	tc.must(caller.Activate(tc.ctx, signaller)) // It is not hers to have.

	tc.must(early.Activate(tc.ctx, signaller))
	tc.awaitNotify(earlyNews, holding(signaller))
	tc.must(late.Activate(tc.ctx, signaller))
	tc.awaitNotify(lateNews, func(b *model.Body) bool { return holding()(b) && sameSet(b.Presence.TakeoverPossible, signaller) })
	caller.resolves(signaller, bob)

	tc.must(late.TakeOver(tc.ctx, signaller))
	tc.awaitNotify(lateNews, holding(signaller))
	tc.awaitNotify(earlyNews, holding())
	caller.resolves(signaller, cat)

	tc.must(late.Deregister(tc.ctx))
	tc.must(late.Register(tc.ctx))
	caller.findsNobody(signaller)
	tc.must(early.Activate(tc.ctx, signaller))
	caller.resolves(signaller, bob)
	tc.must(early.Activate(tc.ctx))
	caller.findsNobody(signaller)
}

func TestAPrivateCallToAnAliasIsRedirected(t *testing.T) {
	tc := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob}}, testbed.Alias{ID: driver, Users: []string{ann}}))
	caller, callee := tc.register(ann, tc.Nodes[0]), tc.activate(bob, signaller, tc.Nodes[1], autoAnswer)
	_, err := caller.CallUser(tc.ctx, signaller, radio.ToAlias())
	redirection := tc.refusal(err, 300)
	assert.Equal(t, bob, redirection.Info().RequestUri)
	assert.Contains(t, redirection.Header("Contact"), "sip:session-")
	tc.awaitNoSessions(tc.Nodes[2])

	caller.leg(caller.CallAlias(tc.ctx, signaller, radio.AsAlias(driver))).hangUp()
	assert.Empty(t, callee.awaitInvite().Invitation().Info().CallingAlias, "she has not activated it")

	tc.must(caller.Activate(tc.ctx, driver))
	out, in := caller.leg(caller.CallAlias(tc.ctx, signaller, radio.AsAlias(driver))), callee.awaitInvite()
	assert.Equal(t, signaller, in.Invitation().Info().CalledAlias)
	assert.Equal(t, driver, in.Invitation().Info().CallingAlias)
	talkInTurn(out, in)
}

func TestAFirstToAnswerCallToAnAliasRingsItsHolders(t *testing.T) {
	tc := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob, cat, dan}, Fallback: true}))
	caller, offDuty := tc.register(ann, tc.Nodes[0]), tc.register(dan, tc.Nodes[0])
	holders := []*device{tc.activate(bob, signaller, tc.Nodes[1]), tc.activate(cat, signaller, tc.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, signaller, radio.ToAlias()))
	in := ringing(holders...)
	assert.Equal(t, signaller, in[0].Invitation().Info().CalledAlias)
	tc.must(in[1].Answer())
	out.wonBy(cat)
	require.ErrorIs(t, in[0].awaitEnd(), radio.ErrCancelled)
	talkInTurn(out, in[1])
	assert.Empty(t, offDuty.Calls.Drain())
}

func TestAnAliasThatNobodyHoldsFallsBack(t *testing.T) {
	tc := start(t, 3, withAliases(testbed.Alias{
		ID: signaller, Users: []string{cat, dispatcher}, Fallback: true, Areas: []testbed.Area{yard(northEast, bob, cat)},
	}))
	caller := tc.register(ann, tc.Nodes[0])
	caller.findsNobody(signaller, radio.At(northEast))
	tc.register(bob, tc.Nodes[1])
	tc.register(dispatcher, tc.Nodes[2])
	caller.resolves(signaller, bob, radio.At(northEast))
	caller.findsNobody(signaller, radio.At(northEast), radio.NoFallback())
	caller.resolves(signaller, dispatcher, radio.At(southWest))

	tc.activate(cat, signaller, tc.Nodes[2])
	caller.resolves(signaller, cat, radio.At(northEast))
}

func TestAnAliasIsRoutedByTheCallersLocation(t *testing.T) {
	posts := map[string]*model.Position{bob: northEast, cat: northWest, dan: southEast, dispatcher: southWest}
	alias := testbed.Alias{ID: signaller}
	for user, post := range posts {
		alias.Users, alias.Areas = append(alias.Users, user), append(alias.Areas, yard(post, user))
	}
	tc := start(t, 3, withAliases(alias))
	for user := range posts {
		tc.activate(user, signaller, tc.Nodes[1])
	}
	caller := tc.register(ann, tc.Nodes[0])
	caller.findsNobody(signaller)

	for user, post := range posts {
		tc.must(caller.ReportLocation(tc.ctx, post))
		for _, edge := range tc.Nodes {
			caller.SetNode(edge.SIP)
			caller.resolves(signaller, user)
		}
	}
	tc.must(caller.ReportLocation(tc.ctx, &model.Position{}))
	for user, post := range posts {
		caller.resolves(signaller, user, radio.At(post))
	}
}

func TestAStaleLocationDoesNotRoute(t *testing.T) {
	const freshness = 2 * time.Second
	tc := start(t, 1, withSettings(map[string]any{"location_interval": "1s", "location_freshness": freshness.String()}),
		withAliases(testbed.Alias{ID: signaller, Users: []string{dispatcher}, Fallback: true, Areas: []testbed.Area{yard(southWest, bob)}}))
	caller := tc.register(ann, tc.Nodes[0])
	tc.register(bob, tc.Nodes[0])
	tc.register(dispatcher, tc.Nodes[0])
	routedTo := func(want string) error {
		user, err := caller.Resolve(tc.ctx, signaller)
		tc.must(err)
		if user != want {
			return fmt.Errorf("the alias is %s, not %s", user, want)
		}
		return nil
	}
	tc.eventually(func() error {
		tc.must(caller.ReportLocation(tc.ctx, southWest))
		return routedTo(bob)
	})
	tc.eventually(func() error { return routedTo(dispatcher) })
	caller.resolves(signaller, bob, radio.At(southWest))
}

func TestOnlyAnMCPTTClientIsAskedForLocationReports(t *testing.T) {
	tc := start(t, 3, withSettings(map[string]any{"location_interval": "45s"}))
	phone := tc.register(cat, tc.Nodes[2], plainPhone)
	// Each device is asked by itself, and again when it registers again.
	for _, d := range []*device{tc.register(ann, tc.Nodes[0]), tc.register(ann, tc.Nodes[1], overTCP)} {
		for range 2 {
			configuration, err := d.Configurations.Next(tc.ctx)
			tc.must(err)
			assert.Equal(t, 45*time.Second, configuration.ReportInterval())
			assert.Equal(t, ann, configuration.Info().RequestUri)
			tc.must(d.Register(tc.ctx))
		}
	}
	assert.Empty(t, phone.Configurations.Drain())
}

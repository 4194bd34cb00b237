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

func withAliases(aliases ...testbed.Alias) setting {
	return func(c *testbed.Config) { c.System.Aliases = aliases }
}

// yard is about two hundred metres across.
func yard(centre *model.Position, users ...string) testbed.Area {
	return testbed.Area{Name: fmt.Sprint("yard at ", centre.Latitude, " ", centre.Longitude), Users: users, Geometry: testbed.Square(centre, 0.001)}
}

// activate returns a device that has registered, and asked for an alias.
func (w *world) activate(user, alias string, edge *testbed.Node, traits ...trait) *device {
	w.t.Helper()
	d := w.register(user, edge, traits...)
	w.must(d.Activate(w.ctx, alias))
	return d
}

func holding(aliases ...string) func(*model.Body) bool {
	return func(b *model.Body) bool { return b.Presence.GetAliases() && sameSet(b.Presence.Listed, aliases...) }
}

func (d *device) resolves(alias, want string, options ...radio.Option) {
	d.w.t.Helper()
	user, err := d.Resolve(d.w.ctx, alias, options...)
	d.w.must(err)
	assert.Equal(d.w.t, want, user)
}

func (d *device) findsNobody(alias string, options ...radio.Option) {
	d.w.t.Helper()
	_, err := d.Resolve(d.w.ctx, alias, options...)
	assert.Equal(d.w.t, []int{145}, d.w.refusal(err, 403).WarningCodes())
}

func TestAnAliasIsActivatedLimitedAndTakenOver(t *testing.T) {
	w := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob, cat}, MaxHolders: 1, Takeover: true}))
	watch := func(d *device) *radio.Subscription {
		s, err := d.WatchAliases(w.ctx)
		w.must(err)
		w.notified(s, holding())
		return s
	}
	caller, early, late := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[1]), w.register(cat, w.Nodes[2])
	earlyNews, lateNews := watch(early), watch(late)
	w.must(caller.Activate(w.ctx, signaller)) // It is not hers to have.

	w.must(early.Activate(w.ctx, signaller))
	w.notified(earlyNews, holding(signaller))
	w.must(late.Activate(w.ctx, signaller))
	w.notified(lateNews, func(b *model.Body) bool { return holding()(b) && sameSet(b.Presence.TakeoverPossible, signaller) })
	caller.resolves(signaller, bob)

	w.must(late.TakeOver(w.ctx, signaller))
	w.notified(lateNews, holding(signaller))
	w.notified(earlyNews, holding())
	caller.resolves(signaller, cat)

	w.must(late.Deregister(w.ctx))
	w.must(late.Register(w.ctx))
	caller.findsNobody(signaller)
	w.must(early.Activate(w.ctx, signaller))
	caller.resolves(signaller, bob)
	w.must(early.Activate(w.ctx))
	caller.findsNobody(signaller)
}

func TestAPrivateCallToAnAliasIsRedirected(t *testing.T) {
	w := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob}}, testbed.Alias{ID: driver, Users: []string{ann}}))
	caller, callee := w.register(ann, w.Nodes[0]), w.activate(bob, signaller, w.Nodes[1], autoAnswer)
	_, err := caller.CallUser(w.ctx, signaller, radio.ToAlias())
	redirection := w.refusal(err, 300)
	assert.Equal(t, bob, redirection.Info().RequestUri)
	assert.Contains(t, redirection.Header("Contact"), "sip:session-")
	w.awaitNoSessions(w.Nodes[2])

	caller.leg(caller.CallAlias(w.ctx, signaller, radio.AsAlias(driver))).hangUp()
	assert.Empty(t, callee.invited().Invitation().Info().CallingAlias, "she has not activated it")

	w.must(caller.Activate(w.ctx, driver))
	out, in := caller.leg(caller.CallAlias(w.ctx, signaller, radio.AsAlias(driver))), callee.invited()
	assert.Equal(t, signaller, in.Invitation().Info().CalledAlias)
	assert.Equal(t, driver, in.Invitation().Info().CallingAlias)
	converse(out, in)
}

func TestAFirstToAnswerCallToAnAliasRingsItsHolders(t *testing.T) {
	w := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob, cat, dan}, Fallback: true}))
	caller, offDuty := w.register(ann, w.Nodes[0]), w.register(dan, w.Nodes[0])
	holders := []*device{w.activate(bob, signaller, w.Nodes[1]), w.activate(cat, signaller, w.Nodes[2])}
	out := caller.leg(caller.Dial(model.FirstToAnswer, signaller, radio.ToAlias()))
	in := ringing(holders...)
	assert.Equal(t, signaller, in[0].Invitation().Info().CalledAlias)
	w.must(in[1].Answer())
	out.wonBy(cat)
	require.ErrorIs(t, in[0].awaitEnd(), radio.ErrCancelled)
	converse(out, in[1])
	assert.Empty(t, offDuty.Calls.Drain())
}

func TestAnAliasThatNobodyHoldsFallsBack(t *testing.T) {
	w := start(t, 3, withAliases(testbed.Alias{
		ID: signaller, Users: []string{cat, dispatcher}, Fallback: true, Areas: []testbed.Area{yard(northEast, bob, cat)},
	}))
	caller := w.register(ann, w.Nodes[0])
	caller.findsNobody(signaller, radio.At(northEast))
	w.register(bob, w.Nodes[1])
	w.register(dispatcher, w.Nodes[2])
	caller.resolves(signaller, bob, radio.At(northEast))
	caller.findsNobody(signaller, radio.At(northEast), radio.NoFallback())
	caller.resolves(signaller, dispatcher, radio.At(southWest))

	w.activate(cat, signaller, w.Nodes[2])
	caller.resolves(signaller, cat, radio.At(northEast))
}

func TestAnAliasIsRoutedByTheCallersLocation(t *testing.T) {
	posts := map[string]*model.Position{bob: northEast, cat: northWest, dan: southEast, dispatcher: southWest}
	alias := testbed.Alias{ID: signaller}
	for user, post := range posts {
		alias.Users, alias.Areas = append(alias.Users, user), append(alias.Areas, yard(post, user))
	}
	w := start(t, 3, withAliases(alias))
	for user := range posts {
		w.activate(user, signaller, w.Nodes[1])
	}
	caller := w.register(ann, w.Nodes[0])
	caller.findsNobody(signaller)

	for user, post := range posts {
		w.must(caller.ReportLocation(w.ctx, post))
		for _, edge := range w.Nodes {
			caller.SetNode(edge.SIP)
			caller.resolves(signaller, user)
		}
	}
	w.must(caller.ReportLocation(w.ctx, &model.Position{}))
	for user, post := range posts {
		caller.resolves(signaller, user, radio.At(post))
	}
}

func TestAStaleLocationDoesNotRoute(t *testing.T) {
	const freshness = 2 * time.Second
	w := start(t, 1, withSettings(map[string]any{"location_interval": "1s", "location_freshness": freshness.String()}),
		withAliases(testbed.Alias{ID: signaller, Users: []string{dispatcher}, Fallback: true, Areas: []testbed.Area{yard(southWest, bob)}}))
	caller := w.register(ann, w.Nodes[0])
	w.register(bob, w.Nodes[0])
	w.register(dispatcher, w.Nodes[0])
	routedTo := func(want string) error {
		user, err := caller.Resolve(w.ctx, signaller)
		if w.must(err); user != want {
			return fmt.Errorf("the alias is %s, not %s", user, want)
		}
		return nil
	}
	w.eventually(func() error {
		w.must(caller.ReportLocation(w.ctx, southWest))
		return routedTo(bob)
	})
	w.eventually(func() error { return routedTo(dispatcher) })
	caller.resolves(signaller, bob, radio.At(southWest))
}

func TestOnlyAnMCPTTClientIsAskedForLocationReports(t *testing.T) {
	w := start(t, 3, withSettings(map[string]any{"location_interval": "45s"}))
	phone := w.register(cat, w.Nodes[2], plainPhone)
	// Each device is asked by itself, and again when it registers again.
	for _, d := range []*device{w.register(ann, w.Nodes[0]), w.register(ann, w.Nodes[1], overTCP)} {
		for range 2 {
			configuration, err := d.Configurations.Next(w.ctx)
			w.must(err)
			assert.Equal(t, 45*time.Second, configuration.ReportInterval())
			assert.Equal(t, ann, configuration.Info().RequestUri)
			w.must(d.Register(w.ctx))
		}
	}
	assert.Empty(t, phone.Configurations.Drain())
}

package e2e

import (
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestTheConsoleShowsAllLiveAndOutlivesItsNode(t *testing.T) {
	const markup = `<img src=x onerror="document.title='owned'">`
	here := &model.Position{Latitude: 50, Longitude: 8}
	sites := []string{testbed.ID("site-1"), testbed.ID("site-2"), testbed.ID("site-3"), testbed.ID("site-4")}
	tc := start(t, 3, func(c *testbed.Config) {
		for _, id := range sites {
			withGroup(testbed.Group{ID: id, AutoAffiliate: []string{dispatcher}})(c)
		}
		c.System.Aliases = []testbed.Alias{{ID: desk,
			Areas: []testbed.Area{{Name: markup, Users: []string{bob}, Geometry: testbed.Square(here, 0.1)}}}}
	})
	tc.answer(tc.Nodes[0], 200, "PATCH /v1/users/ann", jsonOf(map[string]string{"name": markup}))
	tc.answer(tc.Nodes[0], 200, "PATCH /v1/groups/fire", jsonOf(map[string]string{"name": markup}))
	b := tc.browse(tc.Nodes[0])
	b.press("wrong" + kb.Enter)
	b.awaitText("#refusal", "not a token of this cluster")
	b.press(strings.Repeat(kb.Backspace, len("wrong")) + strings.TrimSpace(tc.operate(tc.Nodes[0], "token", "create", "watch", "--admin")) +
		kb.Enter)
	b.awaitText("#link", "Live from n1")
	b.awaitText("[aria-label=Nodes]", "n3", "Up")
	b.awaitText("[aria-label=Calls]", "No calls.")

	a, c := tc.register(ann, tc.Nodes[1]).join(fire), tc.register(cat, tc.Nodes[2]).join(fire)
	tc.must(a.ReportLocation(tc.ctx, here))
	a.request(floormsg.Granted)
	a.speak()
	b.awaitText(".talker", markup)
	a.modify(radio.Emergency())
	b.awaitText("#emergencies", "EMERGENCY", markup+" at "+markup, "1 reached")
	b.awaitText("svg .distress", markup)
	assert.Equal(t, "(1) EMERGENCY · Holdfast", b.evaluate("document.title"))

	for key, place := range map[string]string{"2": "[aria-label=Users]", "3": "[aria-label=Groups]", "4": "svg .area text"} {
		b.press(key)
		b.awaitText(place, markup)
		b.awaitText("#emergencies", "EMERGENCY")
		assert.Equal(t, "0", b.evaluate("document.querySelectorAll('#console img:not(h1 img)').length"))
	}
	background := func() string { return b.evaluate("getComputedStyle(document.body).backgroundColor") }
	assert.Equal(t, "rgb(238, 241, 244)", background())
	b.activate("Light or dark")
	assert.Equal(t, "rgb(14, 20, 26)", background())
	assert.Empty(t, b.evaluate("performance.getEntriesByType('resource').map(r => r.name).filter(name => !name.startsWith(location.origin))"))

	tc.Nodes[0].Kill()
	b.press("1")
	b.awaitText("[aria-label=Nodes] [data-key=n1]", "Down")
	b.awaitText("#link", "Live from n")
	b.activate("Cancel it")
	b.awaitText("dialog", "Cancel the emergency in "+markup)
	b.activate("Yes")
	c.awaitLevel(model.Normal)
	b.awaitGone("#emergencies")
	b.awaitGone("dialog")
	assert.Equal(t, []string{"emergency-cancelled watch"}, tc.auditLines(tc.Nodes[1], "kind=emergency-cancelled"))

	b.press("2")
	b.awaitText("[aria-label=Users]", "bob")
	b.press("/" + kb.Backspace + "cat") // Unlike a keyboard, chromedp types even a key that the page has taken.
	b.awaitGone(`[data-key="` + bob + `"]`)
	b.awaitText("[aria-label=Users]", "cat", "UDP at n3")
	b.activate("Disable")
	b.activate("Yes")
	require.ErrorIs(t, c.awaitEnd(), radio.ErrReleased)
	b.awaitText("[aria-label=Users]", "Disabled")

	tc.operate(tc.Nodes[1], "token", "revoke", "watch")
	b.awaitText("#refusal", "revoked")
	b.press(strings.TrimSpace(tc.operate(tc.Nodes[1], "token", "create", "viewer")))
	b.press(kb.Enter) // Its own node is still dead.
	b.awaitText("#link", "Live from n")
	tc.restart(tc.Nodes[0])
	b.awaitText("[aria-label=Users]", "cat")
	assert.Empty(t, b.text("[aria-haspopup=dialog]"), "a read-only token gets no buttons")

	// A phone without a token keeps its buttons in sight among many emergencies, and is told why it hears nothing.
	tc.awaitVersion2()
	phone := b.anotherTab(consoleLink(tc.Nodes[0], "", dispatcher))
	tc.must(phone.Resize(390, 800))
	phone.awaitText("#floor", "The floor is free")
	for _, group := range sites {
		a.join(group, radio.Emergency())
	}
	phone.awaitText("#emergencies", "3 more. Show all 4")
	phone.awaitTrue("document.querySelectorAll('.line.call').length >= 3")
	assert.True(t, phone.isInSight("#talk") && phone.isInSight("#sos"))
	for _, group := range sites {
		tc.operate(tc.Nodes[0], "cancel", group)
	}
	b.awaitGone("#emergencies")
	tc.operate(tc.Nodes[0], "disable", "dispatcher")
	phone.awaitText("#stale", "your user has been disabled")
	tc.operate(tc.Nodes[0], "enable", "dispatcher")
	phone.awaitGone("#stale")

	tc.Nodes[1].Kill()
	tc.Nodes[2].Kill()
	phone.awaitText("#isolation", "n1 is isolated")
	phone.Close()
	b.awaitText("#isolation", "n1 is isolated", "6 of 6 shards have no leader")
	b.press("1")
	b.awaitText("[aria-label=Nodes] [data-key=n1]", "Isolated")
	b.awaitText(".tile", "Emergencies\nUnknown")
	raiser := tc.register(bob, tc.Nodes[0]).join(fire, radio.Emergency())
	b.awaitText("#emergencies", "EMERGENCY", "bob")
	b.signOut()
	b.press(tc.Token + kb.Enter)
	b.activate("Cancel it")
	b.activate("Yes")
	raiser.awaitLevel(model.Normal)

	tc.Nodes[0].Kill()
	b.awaitText("#stale", "Not live")
}

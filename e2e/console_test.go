package e2e

import (
	"context"
	"errors"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// browser is Chromium with the console open. It is worked by the keyboard alone.
type browser struct {
	tc  *testCluster
	ctx context.Context
}

func (tc *testCluster) browse(n *testbed.Node) browser {
	b := tc.openPage("http://" + n.HTTP.String())
	b.awaitText("#sign-in", "Token")
	return b
}

// openPage fails the test on any exception, and on anything that the page's policy had to block.
func (tc *testCluster) openPage(address string) browser {
	path, err := exec.LookPath("chromium")
	require.NoError(tc.t, err, "scripts/install-judges installs it")
	ctx, quit := chromedp.NewExecAllocator(tc.ctx,
		append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.WSURLReadTimeout(testTimeout),
			chromedp.DisableGPU, chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
			chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.*"))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	var mu sync.Mutex
	var faults []string
	tc.t.Cleanup(func() {
		closeTab()
		quit()
		mu.Lock()
		defer mu.Unlock()
		assert.Empty(tc.t, faults)
	})
	tc.must(chromedp.Listen(ctx, func(event any) {
		mu.Lock()
		defer mu.Unlock()
		if thrown, ok := event.(*runtime.EventExceptionThrown); ok {
			faults = append(faults, jsonOf(thrown.ExceptionDetails))
		} else if logged, ok := event.(*log.EventEntryAdded); ok && logged.Entry.Source == "security" {
			faults = append(faults, logged.Entry.Text)
		}
	}))
	tc.must(chromedp.Do(ctx, chromedp.Navigate(address)))
	return browser{tc, ctx}
}

func (b browser) evaluate(expression string) string {
	b.tc.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	b.tc.must(err)
	return value
}

func (b browser) press(keys string) {
	b.tc.t.Helper()
	b.tc.must(chromedp.Do(b.ctx, chromedp.KeyEvent(keys)))
}

// text returns what is shown in the elements.
func (b browser) text(selector string) string {
	b.tc.t.Helper()
	return b.evaluate(`[...document.querySelectorAll(` + jsonOf(selector) +
		`)].filter(e => e.checkVisibility()).map(e => e.innerText ?? e.textContent).join('\n')`)
}

func (b browser) awaitText(selector string, texts ...string) {
	b.tc.t.Helper()
	b.tc.eventually(func() error { return mentions(b.text(selector), texts...) })
}

func (b browser) awaitGone(selector string) {
	b.tc.t.Helper()
	b.tc.eventually(func() error {
		if text := b.text(selector); text != "" {
			return errors.New(selector + " shows " + text)
		}
		return nil
	})
}

// activate tabs to a button, and presses it.
func (b browser) activate(label string) {
	b.tc.t.Helper()
	for tabs := 0; b.evaluate("document.activeElement.textContent") != label; tabs++ {
		require.Less(b.tc.t, tabs, 40, "Tab does not reach %q", label)
		b.press(kb.Tab)
	}
	b.press(kb.Enter)
}

func TestTheConsoleShowsAllLiveAndOutlivesItsNode(t *testing.T) {
	const markup = `<img src=x onerror="document.title='owned'">`
	here := &model.Position{Latitude: 50, Longitude: 8}
	tc := start(t, 3, func(c *testbed.Config) {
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
	b.awaitText("#link", "watch", "Live from n1")
	b.awaitText("[aria-label=Nodes]", "n3", "Up")
	b.awaitText("[aria-label=Calls]", "No calls.")

	a, c := tc.register(ann, tc.Nodes[1]).join(fire), tc.register(cat, tc.Nodes[2]).join(fire)
	tc.must(a.ReportLocation(tc.ctx, here))
	a.request(floormsg.Granted)
	a.speak()
	b.awaitText(".talker", "ann")
	a.modify(radio.Emergency())
	b.awaitText("#emergencies", "EMERGENCY", "fire", "Raised by ann", "1 reached")
	b.awaitText("svg .distress", "ann")
	assert.Equal(t, "(1) EMERGENCY · Holdfast", b.evaluate("document.title"))

	for key, place := range map[string]string{"2": "[aria-label=Users]", "3": "[aria-label=Groups]", "4": "svg .area text"} {
		b.press(key)
		b.awaitText(place, markup)
		b.awaitText("#emergencies", "EMERGENCY")
		assert.Equal(t, "0", b.evaluate("document.querySelectorAll('main img').length"))
	}
	background := func() string { return b.evaluate("getComputedStyle(document.body).backgroundColor") }
	assert.Equal(t, "rgb(242, 244, 246)", background())
	b.activate("Light or dark")
	assert.Equal(t, "rgb(14, 20, 26)", background())
	assert.Empty(t, b.evaluate("performance.getEntriesByType('resource').map(r => r.name).filter(name => !name.startsWith(location.origin))"))

	tc.Nodes[0].Kill()
	b.press("1")
	b.awaitText("[aria-label=Nodes] [data-key=n1]", "Down")
	b.awaitText("#link", "Live from n")
	b.activate("Cancel it")
	b.awaitText("dialog", "Cancel the emergency in fire?")
	b.activate("Yes")
	c.awaitLevel(model.Normal)
	b.awaitGone(".emergency")
	b.awaitGone("dialog")
	assert.Equal(t, []string{"emergency-cancelled watch"}, tc.auditLines(tc.Nodes[1], "kind=emergency-cancelled"))

	b.press("2")
	b.awaitText("[aria-label=Users]", bob)
	b.press("/" + kb.Backspace + "cat") // Unlike a keyboard, chromedp types even a key that the page has taken.
	b.awaitGone(`[data-key="` + bob + `"]`)
	b.awaitText("[aria-label=Users]", cat, "UDP at n3")
	b.activate("Disable")
	b.activate("Yes")
	require.ErrorIs(t, c.awaitEnd(), radio.ErrReleased)
	b.awaitText("[aria-label=Users]", "Disabled")

	tc.operate(tc.Nodes[1], "token", "revoke", "watch")
	b.awaitText("#refusal", "revoked")
	b.press(strings.TrimSpace(tc.operate(tc.Nodes[1], "token", "create", "viewer")))
	tc.restart(tc.Nodes[0])
	b.press(kb.Enter)
	b.awaitText("#link", "viewer")
	b.awaitText("[aria-label=Users]", cat)
	assert.Empty(t, b.text("[data-action=ask]"), "a read-only token gets no buttons")

	tc.Nodes[1].Kill()
	tc.Nodes[2].Kill()
	b.awaitText("#isolation", "n1 is isolated", "6 of 6 shards have no leader")
	b.press("1")
	b.awaitText("[aria-label=Nodes] [data-key=n1]", "Isolated")
	raiser := tc.register(bob, tc.Nodes[0]).join(fire, radio.Emergency())
	b.awaitText("#emergencies", "EMERGENCY", "bob")
	b.activate("Sign out")
	b.press(tc.Token + kb.Enter)
	b.activate("Cancel it")
	b.activate("Yes")
	raiser.awaitLevel(model.Normal)

	tc.Nodes[0].Kill()
	b.awaitText("#stale", "Not live")
}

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
	w   *world
	ctx context.Context
}

// browse fails the test on any exception, and on anything that the page's policy had to block.
func (w *world) browse(n *testbed.Node) browser {
	path, err := exec.LookPath("chromium")
	require.NoError(w.t, err, "scripts/install-judges installs it")
	ctx, quit := chromedp.NewExecAllocator(w.ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.WSURLReadTimeout(patience),
		chromedp.DisableGPU, chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.*"))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	var mu sync.Mutex
	var faults []string
	w.t.Cleanup(func() {
		closeTab()
		quit()
		mu.Lock()
		defer mu.Unlock()
		assert.Empty(w.t, faults)
	})
	w.must(chromedp.Listen(ctx, func(event any) {
		mu.Lock()
		defer mu.Unlock()
		if thrown, ok := event.(*runtime.EventExceptionThrown); ok {
			faults = append(faults, jsonOf(thrown.ExceptionDetails))
		} else if logged, ok := event.(*log.EventEntryAdded); ok && logged.Entry.Source == "security" {
			faults = append(faults, logged.Entry.Text)
		}
	}))
	b := browser{w, ctx}
	w.must(chromedp.Do(ctx, chromedp.Navigate("http://"+n.HTTP.String())))
	b.sees("#sign-in", "Token")
	return b
}

func (b browser) evaluate(expression string) string {
	b.w.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	b.w.must(err)
	return value
}

func (b browser) press(keys string) {
	b.w.t.Helper()
	b.w.must(chromedp.Do(b.ctx, chromedp.KeyEvent(keys)))
}

// text returns what is shown in the elements.
func (b browser) text(selector string) string {
	b.w.t.Helper()
	return b.evaluate(`[...document.querySelectorAll(` + jsonOf(selector) + `)].filter(e => e.checkVisibility()).map(e => e.innerText ?? e.textContent).join('\n')`)
}

func (b browser) sees(selector string, texts ...string) {
	b.w.t.Helper()
	b.w.eventually(func() error { return mentions(b.text(selector), texts...) })
}

func (b browser) loses(selector string) {
	b.w.t.Helper()
	b.w.eventually(func() error {
		if text := b.text(selector); text != "" {
			return errors.New(selector + " shows " + text)
		}
		return nil
	})
}

// activate tabs to a button, and presses it.
func (b browser) activate(label string) {
	b.w.t.Helper()
	for tabs := 0; b.evaluate("document.activeElement.textContent") != label; tabs++ {
		require.Less(b.w.t, tabs, 40, "Tab does not reach %q", label)
		b.press(kb.Tab)
	}
	b.press(kb.Enter)
}

func TestTheConsoleShowsAllLiveAndOutlivesItsNode(t *testing.T) {
	const markup = `<img src=x onerror="document.title='owned'">`
	here := &model.Position{Latitude: 50, Longitude: 8}
	w := start(t, 3, func(c *testbed.Config) {
		c.System.Aliases = []testbed.Alias{{ID: desk, Areas: []testbed.Area{{Name: markup, Users: []string{bob}, Geometry: testbed.Square(here, 0.1)}}}}
	})
	w.answer(w.Nodes[0], 200, "PATCH /v1/users/ann", jsonOf(map[string]string{"name": markup}))
	w.answer(w.Nodes[0], 200, "PATCH /v1/groups/fire", jsonOf(map[string]string{"name": markup}))
	b := w.browse(w.Nodes[0])
	b.press("wrong" + kb.Enter)
	b.sees("#refusal", "not a token of this cluster")
	b.press(strings.Repeat(kb.Backspace, len("wrong")) + strings.TrimSpace(w.operate(w.Nodes[0], "token", "create", "watch", "--admin")) + kb.Enter)
	b.sees("#link", "watch", "Live from n1")
	b.sees("[aria-label=Nodes]", "n3", "Up")
	b.sees("[aria-label=Calls]", "No calls.")

	a, c := w.register(ann, w.Nodes[1]).join(fire), w.register(cat, w.Nodes[2]).join(fire)
	w.must(a.ReportLocation(w.ctx, here))
	a.request(floormsg.Granted)
	a.speak()
	b.sees(".talker", "ann")
	a.modify(radio.Emergency())
	b.sees("#emergencies", "EMERGENCY", "fire", "Raised by ann", "1 reached")
	b.sees("svg .distress", "ann")
	assert.Equal(t, "(1) EMERGENCY · Holdfast", b.evaluate("document.title"))

	for key, place := range map[string]string{"2": "[aria-label=Users]", "3": "[aria-label=Groups]", "4": "svg .area text"} {
		b.press(key)
		b.sees(place, markup)
		b.sees("#emergencies", "EMERGENCY")
		assert.Equal(t, "0", b.evaluate("document.querySelectorAll('main img').length"))
	}
	background := func() string { return b.evaluate("getComputedStyle(document.body).backgroundColor") }
	assert.Equal(t, "rgb(242, 244, 246)", background())
	b.activate("Light or dark")
	assert.Equal(t, "rgb(14, 20, 26)", background())
	assert.Empty(t, b.evaluate("performance.getEntriesByType('resource').map(r => r.name).filter(name => !name.startsWith(location.origin))"))

	w.Nodes[0].Kill()
	b.press("1")
	b.sees("[aria-label=Nodes] [data-key=n1]", "Down")
	b.sees("#link", "Live from n")
	b.activate("Cancel it")
	b.sees("dialog", "Cancel the emergency in fire?")
	b.activate("Yes")
	c.awaitLevel(model.Normal)
	b.loses(".emergency")
	b.loses("dialog")
	assert.Equal(t, []string{"emergency-cancelled watch"}, w.trail(w.Nodes[1], "kind=emergency-cancelled"))

	b.press("2")
	b.sees("[aria-label=Users]", bob)
	b.press("/" + kb.Backspace + "cat") // Unlike a keyboard, chromedp types even a key that the page has taken.
	b.loses(`[data-key="` + bob + `"]`)
	b.sees("[aria-label=Users]", cat, "UDP at n3")
	b.activate("Disable")
	b.activate("Yes")
	require.ErrorIs(t, c.awaitEnd(), radio.ErrReleased)
	b.sees("[aria-label=Users]", "Disabled")

	w.operate(w.Nodes[1], "token", "revoke", "watch")
	b.sees("#refusal", "revoked")
	b.press(strings.TrimSpace(w.operate(w.Nodes[1], "token", "create", "viewer")))
	w.restart(w.Nodes[0])
	b.press(kb.Enter)
	b.sees("#link", "viewer")
	b.sees("[aria-label=Users]", cat)
	assert.Empty(t, b.text("[data-action=ask]"), "a read-only token gets no buttons")

	w.Nodes[1].Kill()
	w.Nodes[2].Kill()
	b.sees("#stale", "Not live")
}

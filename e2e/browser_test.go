package e2e

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/audio"
	"holdfast/internal/testbed"
	chromium "holdfast/internal/testbed/browser"
)

// browser is Chromium with the console open.
type browser struct {
	*chromium.Tab
	tc *testCluster
}

func (tc *testCluster) browse(n *testbed.Node) browser {
	b := tc.openPage("http://" + n.HTTP.String())
	b.awaitText("#sign-in", "Token")
	return b
}

func (tc *testCluster) openPage(address string) browser {
	return tc.openPageWith(chromium.Config{}, address)
}

func (tc *testCluster) openPageWith(cfg chromium.Config, address string) browser {
	tab, err := chromium.Open(tc.ctx, cfg)
	return tc.load(tab, err, address)
}

func (b browser) anotherTab(address string) browser {
	tab, err := b.Another()
	return b.tc.load(tab, err, address)
}

// load fails the test on any exception, and on anything that the page's policy had to block.
func (tc *testCluster) load(tab *chromium.Tab, err error, address string) browser {
	tc.must(err)
	tc.t.Cleanup(func() {
		tab.Close()
		assert.Empty(tc.t, tab.Faults())
	})
	tc.must(tab.Navigate(address))
	return browser{tab, tc}
}

// lowToneMicrophone gives a browser whose microphone hears that tone.
func (tc *testCluster) lowToneMicrophone() chromium.Config {
	samples := lowTone.samples(audio.SampleRate)
	for i := range samples {
		samples[i] *= 3 // The browser takes a steady tone for noise, and turns it down.
	}
	return chromium.Config{Microphone: tc.file("microphone.wav", string(audio.WAV(samples)))}
}

// consoleLink signs in with a token, as a user, or both.
func consoleLink(n *testbed.Node, token, user string) string {
	credentials := url.Values{"token": {strings.TrimSpace(token)}, "user": {user}, "password": {testbed.Password(user)}}
	return "http://" + n.HTTP.String() + "/#" + credentials.Encode()
}

func (b browser) evaluate(expression string) string {
	b.tc.t.Helper()
	value, err := b.Evaluate(expression)
	b.tc.must(err)
	return value
}

func (b browser) press(keys string) {
	b.tc.t.Helper()
	b.tc.must(b.Type(keys))
}

func (b browser) text(selector string) string {
	b.tc.t.Helper()
	text, err := b.Text(selector)
	b.tc.must(err)
	return text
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

func (b browser) awaitTrue(expression string) {
	b.tc.t.Helper()
	b.tc.eventually(func() error {
		if value := b.evaluate(expression); value != "true" {
			return errors.New(expression + " is " + value)
		}
		return nil
	})
}

// activate tabs to a button, and presses it.
func (b browser) activate(label string) {
	b.tc.t.Helper()
	b.awaitText("button", label)
	for tabs := 0; b.evaluate("document.activeElement.textContent") != label; tabs++ {
		require.Less(b.tc.t, tabs, 120, "Tab does not reach %q", label)
		b.press(kb.Tab)
	}
	b.press(kb.Enter)
}

func (b browser) signOut() {
	b.tc.t.Helper()
	b.activate("Sign out")
	b.activate("Yes")
	b.awaitText("main#sign-in", "Token")
}

// middleOf waits until an element is there and nothing covers it, and returns its middle.
func (b browser) middleOf(selector string) (x, y float64) {
	b.tc.t.Helper()
	b.tc.eventually(func() error {
		at := b.evaluate(`(e => { e?.scrollIntoView({block: 'nearest'}); const r = e?.getBoundingClientRect(); if (!r) return 'absent';
			const [x, y] = [r.x + r.width / 2, r.y + r.height / 2];
			return e.contains(document.elementFromPoint(x, y)) ? x + ' ' + y : 'covered' })(document.querySelector(` + jsonOf(selector) + `))`)
		if _, err := fmt.Sscan(at, &x, &y); err != nil {
			return errors.New(selector + " is " + at)
		}
		return nil
	})
	return x, y
}

func (b browser) click(selector string) {
	b.tc.t.Helper()
	b.clickAt(b.middleOf(selector))
}

func (b browser) clickAt(x, y float64) { b.tc.must(b.Do(chromedp.MouseClickXY(x, y))) }

// clickAgain is the second click of a double click.
func (b browser) clickAgain(x, y float64) {
	b.tc.must(b.Do(chromedp.MouseClickXY(x, y, chromedp.ClickCount(2))))
}

// isInSight reports whether all of an element is within the window.
func (b browser) isInSight(selector string) bool {
	return b.evaluate(`(r => r.top >= 0 && r.left >= 0 && r.bottom <= innerHeight && r.right <= innerWidth && r.width > 0)(
		document.querySelector(`+jsonOf(selector)+`).getBoundingClientRect())`) == "true"
}

// listen records half a second of what the page's loudspeakers play, each at its volume.
const listen = `(async () => {
	const context = new AudioContext({sampleRate: 8000}), analyser = new AnalyserNode(context, {fftSize: 4096});
	for (const speaker of document.querySelectorAll('#speakers audio')) {
		if (!speaker.srcObject || speaker.paused || speaker.muted) continue;
		context.createMediaStreamSource(speaker.srcObject).connect(new GainNode(context, {gain: speaker.volume})).connect(analyser);
	}
	for (let waits = 0; context.currentTime < 0.6 && waits < 100; waits++) await new Promise(done => setTimeout(done, 20));
	const samples = new Float32Array(4096);
	analyser.getFloatTimeDomainData(samples);
	await context.close();
	return [...samples].map(sample => Math.round(sample * 32767)).join(' ');
})()`

func (b browser) heard() (samples []int16) {
	for word := range strings.FieldsSeq(b.evaluate(listen)) {
		sample, err := strconv.Atoi(word)
		b.tc.must(err)
		samples = append(samples, int16(sample))
	}
	return samples
}

func (b browser) hears(want tone) {
	b.tc.t.Helper()
	b.tc.eventually(func() error { return want.ends(b.heard()) })
}

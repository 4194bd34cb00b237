package e2e

import (
	"fmt"
	"image"
	"image/png"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
	chromium "holdfast/internal/testbed/browser"
)

const isSounding = "document.body.classList.contains('sounding')"

// slowBrowser has a clock that is ten minutes slow, and holds back each DELETE while window.held is a promise.
const slowBrowser = `{
	const [now, ask] = [Date.now, fetch];
	Date.now = () => now() - 600000;
	window.deletes = 0;
	window.fetch = async (address, options) => {
		if (options?.method === 'DELETE') { deletes++; await window.held; }
		return ask(address, options);
	};
}`

func TestTheConsoleHidesNoEmergencyAndCancelsOnlyWhatWasSeen(t *testing.T) {
	const ivan = "sip:%D0%98%D0%B2%D0%B0%D0%BD@holdfast.test"
	here := &model.Position{Latitude: 50, Longitude: 8}
	var tilesFetched atomic.Int32
	tiles := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		tilesFetched.Add(1)
		_ = png.Encode(w, image.NewGray(image.Rect(0, 0, 1, 1)))
	}))
	t.Cleanup(tiles.Close)
	tc := start(t, 1, withFlags("--map-tiles", tiles.URL+"/{z}/{x}/{y}.png"), func(c *testbed.Config) {
		c.System.Users = append(c.System.Users, testbed.User{ID: ivan, Password: testbed.Password(ivan), Role: testbed.Member})
		for i := range 40 {
			c.System.Users = append(c.System.Users, testbed.NewUser(fmt.Sprint("unit-", 10+i), testbed.Member))
		}
		for i := range 7 {
			withGroup(testbed.Group{ID: testbed.ID(fmt.Sprint("site-", i))})(c)
		}
		c.System.Aliases = []testbed.Alias{{ID: desk, Fallback: true,
			Areas: []testbed.Area{{Name: "the docks", Users: []string{cat}, Geometry: testbed.Square(here, 0.1)}}}}
	})
	tc.awaitVersion2()
	n, site := tc.Nodes[0], testbed.ID("site-0")
	b := tc.openPageWith(chromium.Config{Script: slowBrowser}, consoleLink(n, tc.Token, ""))
	b.awaitText(".tile", "Emergencies\n0")
	viewer := b.anotherTab(consoleLink(n, tc.operate(n, "token", "create", "viewer"), ""))

	a := tc.register(ann, n).join(site, radio.Emergency(), radio.At(here))
	b.awaitText("#emergencies", "ann at the docks")
	b.awaitText("#announcer", "EMERGENCY in site-0, from ann")
	viewer.awaitTrue(isSounding)
	b.press("k")
	viewer.awaitText("#emergencies", "Acknowledged by root")
	viewer.awaitTrue("!" + isSounding)
	second := tc.register(ivan, n).join(site, radio.Emergency())
	viewer.awaitText("#emergencies", "ann", "Иван, place unknown", "Silence here")
	viewer.awaitTrue(isSounding)
	viewer.Close()
	b.awaitTrue(`/ann at the docks, [1-9]\d* s ago/.test(document.querySelector('#emergencies').innerText)`)

	// The emergency ends, and another begins, while the question is open.
	b.activate("Cancel it")
	second.modify(radio.CancelEmergency())
	a.awaitLevel(model.Normal)
	a.modify(radio.Emergency())
	b.activate("Yes")
	b.awaitText("#failure", "nothing was changed")
	b.press(kb.Escape)
	assert.Len(t, tc.emergencies(n), 1)
	assert.NotEqual(t, "BODY", b.evaluate("document.activeElement.tagName"), "the focus has come back")

	for i := 1; i < 7; i++ {
		a.join(testbed.ID(fmt.Sprint("site-", i)), radio.Emergency())
	}
	b.awaitText("#emergencies > :first-child", "site-6")
	b.awaitText("#emergencies", "4 more, 4 not acknowledged")

	// The first click of a double click brings the next emergency under the pointer.
	const first = `#emergencies > :first-child`
	x, y := b.middleOf(first + " .strong")
	b.clickAt(x, y)
	b.awaitText(first, "site-5")
	b.evaluate("addEventListener('click', event => window.clicked = event.target.textContent)")
	assert.Equal(t, "Acknowledge", b.evaluate(fmt.Sprintf("document.elementFromPoint(%v, %v).textContent", x, y)))
	b.clickAgain(x, y)
	assert.Equal(t, "undefined", b.evaluate("window.clicked"))
	tc.register(bob, n).join(testbed.ID("site-6"), radio.Emergency())
	b.awaitText(first, "site-6")

	// A slow answer neither closes a later dialog, nor is asked for twice.
	b.evaluate("void (window.held = new Promise(resolve => window.letGo = resolve), deletes = 0)")
	b.click(`#emergencies > :nth-child(2) [data-key="Cancel it"]`)
	b.activate("Yes")
	b.press(kb.Enter)
	b.awaitText("#failure", "Working")
	b.press(kb.Escape)
	b.click(`#emergencies > :first-child [data-key="Cancel it"]`)
	b.evaluate("letGo()")
	b.awaitText("#emergencies", "Show all 6")
	b.awaitText("dialog", "site-6")
	assert.Equal(t, "1", b.evaluate("deletes"))
	b.press(kb.Escape)

	// A receiver with no fix does not shrink the map, and a click says whom the alias would reach.
	tc.must(tc.register(cat, n).ReportLocation(tc.ctx, &model.Position{}))
	b.press("4")
	b.awaitText("[aria-label=Map]", "1 out of sight")
	b.awaitText("svg .area text", "the docks")
	x, y = b.middleOf(".chart svg")
	b.clickAt(x-40, y+40)
	b.awaitText("#details", "desk reaches cat", "by the area the docks")
	assert.Positive(t, tilesFetched.Load())

	b.press("3")
	b.click(`td [data-key="` + site + `"]`)
	b.activate("Show more of the 47")
	_, err := tc.register(testbed.ID("unit-49"), n).CallUser(tc.ctx, dan)
	tc.refusal(err, 480)
	b.click(`#details [data-key="` + testbed.ID("unit-49") + `"]`)
	b.awaitText("#details [aria-label^=Refusals]", "480", "to dan")
	b.press(kb.Escape)
	assert.Equal(t, "site-0", b.evaluate("document.activeElement.textContent"))

	tc.must(b.Resize(390, 700))
	b.press("2")
	b.awaitText("#emergencies", "site-6", "5 more")
	b.click(`tr[data-key="` + testbed.ID("unit-49") + `"] [data-key=Disable]`)
	assert.True(t, b.isInSight("#emergencies") && b.isInSight("dialog .primary"))
	assert.Equal(t, "390", b.evaluate("document.documentElement.scrollWidth"))
}

func TestThePageSaysWhyThereIsNoVoice(t *testing.T) {
	tc := start(t, 1, monitoring, withFlags("--codec-helper", "/bin/false"))
	tc.awaitVersion2()
	n := tc.Nodes[0]
	// This socket answers nothing, as a firewall would.
	firewall, err := net.ListenPacket("udp", net.JoinHostPort(n.SIP.Addr().String(), "0"))
	tc.must(err)
	defer firewall.Close()
	blocked := fmt.Sprintf(`{
		const set = RTCPeerConnection.prototype.setRemoteDescription;
		RTCPeerConnection.prototype.setRemoteDescription = function ({type, sdp}) {
			return set.call(this, {type, sdp: sdp.replaceAll(' 8080 typ host', ' %d typ host')});
		};
	}`, firewall.LocalAddr().(*net.UDPAddr).Port)
	b := tc.openPageWith(chromium.Config{Script: blocked}, "http://"+n.HTTP.String()+"/#user=dispatcher&password=wrong")
	b.awaitText("#refusal", "password")
	tc.must(b.Navigate("http://" + n.HTTP.String() + "/#user=dispatcher&password=" + url.QueryEscape(testbed.Password(dispatcher))))
	tc.eventually(func() error {
		text, _ := b.Text("#radio") // It fails while the page loads.
		return mentions(text, "The microphone is refused")
	})
	b.awaitText(lineOf(fire), "holdfast-codecs")
	b.awaitText(".troubles", "This node can only use PCMU")
	b.awaitText(lineOf(harbour), "Quiet")
	b.awaitText(".troubles", "must be able to reach "+n.HTTP.String()+" over UDP")
	b.awaitText("#floor", "No voice gets through")
	tc.must(b.HoldSpace(true))
	b.awaitText("#floor", "There is no microphone")
}

package e2e

import (
	"regexp"
	"slices"
	"testing"

	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func lineOf(id string) string { return `.line[data-key="` + id + `"]` }

// monitoring affiliates the dispatcher to every group, which a position then monitors.
func monitoring(c *testbed.Config) {
	for i := range c.System.Groups {
		c.System.Groups[i].AutoAffiliate = []string{dispatcher}
	}
}

func (b browser) holdSpace() {
	b.tc.t.Helper()
	b.awaitGone(".troubles") // It has its microphone.
	b.tc.must(b.HoldSpace(true))
	b.awaitText("#floor", "You are talking")
}

func (b browser) releaseSpace() { b.tc.must(b.HoldSpace(false)) }

func TestAPositionTalksAndListensThroughTheDeathOfItsNodes(t *testing.T) {
	tc := start(t, 3, monitoring, recordingAll)
	tc.awaitVersion2()
	home := tc.shardLeader(tc.Nodes[0], fire) // So the call loses its node together with the position.
	other := tc.Nodes[(home.Index()+1)%3]
	a, c := tc.register(ann, other).join(fire), tc.register(cat, other, pcmu).join(harbour)
	b := tc.openPageWith(tc.lowToneMicrophone(), consoleLink(home, tc.Token, dispatcher))
	b.awaitText("#radio", "opus through "+home.Name)
	b.awaitText(lineOf(fire), "Quiet")
	assert.NotContains(t, b.evaluate("location.href"), "password")

	// One group has AMR-WB and the other PCMU.
	c.request(floormsg.Granted)
	c.sing(highTone)
	b.awaitText(lineOf(harbour), "cat")
	b.hears(highTone)
	b.holdSpace()
	a.awaitTalker(dispatcher)
	a.hearsAnew(lowTone)
	b.press("]")
	assert.Regexp(t, `^fire\s+You are talking`, b.text(".selected-line"), "it names the line that the voice goes to")
	b.press("[")

	home.Kill()
	a.awaitLeaving(home)
	b.awaitTrue(`/opus through (?!` + home.Name + `)/.test(document.querySelector('#radio').innerText)`)
	a.hearsAnew(lowTone)
	b.hears(highTone)
	assert.Len(t, tc.auditEvents(other, "kind=call-joined&user=dispatcher&group=fire"), 1, "it has kept its leg")
	b.releaseSpace()
	a.awaitTalker("")

	b.click(lineOf(harbour) + " [data-key=Mute]")
	assert.False(t, slices.ContainsFunc(b.heard(), func(sample int16) bool { return sample != 0 }), "a muted line is silent")
	b.press("]")
	b.awaitText("#talk", "Hold to pre-empt")
	tc.must(b.HoldSpace(true))
	c.awaitFloor(floormsg.Revoke)
	tc.must(c.ReleaseFloor(tc.ctx))
	c.hearsAnew(lowTone)
	b.releaseSpace()

	b.click(lineOf(harbour) + " [data-key=Replay]")
	b.awaitText("#player", "Replaying cat in harbour")
	b.click("#player button")

	// A private call outlives the position's node too.
	tc.restart(home)
	second := tc.Node(regexp.MustCompile(`opus through (\w+)`).FindStringSubmatch(b.text("#radio"))[1])
	caller := tc.register(bob, home, speaking("G722"))
	call, err := caller.Dial(model.Private, dispatcher)
	tc.must(err)
	b.awaitText(lineOf(bob), "Is calling you")
	b.press("a")
	private := caller.leg(call, call.Answered(tc.ctx))
	b.awaitText(lineOf(bob), "Connected")
	second.Kill()
	b.awaitTrue(`/opus through (?!` + second.Name + `)/.test(document.querySelector('#radio').innerText)`)
	b.holdSpace()
	private.hearsAnew(lowTone)
	b.releaseSpace()
	b.click(lineOf(bob) + ` [data-key="Hang up"]`)
	require.ErrorIs(t, private.awaitEnd(), radio.ErrReleased)

	// The space bar talks in an empty field, even in a dialog.
	b.activate("Call")
	b.holdSpace()
	b.releaseSpace()
	b.press("bob" + kb.Enter)
	private = caller.awaitInvite()
	tc.must(private.Answer())
	b.awaitText(".selected-line", "bob")
	b.signOut()
	require.ErrorIs(t, private.awaitEnd(), radio.ErrReleased)
}

func TestTheLinksOfTheSampleLetTwoTabsTalk(t *testing.T) {
	tc := newTestCluster(t)
	server := tc.launch(t.TempDir(), "serve", "--address", "127.15.21.1")
	var links []string
	tc.eventually(func() error {
		links = regexp.MustCompile(`http://\S+#user=\S+`).FindAllString(server.output(), -1)
		return mentions(server.output(), "#user=alice")
	})
	desk := tc.openPageWith(tc.lowToneMicrophone(), links[0])
	desk.awaitText("[aria-label=Nodes]", "n1")
	phone := desk.anotherTab(links[1])
	tc.must(phone.Resize(390, 844))
	phone.awaitText("#floor", "The floor is free")
	phone.awaitText("#radio", "fire-1")
	assert.NotContains(t, phone.text("#nav"), "Users", "a user alone cannot watch the system")
	assert.True(t, phone.isInSight("#talk") && phone.isInSight("#sos"))

	desk.awaitText("[aria-label=Calls]", "alice", "dispatcher")
	phone.holdSpace()
	desk.awaitText("#floor", "alice is talking")
	desk.hears(lowTone)
	phone.releaseSpace()

	// A microphone that Enter has opened closes with Escape, and when the focus leaves its button.
	for _, key := range []string{kb.Escape, kb.Tab} {
		desk.awaitText("#floor", "The floor is free")
		phone.evaluate("document.querySelector('#talk').focus()")
		phone.press(kb.Enter)
		desk.awaitText("#floor", "alice is talking")
		phone.press(key)
	}
	desk.awaitText("#floor", "The floor is free")

	desk.click("#search")
	desk.press("f")
	desk.awaitText("#talk", "Escape, then Space")
	desk.press(kb.Escape)
	desk.holdSpace()
	desk.releaseSpace()

	phone.activate("Emergency")
	tc.must(phone.RepeatEnter())
	phone.awaitText("#sos", "Press again")
	phone.click("#sos")
	desk.awaitText("#emergencies", "EMERGENCY", "fire-1", "alice")
	phone.awaitText("#emergencies", "EMERGENCY", "alice")
	desk.awaitTrue("document.body.classList.contains('sounding')")
	assert.Equal(t, "false", phone.evaluate("document.body.classList.contains('sounding')"), "its own emergency is silent")

	// A text neither turns its neighbours round, nor covers the emergency.
	desk.press("5")
	desk.click(".compose [name=text]")
	desk.evaluate(`document.activeElement.value = '\u202e' + 'W'.repeat(120)`)
	desk.press(kb.Enter)
	phone.awaitText("#toasts", ": WWW")
	assert.Equal(t, "true", phone.evaluate(
		"document.querySelector('#toasts').getBoundingClientRect().bottom <= document.querySelector('#emergencies').offsetTop"))
}

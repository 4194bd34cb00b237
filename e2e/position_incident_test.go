package e2e

import (
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

func TestADispatcherRunsAnIncidentFromThePage(t *testing.T) {
	const markup = `<b onclick="x">Go to the quay</b>`
	tc := start(t, 1, monitoring)
	tc.awaitVersion2()
	n := tc.Nodes[0]
	tc.answer(n, 200, "PATCH /v1/groups/fire", `{"statuses": {"1": "On scene"}}`)
	near, far := tc.register(ann, n, autoAnswer), tc.register(cat, n, pcmu, autoAnswer)
	tc.must(near.ReportLocation(tc.ctx, &model.Position{Latitude: 50, Longitude: 8}))
	tc.must(far.ReportLocation(tc.ctx, &model.Position{Latitude: 50, Longitude: 8.1}))
	a := near.join(fire)
	tc.must(far.Affiliate(tc.ctx, harbour))
	b := tc.openPageWith(tc.lowToneMicrophone(), consoleLink(n, tc.Token, dispatcher))
	b.awaitText("[aria-label=Calls]", "ann, dispatcher")

	// The feed shows a burst that is over before the list is asked for again.
	a.request(floormsg.Granted)
	tc.must(a.ReleaseFloor(tc.ctx))
	b.awaitText("[aria-label=Activity]", "ann talked in fire")
	a.request(floormsg.Granted)
	b.awaitText("#floor", "ann is talking")
	b.activate("Cut off talker")
	a.awaitFloor(floormsg.Revoke)
	tc.must(a.ReleaseFloor(tc.ctx))

	_, err := near.SendShortData(tc.ctx, radio.ShortData{Group: fire, Status: new(uint16(1)), WantsRead: true})
	tc.must(err)
	b.awaitText("#nav", "Messages1")
	b.press("5")
	b.awaitText("[aria-label=Messages]", "ann to fire", "On scene")
	receipt, err := near.Receipts.Next(tc.ctx)
	tc.must(err)
	assert.Equal(t, dispatcher, receipt.From)
	b.click(".compose [name=text]")
	b.press(markup + kb.Enter)
	text, err := near.ShortData.Next(tc.ctx)
	tc.must(err)
	assert.Equal(t, []string{dispatcher, fire, markup}, []string{text.From, text.Group, text.Text})
	b.awaitText("[aria-label=Messages]", markup, "Delivered to 1")
	b.click(`.statuses [data-key="On scene"]`)
	text, err = near.ShortData.Next(tc.ctx)
	tc.must(err)
	assert.Equal(t, new(uint16(1)), text.Status)

	b.press("4")
	b.awaitText(".chart svg", "ann", "cat")
	b.click(`[data-key="Draw a circle"]`)
	x, y := b.middleOf(`.unit[data-key="` + ann + `"] circle`)
	tc.must(b.Do(chromedp.DragAndDropXY(x+20, y, x+80, y)))
	b.awaitText(`#details [aria-label="In the circle"]`, "1", "ann")
	b.click(`[data-key="Call everyone in it"]`)
	b.activate("Call them")
	called := near.awaitInvite()
	b.awaitText(".selected-line", "Ad hoc")
	b.holdSpace()
	called.hearsAnew(lowTone)
	b.releaseSpace()
	b.click(`.line.call [data-key=Leave]`)
	b.click(`[data-key="Alert everyone in it"]`)
	b.press("Gas leak" + kb.Enter)
	near.awaitMessage(func(info *model.Info) bool {
		return info.Alert == model.True && info.AdditionalInformation == "Gas leak"
	})
	b.awaitText("#emergencies", "ALERT", "Gas leak", "1 reached")
	assert.Empty(t, far.Calls.Drain(), "it is outside the circle")

	b.click(`#radio [data-key=Patch]`)
	b.click(`dialog [value="` + fire + `"]`)
	b.click(`dialog [value="` + harbour + `"]`)
	b.activate("Patch them")
	b.awaitText(lineOf(fire), "Patched into patch-")
	notice, err := far.Messages.Await(tc.ctx, func(m radio.Message) bool { return m.Body.Regrouping != nil })
	tc.must(err)
	patched := far.leg(far.CallAnyGroup(tc.ctx, notice.Body.Regrouping.Id, radio.Via(harbour)))
	b.awaitText(".selected-line", "patch-")
	b.awaitText(".line.patch", "Quiet")
	b.holdSpace()
	patched.hearsAnew(lowTone)
	b.releaseSpace()
	b.click(lineOf(fire) + " [data-key=Undo]")
	b.activate("Yes")
	assert.ErrorIs(t, patched.awaitEnd(), radio.ErrReleased)
	b.awaitGone(".line.patch")
	again := near.join(fire)
	tc.awaitCallOf(n, ann, dispatcher)
	b.holdSpace()
	again.awaitTalker(dispatcher)
}

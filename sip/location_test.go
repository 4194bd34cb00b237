package sip

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

var yard = &model.Position{Latitude: -45, Longitude: -90}

func (b *harness) askWith(start string, content *model.Body) int {
	contentType, data := body.Encode(content)
	if res := b.ask(start, string(data), "Content-Type: "+contentType); res != nil {
		return res.StatusCode
	}
	return 0
}

func TestLocationReportsShareACommitAndReachNoShard(t *testing.T) {
	b := newHarness(t)
	for _, p := range []*model.Position{{Latitude: 1}, yard} {
		require.Zero(t, b.askWith("MESSAGE sip:mcptt@x", &model.Body{Others: []*model.Part{body.LocationReport(p, false)}}))
	}
	b.flushLocations()
	require.Equal(t, []int{200, 200, 1}, []int{b.answer().StatusCode, b.answer().StatusCode, b.writes})
	require.True(t, yard.EqualVT(b.directory.Location("sip:ann@x").Position))
	require.Empty(t, b.forwarded)
}

func TestARetransmittedReportDoesNotMoveItsUserBack(t *testing.T) {
	b := newHarness(t)
	b.flow.Remote = "127.0.5.1:5060"
	report := func(p *model.Position) string {
		part := body.LocationReport(p, false)
		return b.Compose("MESSAGE sip:mcptt@x", string(part.Content), "Content-Type: "+part.ContentType, "P-Asserted-Identity: <sip:bob@x>")
	}
	older := report(&model.Position{Latitude: 1})
	for _, text := range []string{older, report(yard), older} {
		b.put(text)
	}
	b.flushLocations()
	require.Len(t, b.answers, 3)
	require.True(t, yard.EqualVT(b.directory.Location("sip:bob@x").Position))
}

func TestACallTakesItsLocationAlongAndWaitsForNoCommit(t *testing.T) {
	b := newHarness(t)
	require.Zero(t, b.askWith("INVITE sip:mcptt@x", &model.Body{Info: &model.Info{}, Others: []*model.Part{body.LocationReport(yard, false)}}))
	require.True(t, yard.EqualVT(b.lastForwarded().Position))
	require.Zero(t, b.writes)
}

func TestAFaultyLocationFailsOnlyAReport(t *testing.T) {
	b := newHarness(t)
	faulty := body.LocationReport(yard, true)
	faulty.Content = faulty.Content[:200]
	require.Equal(t, 400, b.askWith("MESSAGE sip:mcptt@x", &model.Body{Others: []*model.Part{faulty}}))
	require.Zero(t, b.askWith("MESSAGE sip:mcptt@x", &model.Body{Info: &model.Info{Alert: model.True}, Others: []*model.Part{faulty}}))
	require.Len(t, b.forwarded, 1)
}

func TestOnlyAnMCPTTClientIsSentTheReportingConfiguration(t *testing.T) {
	b := newHarness(t)
	b.ask("REGISTER sip:x", "", "Contact: <sip:phone@h>")
	b.ask("REGISTER sip:x", "", "Contact: <sip:radio@h>;+g.3gpp.mcptt;expires=0")
	require.Empty(t, b.forwarded)
	b.ask("REGISTER sip:x", "", "Contact: <sip:radio@h>;+g.3gpp.mcptt")
	require.Contains(t, string(body.Location(b.lastForwarded().Body).Content), `<PeriodicReport TriggerId="periodic">30<`)
}

func TestAnInviteToARedirectionIsANewCall(t *testing.T) {
	b := newHarness(t)
	require.Zero(t, b.askWith("INVITE "+model.SessionIdentity(model.Redirection(model.NewID(5, 0)), "127.0.0.1"),
		&model.Body{Info: &model.Info{}}))
	require.Equal(t, []uint64{0, uint64(b.Slot("sip:ann@x"))}, []uint64{b.lastForwarded().Session, uint64(b.lastForwarded().Slot)})
}

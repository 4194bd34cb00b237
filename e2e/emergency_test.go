package e2e

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

func TestEmergencyReachesEveryAffiliatedMember(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	outsider := tc.affiliate(dan, fire, tc.Nodes[0])

	legs[0].modify(radio.Emergency(), radio.Alert())
	ringing := outsider.awaitInvite()
	for _, told := range []radio.Message{legs[1].awaitSIP("INVITE", 0), legs[2].awaitSIP("INVITE", 0), ringing.Invitation()} {
		assert.Equal(t, radio.EmergencyPriority, told.Header("Resource-Priority"))
		assert.Equal(t, ann, told.Info().CallingUser)
		assert.Equal(t, model.True, told.Info().Emergency)
		assert.Equal(t, model.True, told.Info().Alert)
	}
	tc.must(ringing.Decline(603))

	legs[1].modify(radio.Emergency())
	for _, d := range []*device{legs[0].device, legs[2].device, outsider} {
		d.awaitMessage(func(info *model.Info) bool { return info.CallingUser == bob && info.Emergency == model.True })
	}
	assert.ElementsMatch(t, []string{ann, bob}, tc.group(tc.Nodes[2], fire).EmergencyUsers)

	legs[2].modify(radio.CancelEmergency())
	for _, l := range legs[:2] {
		l.await("normal", func(s radio.State) bool { return s.Level == model.Normal && s.Priority == radio.NormalPriority })
	}
	outsider.awaitMessage(func(info *model.Info) bool { return info.Emergency == model.False })
	status := tc.group(tc.Nodes[1], fire)
	assert.False(t, status.Emergency)
	assert.Empty(t, status.EmergencyUsers)
	assert.Equal(t, []string{ann}, status.Alerts, "another's alert stands")
}

func TestUnauthorisedRequestsChangeNothing(t *testing.T) {
	tc := start(t, 3)
	other, l := tc.register(ann, tc.Nodes[0]).join(fire), tc.register(rookie, tc.Nodes[1]).join(fire)

	_, err := l.Modify(tc.ctx, radio.ImminentPeril())
	assert.Equal(t, model.False, tc.refusal(err, 403).Info().ImminentPeril)
	_, err = l.Modify(tc.ctx, radio.Emergency(), radio.ImminentPeril())
	assert.Equal(t, []int{150}, tc.refusal(err, 403).WarningCodes())

	assert.ElementsMatch(t, []int{132, 149}, l.modify(radio.Emergency(), radio.Alert()).WarningCodes())
	info := l.awaitSIP("INFO", 0).Info()
	assert.Equal(t, []model.Indication{model.True, model.False}, []model.Indication{info.Emergency, info.Alert})

	_, err = l.Modify(tc.ctx, radio.CancelEmergency())
	refusal := tc.refusal(err, 403)
	assert.Equal(t, []int{133}, refusal.WarningCodes())
	assert.Equal(t, model.True, refusal.Info().Emergency)

	status := tc.group(tc.Nodes[2], fire)
	assert.True(t, status.Emergency)
	assert.Empty(t, status.Alerts)
	talkInTurn(l, other)
}

func TestEmergencyOverridesImminentPeril(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	legs[0].modify(radio.ImminentPeril())
	for _, l := range legs[1:] {
		l.await("peril", func(s radio.State) bool {
			return s.Level == model.ImminentPeril && s.Priority == radio.ImminentPerilPriority
		})
	}
	assert.NotZero(t, legs[0].request(floormsg.Granted).Indicator&floormsg.IndicatorImminentPeril)
	assert.True(t, tc.group(tc.Nodes[1], fire).ImminentPeril)

	legs[1].modify(radio.Emergency())
	legs[0].awaitLevel(model.Emergency)
	legs[2].awaitLevel(model.Emergency)
	assert.Equal(t, []int{149}, legs[2].modify(radio.ImminentPeril()).WarningCodes())
	assert.Equal(t, model.False, legs[2].awaitSIP("INFO", 0).Info().ImminentPeril)
	status := tc.group(tc.Nodes[1], fire)
	assert.True(t, status.Emergency)
	assert.False(t, status.ImminentPeril)
}

func TestImminentPerilIsRaisedByACallAndCancelled(t *testing.T) {
	tc := start(t, 1)
	member := tc.affiliate(bob, fire, tc.Nodes[0], autoAnswer)
	out := tc.register(ann, tc.Nodes[0]).join(fire, radio.ImminentPeril())
	in := member.awaitInvite()
	assert.Equal(t, model.True, in.Invitation().Info().ImminentPeril)
	out.modify(radio.CancelImminentPeril())
	in.awaitLevel(model.Normal)
}

func TestAlertNeedsNoCall(t *testing.T) {
	tc := start(t, 3)
	sender, member := tc.register(ann, tc.Nodes[0]), tc.affiliate(bob, fire, tc.Nodes[1])
	alertOfAnn := func(value model.Indication) func(*model.Info) bool {
		return func(info *model.Info) bool { return info.CallingUser == ann && info.Alert == value }
	}

	tc.must(sender.SendMessage(tc.ctx, fire, radio.Alert()))
	assert.Equal(t, model.True, sender.awaitMessage(func(info *model.Info) bool { return info.AlertReceived == model.True }).Alert)
	assert.Equal(t, fire, member.awaitMessage(alertOfAnn(model.True)).CallingGroup)
	latecomer := tc.affiliate(cat, fire, tc.Nodes[2])
	latecomer.awaitMessage(alertOfAnn(model.True))
	assert.Equal(t, []string{ann}, tc.group(tc.Nodes[2], fire).Alerts)

	tc.must(sender.SendMessage(tc.ctx, fire, radio.CancelAlert()))
	member.awaitMessage(alertOfAnn(model.False))
	latecomer.awaitMessage(alertOfAnn(model.False))
	assert.Empty(t, tc.group(tc.Nodes[2], fire).Alerts)
}

func TestPriorityIsCorrectedBeforeThe200(t *testing.T) {
	tc := start(t, 3)
	l, other := tc.register(ann, tc.Nodes[0], correctable).join(fire), tc.register(bob, tc.Nodes[1]).join(fire)
	progress, update := l.correctPriority()
	assert.Equal(t, "100rel", progress.Header("Require"))
	assert.NotNil(t, progress.Body.Media)
	assert.Equal(t, radio.EmergencyPriority, update.Header("Resource-Priority"))
	assert.NotNil(t, update.Body.Media)
	other.awaitLevel(model.Emergency)
	talkInTurn(l, other)
}

// correctPriority raises an emergency with no Resource-Priority, and requires a 183, an UPDATE and
// a 200 with no SDP. The server waits only 200 ms for each step, so a busy machine may need another try.
func (l leg) correctPriority() (progress, update radio.Message) {
	l.tc.t.Helper()
	for {
		l.Messages.Drain()
		final := l.modify(radio.Emergency(), radio.WithPriority(""))
		got := l.Messages.Drain()
		i := slices.IndexFunc(got, func(m radio.Message) bool { return m.Status == 183 })
		if final.Body.Media == nil && i >= 0 && got[i+1].Method == "UPDATE" {
			return got[i], got[i+1]
		}
		l.modify(radio.CancelEmergency())
	}
}

func TestWrongPriorityNeverBlocksAnEmergency(t *testing.T) {
	t.Parallel()
	stalling := losing(func(d radio.Datagram) bool { return begins(d, "PRACK") })
	for name, options := range map[string][]radioOption{"without 100rel": nil, "when the PRACK never comes": {correctable, stalling}} {
		t.Run(name, func(t *testing.T) {
			tc := start(t, 3)
			l := tc.register(ann, tc.Nodes[0], options...).join(fire)
			assert.NotNil(t, l.modify(radio.Emergency(), radio.WithPriority(radio.NormalPriority)).Body.Media)
			assert.True(t, tc.group(tc.Nodes[1], fire).Emergency)
			assert.Equal(t, radio.EmergencyPriority, l.awaitSIP("INVITE", 0).Header("Resource-Priority"))
		})
	}
}

func TestTwoRaisesThatCrossEndInOneState(t *testing.T) {
	tc := start(t, 3)
	var deaf atomic.Bool
	missed := make(chan struct{}, 1)
	first := tc.register(ann, tc.Nodes[0]).join(fire)
	second := tc.register(bob, tc.Nodes[1], losing(func(d radio.Datagram) bool {
		lost := deaf.Load() && d.Received && begins(d, "INVITE")
		if lost && len(missed) == 0 {
			missed <- struct{}{}
		}
		return lost
	})).join(fire)

	deaf.Store(true)
	first.modify(radio.Emergency())
	select {
	case <-missed:
	case <-tc.ctx.Done():
		t.Fatal("the second member was not re-invited")
	}
	second.Messages.Drain()
	second.modify(radio.Emergency())
	assert.Equal(t, 200, second.Messages.Drain()[0].Status, "an emergency does not wait out the glare")
	deaf.Store(false)

	assert.ElementsMatch(t, []string{ann, bob}, tc.group(tc.Nodes[2], fire).EmergencyUsers)
	first.awaitMessage(func(info *model.Info) bool { return info.CallingUser == bob })
	talkInTurn(first, second)
}

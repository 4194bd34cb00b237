package e2e

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

func TestEmergencyReachesEveryAffiliatedMember(t *testing.T) {
	w := start(t, 3)
	legs := w.gather()
	outsider := w.affiliate(dan, fire, w.Nodes[0])

	legs[0].modify(radio.Emergency(), radio.Alert())
	ringing := outsider.invited()
	for _, told := range []radio.Message{legs[1].awaitSIP("INVITE", 0), legs[2].awaitSIP("INVITE", 0), ringing.Invitation()} {
		assert.Equal(t, radio.EmergencyPriority, told.Header("Resource-Priority"))
		assert.Equal(t, ann, told.Info().CallingUser)
		assert.Equal(t, model.True, told.Info().Emergency)
		assert.Equal(t, model.True, told.Info().Alert)
	}
	w.must(ringing.Decline(603))

	legs[1].modify(radio.Emergency())
	for _, d := range []*device{legs[0].device, legs[2].device, outsider} {
		d.paged(func(info *model.Info) bool { return info.CallingUser == bob && info.Emergency == model.True })
	}
	assert.ElementsMatch(t, []string{ann, bob}, w.group(w.Nodes[2], fire).EmergencyUsers)

	legs[2].modify(radio.CancelEmergency())
	for _, l := range legs[:2] {
		l.await("normal", func(s radio.State) bool { return s.Level == model.Normal && s.Priority == radio.NormalPriority })
	}
	outsider.paged(func(info *model.Info) bool { return info.Emergency == model.False })
	status := w.group(w.Nodes[1], fire)
	assert.False(t, status.Emergency)
	assert.Empty(t, status.EmergencyUsers)
	assert.Equal(t, []string{ann}, status.Alerts, "another's alert stands")
}

func TestUnauthorisedRequestsChangeNothing(t *testing.T) {
	w := start(t, 3)
	other, l := w.register(ann, w.Nodes[0]).join(fire), w.register(rookie, w.Nodes[1]).join(fire)

	_, err := l.Modify(w.ctx, radio.ImminentPeril())
	assert.Equal(t, model.False, w.refusal(err, 403).Info().ImminentPeril)
	_, err = l.Modify(w.ctx, radio.Emergency(), radio.ImminentPeril())
	assert.Equal(t, []int{150}, w.refusal(err, 403).WarningCodes())

	assert.ElementsMatch(t, []int{132, 149}, l.modify(radio.Emergency(), radio.Alert()).WarningCodes())
	info := l.awaitSIP("INFO", 0).Info()
	assert.Equal(t, []model.Indication{model.True, model.False}, []model.Indication{info.Emergency, info.Alert})

	_, err = l.Modify(w.ctx, radio.CancelEmergency())
	refusal := w.refusal(err, 403)
	assert.Equal(t, []int{133}, refusal.WarningCodes())
	assert.Equal(t, model.True, refusal.Info().Emergency)

	status := w.group(w.Nodes[2], fire)
	assert.True(t, status.Emergency)
	assert.Empty(t, status.Alerts)
	converse(l, other)
}

func TestEmergencyOverridesImminentPeril(t *testing.T) {
	w := start(t, 3)
	legs := w.gather()
	legs[0].modify(radio.ImminentPeril())
	for _, l := range legs[1:] {
		l.await("peril", func(s radio.State) bool {
			return s.Level == model.ImminentPeril && s.Priority == radio.ImminentPerilPriority
		})
	}
	assert.NotZero(t, legs[0].request(floormsg.Granted).Indicator&floormsg.IndicatorImminentPeril)
	assert.True(t, w.group(w.Nodes[1], fire).ImminentPeril)

	legs[1].modify(radio.Emergency())
	legs[0].awaitLevel(model.Emergency)
	legs[2].awaitLevel(model.Emergency)
	assert.Equal(t, []int{149}, legs[2].modify(radio.ImminentPeril()).WarningCodes())
	assert.Equal(t, model.False, legs[2].awaitSIP("INFO", 0).Info().ImminentPeril)
	status := w.group(w.Nodes[1], fire)
	assert.True(t, status.Emergency)
	assert.False(t, status.ImminentPeril)
}

func TestImminentPerilIsRaisedByACallAndCancelled(t *testing.T) {
	w := start(t, 1)
	member := w.affiliate(bob, fire, w.Nodes[0], autoAnswer)
	out := w.register(ann, w.Nodes[0]).join(fire, radio.ImminentPeril())
	in := member.invited()
	assert.Equal(t, model.True, in.Invitation().Info().ImminentPeril)
	out.modify(radio.CancelImminentPeril())
	in.awaitLevel(model.Normal)
}

func TestAlertNeedsNoCall(t *testing.T) {
	w := start(t, 3)
	sender, member := w.register(ann, w.Nodes[0]), w.affiliate(bob, fire, w.Nodes[1])
	alertOfAnn := func(value model.Indication) func(*model.Info) bool {
		return func(info *model.Info) bool { return info.CallingUser == ann && info.Alert == value }
	}

	w.must(sender.SendMessage(w.ctx, fire, radio.Alert()))
	assert.Equal(t, model.True, sender.paged(func(info *model.Info) bool { return info.AlertReceived == model.True }).Alert)
	assert.Equal(t, fire, member.paged(alertOfAnn(model.True)).CallingGroup)
	latecomer := w.affiliate(cat, fire, w.Nodes[2])
	latecomer.paged(alertOfAnn(model.True))
	assert.Equal(t, []string{ann}, w.group(w.Nodes[2], fire).Alerts)

	w.must(sender.SendMessage(w.ctx, fire, radio.CancelAlert()))
	member.paged(alertOfAnn(model.False))
	latecomer.paged(alertOfAnn(model.False))
	assert.Empty(t, w.group(w.Nodes[2], fire).Alerts)
}

func TestPriorityIsCorrectedBeforeThe200(t *testing.T) {
	w := start(t, 3)
	l, other := w.register(ann, w.Nodes[0], correctable).join(fire), w.register(bob, w.Nodes[1]).join(fire)
	progress, update := l.correctPriority()
	assert.Equal(t, "100rel", progress.Header("Require"))
	assert.NotNil(t, progress.Body.Media)
	assert.Equal(t, radio.EmergencyPriority, update.Header("Resource-Priority"))
	assert.NotNil(t, update.Body.Media)
	other.awaitLevel(model.Emergency)
	converse(l, other)
}

// correctPriority raises an emergency with no Resource-Priority, and requires a 183, an UPDATE and
// a 200 with no SDP. The server waits only 200 ms for each step, so a busy machine may need another try.
func (l leg) correctPriority() (progress, update radio.Message) {
	l.w.t.Helper()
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
	for name, traits := range map[string][]trait{"without 100rel": nil, "when the PRACK never comes": {correctable, stalling}} {
		t.Run(name, func(t *testing.T) {
			w := start(t, 3)
			l := w.register(ann, w.Nodes[0], traits...).join(fire)
			assert.NotNil(t, l.modify(radio.Emergency(), radio.WithPriority(radio.NormalPriority)).Body.Media)
			assert.True(t, w.group(w.Nodes[1], fire).Emergency)
			assert.Equal(t, radio.EmergencyPriority, l.awaitSIP("INVITE", 0).Header("Resource-Priority"))
		})
	}
}

func TestTwoRaisesThatCrossEndInOneState(t *testing.T) {
	w := start(t, 3)
	var deaf atomic.Bool
	missed := make(chan struct{}, 1)
	first := w.register(ann, w.Nodes[0]).join(fire)
	second := w.register(bob, w.Nodes[1], losing(func(d radio.Datagram) bool {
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
	case <-w.ctx.Done():
		t.Fatal("the second member was not re-invited")
	}
	raised := make(chan error, 1)
	go func() {
		_, err := second.Modify(w.ctx, radio.Emergency())
		raised <- err
	}()
	second.awaitSIP("INVITE", 491)
	deaf.Store(false)

	require.NoError(t, <-raised)
	assert.ElementsMatch(t, []string{ann, bob}, w.group(w.Nodes[2], fire).EmergencyUsers)
	first.paged(func(info *model.Info) bool { return info.CallingUser == bob })
	converse(first, second)
}

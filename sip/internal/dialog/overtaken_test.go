package dialog

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

func TestAFirstInviteThatALaterAttemptHasOvertakenMakesNoLeg(t *testing.T) {
	for name, takeover := range map[string]bool{"at one leader": false, "after a takeover": true} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.called("CSeq: 2 INVITE")
			f.do(call.Accept{Leg: f.leg, Content: content(nil)})
			f.inDialog(wire.ACK, "CSeq: 2 ACK")
			if takeover {
				f.Dialogs = New(f, &journal.Journal{}, &journal.Records{Dialogs: []*model.Dialog{f.dialogs[f.leg]}}, f.now)
			}
			f.events = nil

			sent := f.take(f.Compose("INVITE sip:mcptt@x", siptest.SDP, "CSeq: 1 INVITE", siptest.SDPType))
			require.Empty(t, f.events)
			has(t, sent[0], "SIP/2.0 500 ")

			f.inDialog(wire.BYE, "CSeq: 3 BYE")
			require.Empty(t, f.attempts)
		})
	}
}

func TestALaterAttemptAtACallIsTaken(t *testing.T) {
	f := newFixture(t)
	f.called("CSeq: 1 INVITE")
	f.do(call.Accept{Leg: f.leg, Content: content(nil)})
	first := f.leg
	f.events = nil
	f.called("CSeq: 2 INVITE")
	require.NotEqual(t, first, f.leg)
}

func TestAPeerThatGetsOur200AfterRefusingOurReinviteGetsABye(t *testing.T) {
	f := newFixture(t)
	f.called()
	f.do(call.Accept{Leg: f.leg, Content: content(nil)})
	f.do(call.Doubt{Leg: f.leg})
	reinvite := f.do(call.Reinvite{Leg: f.leg, Content: content(nil), InDoubt: true})[0]
	f.do(call.Release{Leg: f.leg})
	f.answer(reinvite, 481, "", nil)

	sent := f.inDialog(wire.ACK, "CSeq: 1 ACK")
	require.Len(t, sent, 1)
	has(t, sent[0], "BYE ")
}

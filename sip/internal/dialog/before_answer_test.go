package dialog

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/sip/internal/wire"
)

// calling sends an INVITE, and returns it with the headers of the callee's requests in its dialog.
func (f *fixture) calling() (invite string, headers []string) {
	f.leg = 9
	invite = f.do(call.Invite{Leg: f.leg, User: "sip:ann@x", Content: content(nil)})[0]
	f.events = nil
	return invite, []string{"Call-ID: " + f.dialogs[f.leg].CallId, "From: <sip:ann@x>;tag=b"}
}

func TestAByeThatOvertakesIts200LeavesNoLeg(t *testing.T) {
	f := newFixture(t)
	invite, headers := f.calling()

	has(t, f.inDialog(wire.BYE, headers...)[0], "SIP/2.0 200 ")
	late := f.answer(invite, 200, "b", nil)

	require.Len(t, f.events, 1)
	require.IsType(t, call.Failed{}, f.events[0])
	has(t, late[0], "ACK ")
	has(t, late[1], "BYE ")
}

func TestARequestThatOvertakesIts200DoesNotCostTheCall(t *testing.T) {
	f := newFixture(t)
	invite, headers := f.calling()

	has(t, f.inDialog(wire.INVITE, headers...)[0], "SIP/2.0 500 ", "Retry-After: 1")
	f.answer(invite, 200, "b", nil)

	require.IsType(t, call.Answered{}, f.events[0])
}

package dialog

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

func TestProvisionalResponsesAreReliableWhereThatIsRequired(t *testing.T) {
	ringing := func(t *testing.T) (*fixture, string) {
		f := newFixture(t)
		f.called("Require: 100rel")
		require.NotContains(t, f.do(call.Progress{Leg: f.leg, Status: 100})[0], "RSeq")
		first := f.do(call.Progress{Leg: f.leg, Status: 180})[0]
		has(t, first, "SIP/2.0 180", "Require: 100rel\r\nRSeq: 1\r\n", "Contact: ")
		return f, first
	}
	t.Run("each is repeated until its PRACK", func(t *testing.T) {
		f, first := ringing(t)
		has(t, f.inDialog(wire.PRACK, "RAck: 7 1 INVITE")[0], "SIP/2.0 481")
		repeats, times := f.wait(4 * model.Second)
		require.Equal(t, []int64{500, 1500, 3500}, times)
		require.Equal(t, first, repeats[2])
		has(t, f.inDialog(wire.PRACK, "RAck: 1 1 INVITE")[0], "SIP/2.0 200")
		repeats, _ = f.wait(model.Minute)
		require.Empty(t, repeats)
	})
	t.Run("the next waits for that", func(t *testing.T) {
		f, _ := ringing(t)
		require.Empty(t, f.do(call.Progress{Leg: f.leg, Status: 183}))
		has(t, f.inDialog(wire.PRACK, "RAck: 1 1 INVITE")[1], "SIP/2.0 183", "RSeq: 2\r\n")
	})
	t.Run("but the 200 does not, even to correct a priority", func(t *testing.T) {
		f, _ := ringing(t)
		f.do(call.Progress{Leg: f.leg, Status: 183})
		has(t, f.do(call.Accept{Leg: f.leg, Content: content(model.Emergency.Enum())})[0], "SIP/2.0 200", "m=audio")
		late := f.inDialog(wire.PRACK, "RAck: 1 1 INVITE")
		require.Len(t, late, 1)
		has(t, late[0], "SIP/2.0 200", "PRACK")
		repeats, _ := f.wait(t1)
		has(t, repeats[0], "SIP/2.0 200", "CSeq: 1 INVITE")
	})
	t.Run("a correction follows on", func(t *testing.T) {
		f, _ := ringing(t)
		f.inDialog(wire.PRACK, "RAck: 1 1 INVITE")
		has(t, f.do(call.Accept{Leg: f.leg, Content: content(model.Emergency.Enum())})[0], "SIP/2.0 183", "RSeq: 2\r\n")
		has(t, f.inDialog(wire.PRACK, "RAck: 2 1 INVITE")[1], "UPDATE ")
	})
	t.Run("and not where it is only supported", func(t *testing.T) {
		f := newFixture(t)
		f.called("Supported: 100rel")
		require.NotContains(t, f.do(call.Progress{Leg: f.leg, Status: 180})[0], "RSeq")
	})
}

func TestWeRefreshASessionThatOnlyAProxyHasAskedFor(t *testing.T) {
	f := newFixture(t)
	f.called("Session-Expires: 100")
	ok := f.do(call.Accept{Leg: f.leg, Content: content(nil)})[0]
	has(t, ok, "Session-Expires: 100;refresher=uas\r\n")
	require.NotContains(t, ok, "Require")
	f.inDialog(wire.ACK, "CSeq: 1 ACK")
	require.False(t, f.Stale(f.leg, "127.0.0.1:20000", f.now+50*model.Second-1))
	require.True(t, f.Stale(f.leg, "127.0.0.1:20000", f.now+50*model.Second))
	has(t, f.do(call.Reinvite{Leg: f.leg, Content: content(nil)})[0], "Session-Expires: 100;refresher=uac")
}

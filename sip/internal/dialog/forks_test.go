package dialog

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

func (f *fixture) invitation() string {
	return f.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
}

// answerWithSDP is answer with an SDP that names a port.
func (f *fixture) answerWithSDP(request string, status uint32, tag string, port uint32) {
	r, err := wire.Parse([]byte(request), testFlow)
	require.Nil(f.t, err)
	answer := content(nil)
	answer.Body.Media.Audio.Port = port
	f.take(string(wire.Response(status, "", wire.Echo(r.Message, tag), "<sip:radio@127.0.0.7>", wire.HeaderBuf{}.EndWith(answer))))
}

func (f *fixture) lastEvent() call.Event { return f.events[len(f.events)-1] }

func reliable(rseq uint32) wire.HeaderBuf {
	return wire.HeaderBuf{}.Add("Require", "100rel").Add("RSeq", wire.Number(rseq))
}

func TestAnEarlyAnswerStandsForA200WithoutOne(t *testing.T) {
	for tag, port := range map[string]uint32{"a": 4000, "b": 5000, "silent": 0} {
		f := newFixture(t)
		request := f.invitation()
		f.answerWithSDP(request, 183, "a", 4000)
		f.answerWithSDP(request, 183, "b", 5000)
		f.answer(request, 180, "a", nil)
		f.Dialogs = New(f, &journal.Journal{}, &journal.Records{Dialogs: []*model.Dialog{f.dialogs[9].CloneVT()}}, f.now)
		f.answer(request, 200, tag, nil)
		require.Equal(t, port, f.lastEvent().(call.Answered).Response.Body.GetMedia().GetAudio().GetPort(), tag)
	}

	f := newFixture(t)
	request := f.invitation()
	f.answerWithSDP(request, 183, "a", 4000)
	f.answerWithSDP(request, 200, "a", 6000)
	require.EqualValues(t, 6000, f.lastEvent().(call.Answered).Response.Body.Media.Audio.Port, "the 200's own counts")

	request = f.do(call.Reinvite{Leg: 9, Content: content(nil)})[0]
	f.answerWithSDP(request, 183, "a", 7000)
	f.answer(request, 200, "a", nil)
	require.EqualValues(t, 7000, f.events[len(f.events)-2].(call.AnswerReceived).Media.Audio.Port, "and so for a re-INVITE")
}

func TestACalleesReliableResponsesAreAcknowledged(t *testing.T) {
	f := newFixture(t)
	request := f.invitation()
	has(t, request, "timer, 100rel\r\n")
	prack := f.answer(request, 180, "a", reliable(41).Add("Record-Route", "<sip:p2;lr>"))
	has(t, prack[0], "PRACK sip:radio@127.0.0.7 ", "Route: <sip:p2;lr>", ";tag=a\r\n", "CSeq: 2 PRACK", "RAck: 41 1 INVITE")
	require.Equal(t, prack, f.answer(request, 180, "a", reliable(41).Add("Record-Route", "<sip:p2;lr>")), "the first was lost")
	require.Empty(t, f.answer(prack[0], 200, "a", nil))
	require.Empty(t, f.answer(request, 183, "a", reliable(43)), "it is out of order")
	require.Len(t, f.events, 1)
	has(t, f.answer(request, 183, "a", reliable(42))[0], "CSeq: 3 PRACK", "RAck: 42 1 INVITE")
	has(t, f.answer(request, 180, "b", reliable(7))[0], ";tag=b\r\n", "CSeq: 4 PRACK", "RAck: 7 1 INVITE")
	require.Empty(t, f.answer(request, 180, "c", nil))

	has(t, f.answer(request, 200, "a", nil)[0], "CSeq: 1 ACK")
	has(t, f.answer(request, 200, "b", nil)[1], "CSeq: 5 BYE")
}

func TestTheForksOfAnInviteAreBounded(t *testing.T) {
	f := newFixture(t)
	request := f.invitation()
	for i := range 3 * maxForks {
		f.answerWithSDP(request, 183, fmt.Sprint(i), 4000)
	}
	require.Len(t, f.dialogs[9].Invite.Forks, maxForks)
}

func TestWhichRefusalsMayBeOfAMultipartBody(t *testing.T) {
	plain := func(rings bool, status uint32, headers wire.HeaderBuf) bool {
		f := newFixture(t)
		request := f.invitation()
		f.answer(request, 100, "a", nil)
		if rings {
			f.answer(request, 180, "a", nil)
		}
		f.answer(request, status, "a", headers)
		return f.events[len(f.events)-2].(call.Failed).Response.Plain
	}
	for _, status := range []uint32{400, 415, 488, 500, 501, 606} {
		require.True(t, plain(false, status, nil), status)
	}
	for _, status := range []uint32{403, 404, 408, 480, 486, 503, 603} {
		require.False(t, plain(false, status, nil), status)
	}
	require.False(t, plain(true, 488, nil), "it has rung")
	require.False(t, plain(false, 500, wire.HeaderBuf{}.Add("Retry-After", "2")), "it is busy")
}

package sip

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/codec/uri"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

// These tests hold the wire forms and the timers. Whole calls under faults are the simulation's, in internal/shard.

type line struct {
	*Dialogs
	t      *testing.T
	border *border
	now    int64
	ids    uint64
	leg    uint64
	dead   bool // The edge of every flow.
	events []call.Event
}

func newLine(t *testing.T) *line {
	l := &line{t: t, border: newBorder(t), now: 1000}
	l.Dialogs = NewDialogs(l, &journal.Journal{}, &journal.Records{}, l.now)
	return l
}

func (l *line) System() *model.System           { return l.border.directory.System() }
func (l *line) User(id string) *model.User      { return l.border.directory.User(id) }
func (l *line) Self() string                    { return "n1" }
func (l *line) Edge(*model.Flow) (string, bool) { return "127.0.0.1:5060", !l.dead }
func (l *line) NewID(uint32) uint64             { l.ids++; return l.ids }

func (l *line) Bindings(string) []*model.Binding {
	return []*model.Binding{{Contact: "sip:radio@127.0.0.7", Flow: testFlow, Path: []string{"<sip:p1;lr>"}}}
}

// sent returns the messages since the last call.
func (l *line) sent() (messages []string) {
	out := l.Drain()
	l.events = append(l.events, out.Events...)
	for _, m := range out.Messages {
		messages = append(messages, string(m.Data))
	}
	return messages
}

func (l *line) take(text string) []string {
	r, fault := parse([]byte(text), testFlow)
	require.Nil(l.t, fault)
	require.NoError(l.t, r.readResponse())
	l.Receive(r.Message, l.now)
	return l.sent()
}

func (l *line) do(effect call.Effect) []string {
	l.Apply(effect, l.now)
	return l.sent()
}

// wait returns what was sent, and how long after the start.
func (l *line) wait(duration int64) (messages []string, times []int64) {
	for start := l.now; l.Next() <= start+duration; {
		l.now = l.Next()
		l.Tick(l.now)
		for _, m := range l.sent() {
			messages, times = append(messages, m), append(times, l.now-start)
		}
	}
	return messages, times
}

func (l *line) called(headers ...string) {
	l.take(l.border.compose("INVITE sip:mcptt@x", sdpBody, append(headers, sdpType)...))
	l.leg = l.events[0].(call.Requested).Leg
}

func (l *line) inDialog(method string, headers ...string) []string {
	return l.take(l.border.compose(method+" sip:s", "", append(headers, "To: <sip:a@b>;tag="+model.FormatID(l.leg))...))
}

// answer responds to a request of ours.
func (l *line) answer(request string, status uint32, tag string, headers lines) []string {
	r, fault := parse([]byte(request), testFlow)
	require.Nil(l.t, fault)
	return l.take(string(response(status, "Any", echo(r.Message, tag), "<sip:radio@127.0.0.7>", headers.end())))
}

func content(priority *model.Level) *model.Content {
	return &model.Content{Session: 0x5e, Priority: priority, Body: &model.Body{
		Media: &model.Media{Audio: &model.Audio{Address: "127.0.0.1", Port: 20000, Profile: "RTP/AVP", Formats: []*model.Format{{Name: "PCMU", ClockRate: 8000}}}},
	}}
}

func has(t *testing.T, message string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		require.Contains(t, message, part)
	}
}

const focus = "Contact: <sip:session-000000000000005e@127.0.0.1:5060>;+g.3gpp.mcptt;" +
	`+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";isfocus` + "\r\n"

func TestOur200(t *testing.T) {
	l := newLine(t)
	l.called("Supported: timer", "Record-Route: <sip:p1;lr>")
	ok := l.do(call.Accept{Leg: l.leg, Content: content(nil)})[0]
	has(t, ok, focus, "Supported: norefersub, tdialog", "Require: timer\r\n", "Session-Expires: 1800;refresher=uac\r\n", "Record-Route: <sip:p1;lr>")

	repeats, times := l.wait(12 * model.Second)
	require.Equal(t, []int64{500, 1500, 3500, 7500, 11500}, times)
	require.Equal(t, ok, repeats[4])
	require.Empty(t, l.inDialog(ack, "CSeq: 1 ACK"))
	require.Equal(t, []string{ok}, l.take(l.border.compose("INVITE sip:mcptt@x", "", "CSeq: 1 INVITE", "Record-Route: <sip:p1;lr>")))
	messages, times := l.wait(1800*model.Second - 11500 - transactionLife)
	require.Len(t, times, 1)
	has(t, messages[0], "BYE sip:ann@127.0.0.7 ", "Route: <sip:p1;lr>")
}

func TestAClientWithoutTimersIsOfferedNone(t *testing.T) {
	l := newLine(t)
	l.called()
	ok := l.do(call.Accept{Leg: l.leg, Content: content(nil)})[0]
	require.NotContains(t, ok, "Require")
	require.NotContains(t, ok, "Session-Expires")
}

func TestRequestsInADialogAreChecked(t *testing.T) {
	l := newLine(t)
	l.called()
	l.do(call.Accept{Leg: l.leg, Content: content(nil)})
	l.inDialog(ack, "CSeq: 1 ACK")
	has(t, l.inDialog(bye, "From: <sip:a@b>;tag=other")[0], "SIP/2.0 481")
	has(t, l.inDialog(bye, "Call-ID: other")[0], "SIP/2.0 481")
	has(t, l.inDialog(bye, "CSeq: 1 BYE")[0], "SIP/2.0 500")
	l.do(call.Reinvite{Leg: l.leg, Content: content(nil)})
	has(t, l.inDialog(invite)[0], "SIP/2.0 491")
	has(t, l.inDialog(bye, "CSeq: 99 BYE")[0], "SIP/2.0 200")
	require.Zero(t, l.Len())
	has(t, l.inDialog(bye, "CSeq: 99 BYE")[0], "SIP/2.0 200")
}

func TestOurInvite(t *testing.T) {
	l := newLine(t)
	offer := content(model.Emergency.Enum())
	offer.Commencement = model.Commencement_AUTOMATIC
	request := l.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: offer})[0]
	has(t, request, "INVITE sip:radio@127.0.0.7 SIP/2.0", "To: <sip:+100@ims>\r\n", "Route: <sip:p1;lr>", focus,
		"Answer-Mode: Auto\r\n", "Resource-Priority: mcpttp.15\r\n", "P-Asserted-Service: "+icsi, "Accept-Contact: *;+g.3gpp.mcptt;require;explicit")
	_, times := l.wait(transactionLife)
	require.Equal(t, []int64{500, 1500, 3500, 7500, 15500, 31500}, times)
	require.EqualValues(t, 408, l.events[0].(call.Failed).Response.Status)
}

func TestACancelWaitsForAProvisionalResponse(t *testing.T) {
	l := newLine(t)
	request := l.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	require.Empty(t, l.do(call.Release{Leg: 9}))
	via := strings.Split(request, "\r\n")[1]
	has(t, l.answer(request, 180, "b", nil)[0], "CANCEL sip:radio@127.0.0.7 ", via, "CSeq: 1 CANCEL")
	crossed := l.answer(request, 200, "b", nil)
	has(t, crossed[0], "ACK ")
	has(t, crossed[1], "BYE ", "tag=b")
}

func TestASecondAnswerFromAForkIsEnded(t *testing.T) {
	l := newLine(t)
	request := l.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	has(t, l.answer(request, 200, "first", lines{}.add("Record-Route", "<sip:far;lr>, <sip:near;lr>"))[0], "Route: <sip:near;lr>\r\nRoute: <sip:far;lr>")
	second := l.answer(request, 200, "second", nil)
	has(t, second[1], "BYE ", "tag=second")
	require.Len(t, l.answer(request, 200, "first", nil), 1)
}

func TestWeRefreshASessionWhenTheCalleeAsks(t *testing.T) {
	l := newLine(t)
	request := l.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	l.answer(request, 200, "b", lines{}.add("Session-Expires", "100;refresher=uac"))
	require.False(t, l.Stale(9, "127.0.0.1:20000", l.now+50*model.Second-1))
	require.True(t, l.Stale(9, "127.0.0.1:20000", l.now+50*model.Second))
	refresh := l.do(call.Reinvite{Leg: 9, Content: content(nil)})[0]
	_, sdp, _ := strings.Cut(request, "\r\n\r\n")
	has(t, refresh, "Session-Expires: 100;refresher=uac", sdp)
}

func TestPriorityIsCorrectedBeforeThe200(t *testing.T) {
	begin := func(t *testing.T) *line {
		l := newLine(t)
		l.called("Supported: timer, 100rel")
		has(t, l.do(call.Accept{Leg: l.leg, Content: content(model.Emergency.Enum())})[0], "SIP/2.0 183", "Require: 100rel", "RSeq: 1", "m=audio 20000")
		return l
	}
	t.Run("by PRACK and UPDATE", func(t *testing.T) {
		l := begin(t)
		sent := l.inDialog(prack, "RAck: 1 1 INVITE")
		has(t, sent[0], "SIP/2.0 200", focus)
		has(t, sent[1], "UPDATE sip:ann@127.0.0.7 ", focus, "Supported: timer\r\n", "Session-Expires: 1800\r\n", "Resource-Priority: mcpttp.15", "m=audio")
		has(t, l.answer(sent[1], 200, "", nil)[0], "SIP/2.0 200", "CSeq: 1 INVITE", "Content-Length: 0")
		require.True(t, l.confirmed())
	})
	for name, stall := range map[string]func(*line){"without the PRACK": func(*line) {}, "without the UPDATE's answer": func(l *line) { l.inDialog(prack) }} {
		t.Run(name, func(t *testing.T) {
			l := begin(t)
			stall(l)
			sent, times := l.wait(correctionPatience)
			require.Equal(t, []int64{200}, times)
			has(t, sent[0], "SIP/2.0 200", "CSeq: 1 INVITE")
			require.False(t, l.confirmed())
		})
	}
}

func TestACalleesRefusalPassesWithItsBody(t *testing.T) {
	l := newLine(t)
	l.called()
	r, _ := parse(wire("INVITE sip:mcptt@x SIP/2.0", "SIP/2.0 486 At lunch\nWarning: 399 radio.example \"110 busy, \\\"really\\\"\""), testFlow)
	require.NoError(t, r.readResponse())
	refusal := l.do(call.Refuse{Leg: l.leg, Status: r.Status, Reason: r.Reason, Content: &model.Content{Verbatim: r.Verbatim, Warnings: r.Warnings}})[0]
	has(t, refusal, "SIP/2.0 486 At lunch\r\n", `Warning: 399 x "110 busy, \"really\""`, "Content-Type: text/plain\r\nContent-Length: 2\r\n\r\nhi")
}

func TestAFailedCancelOrByeIsRepeatedAFewTimes(t *testing.T) {
	l := newLine(t)
	request := l.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	l.answer(request, 180, "b", nil)
	var methods []string
	for sent := l.do(call.Release{Leg: 9, Info: &model.Info{ReleaseReason: "why"}}); l.Len() > 0; sent, _ = l.wait(l.Next() - l.now) {
		for _, m := range sent {
			method, _, _ := strings.Cut(m, " ")
			methods = append(methods, method)
			if method == bye {
				has(t, m, "tag=b", "<release-reason>why<")
			}
			l.answer(m, 500, "b", nil)
		}
	}
	require.Equal(t, []string{cancel, cancel, cancel, bye, bye, bye}, methods)
}

func TestTheFinalResponseGoesOnTheBranchThatCameLast(t *testing.T) {
	l := newLine(t)
	l.called()
	l.do(call.Progress{Leg: l.leg, Status: 100})
	l.take(l.border.compose("INVITE sip:mcptt@x", "", "CSeq: 1 INVITE", "Via: SIP/2.0/UDP 127.0.0.7;branch=z9hG4bKnew"))
	has(t, l.do(call.Accept{Leg: l.leg, Content: content(nil)})[0], "branch=z9hG4bKnew")
}

func (l *line) confirmed() bool {
	return slices.ContainsFunc(l.events, func(e call.Event) bool { _, is := e.(call.Confirmed); return is && e.On() == l.leg })
}

// A subscriber chooses the headers of our NOTIFY, and the provisioning file the length of its list.
func FuzzNotifySize(f *testing.F) {
	f.Add("<sip:p1;lr>", "sip:group@x", uint16(3), false)
	f.Add(strings.Repeat("a", 4000), "sip:group@x", uint16(2000), false)
	f.Add(strings.Repeat("a,", 16), "sip:"+strings.Repeat("&", 240)+"@x", uint16(1000), true)
	b := newBorder(f)
	f.Fuzz(func(t *testing.T, route, group string, groups uint16, reliable bool) {
		flow, limit := &model.Flow{Remote: testFlow.Remote}, model.MaxSentDatagram
		if reliable {
			flow.Connection, limit = 1, model.MaxSentMessage
		}
		text := b.compose("SUBSCRIBE sip:mcptt@x", "", "Record-Route: "+route, "Record-Route: "+route, "Event: presence;id="+route)
		r, fault := parse([]byte(text), flow)
		if fault != nil || r.Leg != 0 || len(group) > uri.MaxLength {
			return
		}
		l := &line{t: t, border: b}
		l.Dialogs = NewDialogs(l, &journal.Journal{}, &journal.Records{}, 0)
		l.Receive(r.Message, 0)
		l.do(call.Accept{Leg: 1})
		presence := &model.Presence{Listed: slices.Repeat([]string{group}, int(groups))}
		sent := l.do(call.Notify{Leg: 1, Content: &model.Content{Body: &model.Body{Presence: presence}}})[0]

		require.LessOrEqual(t, len(sent), limit)
		require.LessOrEqual(t, l.dialogs[1].SizeVT(), model.MaxDialogRecord)
		require.Len(t, presence.Listed, int(groups), "the caller's document is unchanged")
		head, content, _ := strings.Cut(sent, "\r\n\r\n")
		cut := strings.Count(content, ":affiliation ") < int(groups)
		require.Equal(t, cut, strings.Contains(head, "\r\nWarning: 399 x \"only "))
		if cut {
			require.Greater(t, len(sent), limit-2*notifyHeadroom, "no more is left out than must be")
		}
	})
}

func (l *line) requireNoRecordsAfterAWhile() {
	l.wait(10 * model.Minute)
	require.Empty(l.t, l.dialogs)
	require.Empty(l.t, l.transactions)
}

// A MESSAGE to a partner's group waits for the partner's answer.
func (l *line) awaitingMessage() {
	r, _ := parse([]byte(l.border.compose("MESSAGE sip:mcptt@x", "")), &model.Flow{Edge: "n2", Connection: 1})
	l.Receive(r.Message, l.now)
	l.leg = l.ids
	l.do(call.Progress{Leg: l.leg, Status: 100})
}

func TestARequestWhoseConnectionDiesLeavesNoRecords(t *testing.T) {
	l := newLine(t)
	l.awaitingMessage()
	l.dead = true
	require.True(t, l.Repair(l.leg, l.now))
	l.requireNoRecordsAfterAWhile()
}

func TestALegThatIsReleasedAnswersItsPendingRequest(t *testing.T) {
	for _, method := range []string{invite, update, refer} {
		l := newLine(t)
		l.called()
		l.do(call.Accept{Leg: l.leg, Content: content(nil)})
		l.inDialog(ack, "CSeq: 1 ACK")
		l.take(l.border.compose(method+" sip:s", sdpBody, sdpType, "To: <sip:a@b>;tag="+model.FormatID(l.leg)))
		sent := l.do(call.Release{Leg: l.leg})
		require.NotEmpty(t, sent, method)
		has(t, sent[0], "SIP/2.0 487", method)
		later, _ := l.wait(2 * transactionLife)
		has(t, strings.Join(append(sent, later...), ""), "BYE sip:")
		l.requireNoRecordsAfterAWhile()
	}
}

func TestANewLeaderEndsTheRecordsThatTheFirstReleaseLeft(t *testing.T) {
	l := newLine(t)
	l.awaitingMessage()
	d := l.dialogs[l.leg]
	d.Released, d.Over = true, true
	stored := &journal.Records{Dialogs: []*model.Dialog{d}, Transactions: []*model.Transaction{l.transactions[d.Incoming.Transaction]}}
	l.Dialogs = NewDialogs(l, &journal.Journal{}, stored, l.now)
	l.requireNoRecordsAfterAWhile()
}

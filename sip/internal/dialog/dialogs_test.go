package dialog

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/codec/uri"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

// These tests hold the wire forms and the timers. Whole calls under faults are the simulation's, in internal/shard.

var (
	system   = &model.System{Domain: "x", ServiceIdentity: "sip:mcptt@x", EmergencyPriority: "mcpttp.15", RingTimeout: model.Minute}
	testFlow = &model.Flow{Edge: "n1", Remote: "127.0.0.7:4000"}
)

// fixture is a dialog machine, with the test as its environment, its peer and its call procedures.
type fixture struct {
	*Dialogs
	t *testing.T
	siptest.Composer
	now    int64
	ids    uint64
	leg    uint64
	dead   bool // The edge of every flow.
	events []call.Event
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, now: 1000}
	f.Dialogs = New(f, &journal.Journal{}, &journal.Records{}, f.now)
	return f
}

func (f *fixture) System() *model.System { return system }
func (f *fixture) User(id string) *model.User {
	return &model.User{Id: id, PublicIdentity: "sip:+100@ims"}
}
func (f *fixture) Self() string                    { return "n1" }
func (f *fixture) Edge(*model.Flow) (string, bool) { return "127.0.0.1:5060", !f.dead }
func (f *fixture) NewID(uint32) uint64             { f.ids++; return f.ids }

func (f *fixture) Bindings(string) []*model.Binding {
	return []*model.Binding{{Contact: "sip:radio@127.0.0.7", Flow: testFlow, Path: []string{"<sip:p1;lr>"}}}
}

// sent returns the messages since the last call.
func (f *fixture) sent() (messages []string) {
	out := f.Drain()
	f.events = append(f.events, out.Events...)
	for _, m := range out.Messages {
		messages = append(messages, string(m.Data))
	}
	return messages
}

func (f *fixture) take(text string) []string {
	r, err := wire.Parse([]byte(text), testFlow)
	require.Nil(f.t, err)
	require.NoError(f.t, r.ReadResponse())
	f.Receive(r.Message, f.now)
	return f.sent()
}

func (f *fixture) do(effect call.Effect) []string {
	f.Apply(effect, f.now)
	return f.sent()
}

// wait returns what was sent, and how long after the start.
func (f *fixture) wait(duration int64) (messages []string, times []int64) {
	for start := f.now; f.Next() <= start+duration; {
		f.now = f.Next()
		f.Tick(f.now)
		for _, m := range f.sent() {
			messages, times = append(messages, m), append(times, f.now-start)
		}
	}
	return messages, times
}

func (f *fixture) called(headers ...string) {
	f.take(f.Compose("INVITE sip:mcptt@x", siptest.SDP, append(headers, siptest.SDPType)...))
	f.leg = f.events[0].(call.Requested).Leg
}

func (f *fixture) inDialog(method string, headers ...string) []string {
	return f.take(f.Compose(method+" sip:s", "", append(headers, "To: <sip:a@b>;tag="+model.FormatID(f.leg))...))
}

// answer responds to a request of ours.
func (f *fixture) answer(request string, status uint32, tag string, headers wire.HeaderBuf) []string {
	r, err := wire.Parse([]byte(request), testFlow)
	require.Nil(f.t, err)
	return f.take(string(wire.Response(status, "Any", wire.Echo(r.Message, tag), "<sip:radio@127.0.0.7>", headers.End())))
}

func content(priority *model.Level) *model.Content {
	return &model.Content{Session: 0x5e, Priority: priority, Body: &model.Body{
		Media: &model.Media{Audio: &model.Audio{Address: "127.0.0.1", Port: 20000, Profile: "RTP/AVP",
			Formats: []*model.Format{{Name: "PCMU", ClockRate: 8000}}}},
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
	f := newFixture(t)
	f.called("Supported: timer", "Record-Route: <sip:p1;lr>")
	ok := f.do(call.Accept{Leg: f.leg, Content: content(nil)})[0]
	has(t, ok, focus, "Supported: norefersub, tdialog", "Require: timer\r\n", "Session-Expires: 1800;refresher=uac\r\n",
		"Record-Route: <sip:p1;lr>")

	repeats, times := f.wait(12 * model.Second)
	require.Equal(t, []int64{500, 1500, 3500, 7500, 11500}, times)
	require.Equal(t, ok, repeats[4])
	require.Empty(t, f.inDialog(wire.ACK, "CSeq: 1 ACK"))
	require.Equal(t, []string{ok}, f.take(f.Compose("INVITE sip:mcptt@x", "", "CSeq: 1 INVITE", "Record-Route: <sip:p1;lr>")))
	messages, times := f.wait(1800*model.Second - 11500 - TransactionTimeout)
	require.Len(t, times, 1)
	has(t, messages[0], "BYE sip:ann@127.0.0.7 ", "Route: <sip:p1;lr>")
}

func TestAClientWithoutTimersIsOfferedNone(t *testing.T) {
	f := newFixture(t)
	f.called()
	ok := f.do(call.Accept{Leg: f.leg, Content: content(nil)})[0]
	require.NotContains(t, ok, "Require")
	require.NotContains(t, ok, "Session-Expires")
}

func TestRequestsInADialogAreChecked(t *testing.T) {
	f := newFixture(t)
	f.called()
	f.do(call.Accept{Leg: f.leg, Content: content(nil)})
	f.inDialog(wire.ACK, "CSeq: 1 ACK")
	has(t, f.inDialog(wire.BYE, "From: <sip:a@b>;tag=other")[0], "SIP/2.0 481")
	has(t, f.inDialog(wire.BYE, "Call-ID: other")[0], "SIP/2.0 481")
	has(t, f.inDialog(wire.BYE, "CSeq: 1 BYE")[0], "SIP/2.0 500")
	f.do(call.Reinvite{Leg: f.leg, Content: content(nil)})
	has(t, f.inDialog(wire.INVITE)[0], "SIP/2.0 491")
	has(t, f.inDialog(wire.BYE, "CSeq: 99 BYE")[0], "SIP/2.0 200")
	require.Zero(t, f.Len())
	has(t, f.inDialog(wire.BYE, "CSeq: 99 BYE")[0], "SIP/2.0 200")
}

func TestOurInvite(t *testing.T) {
	f := newFixture(t)
	offer := content(model.Emergency.Enum())
	offer.Commencement = model.Commencement_AUTOMATIC
	request := f.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: offer})[0]
	has(t, request, "INVITE sip:radio@127.0.0.7 SIP/2.0", "To: <sip:+100@ims>\r\n", "Route: <sip:p1;lr>", focus,
		"Answer-Mode: Auto\r\n", "Resource-Priority: mcpttp.15\r\n", "P-Asserted-Service: "+wire.ICSI,
		"Accept-Contact: *;+g.3gpp.mcptt;require;explicit")
	_, times := f.wait(TransactionTimeout)
	require.Equal(t, []int64{500, 1500, 3500, 7500, 15500, 31500}, times)
	require.EqualValues(t, 408, f.events[0].(call.Failed).Response.Status)
}

func TestACancelWaitsForAProvisionalResponse(t *testing.T) {
	f := newFixture(t)
	request := f.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	require.Empty(t, f.do(call.Release{Leg: 9}))
	via := strings.Split(request, "\r\n")[1]
	has(t, f.answer(request, 180, "b", nil)[0], "CANCEL sip:radio@127.0.0.7 ", via, "CSeq: 1 CANCEL")
	crossed := f.answer(request, 200, "b", nil)
	has(t, crossed[0], "ACK ")
	has(t, crossed[1], "BYE ", "tag=b")
}

func TestASecondAnswerFromAForkIsEnded(t *testing.T) {
	f := newFixture(t)
	request := f.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	has(t, f.answer(request, 200, "first", wire.HeaderBuf{}.Add("Record-Route", "<sip:far;lr>, <sip:near;lr>"))[0],
		"Route: <sip:near;lr>\r\nRoute: <sip:far;lr>")
	second := f.answer(request, 200, "second", nil)
	has(t, second[1], "BYE ", "tag=second")
	require.Len(t, f.answer(request, 200, "first", nil), 1)
}

func TestWeRefreshASessionWhenTheCalleeAsks(t *testing.T) {
	f := newFixture(t)
	request := f.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	f.answer(request, 200, "b", wire.HeaderBuf{}.Add("Session-Expires", "100;refresher=uac"))
	require.False(t, f.Stale(9, "127.0.0.1:20000", f.now+50*model.Second-1))
	require.True(t, f.Stale(9, "127.0.0.1:20000", f.now+50*model.Second))
	refresh := f.do(call.Reinvite{Leg: 9, Content: content(nil)})[0]
	_, sdp, _ := strings.Cut(request, "\r\n\r\n")
	has(t, refresh, "Session-Expires: 100;refresher=uac", sdp)
}

func TestPriorityIsCorrectedBeforeThe200(t *testing.T) {
	begin := func(t *testing.T) *fixture {
		f := newFixture(t)
		f.called("Supported: timer, 100rel")
		has(t, f.do(call.Accept{Leg: f.leg, Content: content(model.Emergency.Enum())})[0], "SIP/2.0 183", "Require: 100rel", "RSeq: 1",
			"m=audio 20000")
		return f
	}
	t.Run("by PRACK and UPDATE", func(t *testing.T) {
		f := begin(t)
		sent := f.inDialog(wire.PRACK, "RAck: 1 1 INVITE")
		has(t, sent[0], "SIP/2.0 200", focus)
		has(t, sent[1], "UPDATE sip:ann@127.0.0.7 ", focus, "Supported: timer\r\n", "Session-Expires: 1800\r\n",
			"Resource-Priority: mcpttp.15", "m=audio")
		has(t, f.answer(sent[1], 200, "", nil)[0], "SIP/2.0 200", "CSeq: 1 INVITE", "Content-Length: 0")
		require.True(t, f.confirmed())
	})
	for name, stall := range map[string]func(*fixture){"without the PRACK": func(*fixture) {},
		"without the UPDATE's answer": func(f *fixture) { f.inDialog(wire.PRACK) }} {
		t.Run(name, func(t *testing.T) {
			f := begin(t)
			stall(f)
			sent, times := f.wait(correctionTimeout)
			require.Equal(t, []int64{200}, times)
			has(t, sent[0], "SIP/2.0 200", "CSeq: 1 INVITE")
			require.False(t, f.confirmed())
		})
	}
}

func TestACalleesRefusalPassesWithItsBody(t *testing.T) {
	f := newFixture(t)
	f.called()
	const warning = `Warning: 399 radio.example "110 busy, \"really\""`
	text := f.Compose("INVITE sip:a", "hi", warning, "Content-Type: text/plain")
	r, _ := wire.Parse([]byte(strings.Replace(text, "INVITE sip:a SIP/2.0", "SIP/2.0 486 At lunch", 1)), testFlow)
	require.NoError(t, r.ReadResponse())
	refusal := f.do(call.Refuse{Leg: f.leg, Status: r.Status, Reason: r.Reason,
		Content: &model.Content{Verbatim: r.Verbatim, Warnings: r.Warnings}})[0]
	has(t, refusal, "SIP/2.0 486 At lunch\r\n", `Warning: 399 x "110 busy, \"really\""`,
		"Content-Type: text/plain\r\nContent-Length: 2\r\n\r\nhi")
}

func TestAFailedCancelOrByeIsRepeatedAFewTimes(t *testing.T) {
	f := newFixture(t)
	request := f.do(call.Invite{Leg: 9, User: "sip:ann@x", Content: content(nil)})[0]
	f.answer(request, 180, "b", nil)
	var methods []string
	for sent := f.do(call.Release{Leg: 9, Info: &model.Info{ReleaseReason: "why"}}); f.Len() > 0; sent, _ = f.wait(f.Next() - f.now) {
		for _, m := range sent {
			method, _, _ := strings.Cut(m, " ")
			methods = append(methods, method)
			if method == wire.BYE {
				has(t, m, "tag=b", "<release-reason>why<")
			}
			f.answer(m, 500, "b", nil)
		}
	}
	require.Equal(t, []string{wire.CANCEL, wire.CANCEL, wire.CANCEL, wire.BYE, wire.BYE, wire.BYE}, methods)
}

func TestTheFinalResponseGoesOnTheBranchThatCameLast(t *testing.T) {
	f := newFixture(t)
	f.called()
	f.do(call.Progress{Leg: f.leg, Status: 100})
	f.take(f.Compose("INVITE sip:mcptt@x", "", "CSeq: 1 INVITE", "Via: SIP/2.0/UDP 127.0.0.7;branch=z9hG4bKnew"))
	has(t, f.do(call.Accept{Leg: f.leg, Content: content(nil)})[0], "branch=z9hG4bKnew")
}

func (f *fixture) confirmed() bool {
	return slices.ContainsFunc(f.events, func(e call.Event) bool { _, is := e.(call.Confirmed); return is && e.On() == f.leg })
}

// A subscriber chooses the headers of our NOTIFY, and the provisioning file the length of its list.
func FuzzNotifySize(fuzz *testing.F) {
	fuzz.Add("<sip:p1;lr>", "sip:group@x", uint16(3), false)
	fuzz.Add(strings.Repeat("a", 4000), "sip:group@x", uint16(2000), false)
	fuzz.Add(strings.Repeat("a,", 16), "sip:"+strings.Repeat("&", 240)+"@x", uint16(1000), true)
	fuzz.Fuzz(func(t *testing.T, route, group string, groups uint16, reliable bool) {
		flow, limit := &model.Flow{Remote: testFlow.Remote}, model.MaxSentDatagram
		if reliable {
			flow.Connection, limit = 1, model.MaxSentMessage
		}
		f := newFixture(t)
		text := f.Compose("SUBSCRIBE sip:mcptt@x", "", "Record-Route: "+route, "Record-Route: "+route, "Event: presence;id="+route)
		r, err := wire.Parse([]byte(text), flow)
		if err != nil || r.Leg != 0 || len(group) > uri.MaxLength {
			return
		}
		f.Receive(r.Message, 0)
		f.do(call.Accept{Leg: 1})
		presence := &model.Presence{Listed: slices.Repeat([]string{group}, int(groups))}
		sent := f.do(call.Notify{Leg: 1, Content: &model.Content{Body: &model.Body{Presence: presence}}})[0]

		require.LessOrEqual(t, len(sent), limit)
		require.LessOrEqual(t, f.dialogs[1].SizeVT(), model.MaxDialogRecord)
		require.Len(t, presence.Listed, int(groups), "the caller's document is unchanged")
		head, content, _ := strings.Cut(sent, "\r\n\r\n")
		cut := strings.Count(content, ":affiliation ") < int(groups)
		require.Equal(t, cut, strings.Contains(head, "\r\nWarning: 399 x \"only "))
		if cut {
			require.Greater(t, len(sent), limit-2*notifyHeadroom, "no more is left out than must be")
		}
	})
}

func (f *fixture) requireNoRecordsAfterAWhile() {
	f.wait(10 * model.Minute)
	require.Empty(f.t, f.dialogs)
	require.Empty(f.t, f.transactions)
}

// A MESSAGE to a partner's group waits for the partner's answer.
func (f *fixture) awaitingMessage() {
	r, _ := wire.Parse([]byte(f.Compose("MESSAGE sip:mcptt@x", "")), &model.Flow{Edge: "n2", Connection: 1})
	f.Receive(r.Message, f.now)
	f.leg = f.ids
	f.do(call.Progress{Leg: f.leg, Status: 100})
}

func TestARequestWhoseConnectionDiesLeavesNoRecords(t *testing.T) {
	f := newFixture(t)
	f.awaitingMessage()
	f.dead = true
	require.True(t, f.Repair(f.leg, f.now))
	f.requireNoRecordsAfterAWhile()
}

func TestALegThatIsReleasedAnswersItsPendingRequest(t *testing.T) {
	for _, method := range []string{wire.INVITE, wire.UPDATE, wire.REFER} {
		f := newFixture(t)
		f.called()
		f.do(call.Accept{Leg: f.leg, Content: content(nil)})
		f.inDialog(wire.ACK, "CSeq: 1 ACK")
		f.take(f.Compose(method+" sip:s", siptest.SDP, siptest.SDPType, "To: <sip:a@b>;tag="+model.FormatID(f.leg)))
		sent := f.do(call.Release{Leg: f.leg})
		require.NotEmpty(t, sent, method)
		has(t, sent[0], "SIP/2.0 487", method)
		later, _ := f.wait(2 * TransactionTimeout)
		has(t, strings.Join(append(sent, later...), ""), "BYE sip:")
		f.requireNoRecordsAfterAWhile()
	}
}

func TestANewLeaderEndsTheRecordsThatTheFirstReleaseLeft(t *testing.T) {
	f := newFixture(t)
	f.awaitingMessage()
	d := f.dialogs[f.leg]
	d.Released, d.Over = true, true
	stored := &journal.Records{Dialogs: []*model.Dialog{d}, Transactions: []*model.Transaction{f.transactions[d.Incoming.Transaction]}}
	f.Dialogs = New(f, &journal.Journal{}, stored, f.now)
	f.requireNoRecordsAfterAWhile()
}

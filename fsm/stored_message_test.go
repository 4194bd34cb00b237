package fsm

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/codec/sds"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

// messageStage adds the verbs of short data and remote control. Responders may send texts, and Dee may ask anything of a radio.
// In chat, Eve only listens, and the status 2 is defined. The group calm has no short data.
type messageStage struct{ *stage }

func newMessageStage(t testing.TB) messageStage {
	s := newStage(t)
	s.Role(id("ann")).Rights |= uint64(model.ShortData)
	s.Role(id("eve")).Rights |= uint64(model.ShortData)
	s.Role(id("dee")).NamedRights = uint64(model.RemoteCall)
	chat := s.Group(id("chat"))
	chat.ListenOnly, chat.Statuses = []string{id("eve")}, []*model.GroupStatus{{Id: 2, Label: "En route"}}
	s.Group(id("calm")).NoShortData = true
	return messageStage{s}
}

// play returns the answers and the MESSAGEs that a script causes, and then its audit events.
func (s messageStage) play(script string) (said, audited string) {
	s.effects = nil
	s.journal.DrainEvents()
	for command := range strings.SplitSeq(script, ";") {
		if words := strings.Fields(command); len(words) > 0 {
			s.takeOver()
			s.do(id(words[0]), words[1], words[2:])
			s.tick()
		}
	}
	var events []string
	for _, e := range s.journal.DrainEvents() {
		var others []string
		for _, user := range e.Others {
			others = append(others, nameOf(user))
		}
		events = append(events, strings.TrimSpace(strings.ToLower(e.Kind.String())+" "+strings.Join(others, " ")))
	}
	return s.describe(), strings.Join(events, ", ")
}

func (s messageStage) tick() {
	for effects, ok := s.calls.Tick(s.now); ok; effects, ok = s.calls.Tick(s.now) {
		s.carryOut(effects)
	}
}

func (s messageStage) do(user, verb string, args []string) {
	switch verb {
	case "texts":
		s.send(user, s.text(args[0], args[1:]))
	case "notifies":
		s.send(user, notification(args[0], args[1], args[2:]))
	case "asks", "responds":
		s.send(user, remoteMessage(verb, args[0], args[1], args[2:]))
	case "refuses":
		status, _ := strconv.Atoi(args[0])
		s.refusesMessages = &model.Message{Status: uint32(status)}
	case "accepts":
		s.refusesMessages = nil
	default:
		s.stage.do(user, verb, args)
	}
}

func (s messageStage) send(user string, req *model.Message) {
	leg := s.NewID(0)
	s.users[leg], req.Method, req.User = user, "MESSAGE", user
	s.step(call.Requested{Leg: leg, Request: req})
}

// text reads words such as "hello receipts" or "status=2". A message's ID follows from its first word.
func (s messageStage) text(to string, words []string) *model.Message {
	has := func(word string) bool { return slices.Contains(words, word) }
	payload := sds.TextPayload(words[0])
	if status, isStatus := strings.CutPrefix(words[0], "status="); isStatus {
		number, _ := strconv.Atoi(status)
		payload = sds.StatusPayload(uint16(number))
	}
	if has("too-long") {
		payload = sds.TextPayload(strings.Repeat("x", sds.MaxData+1))
	}
	isGroup := s.Group(id(to)) != nil || has("as-group")
	signalling := sds.Signalling{Header: headerOf(words[0]), WantsDelivery: has("receipts"), WantsRead: has("receipts")}
	req := &model.Message{ShortData: true, Plain: has("plainly"), Body: sds.Body(id(to), isGroup, signalling, payload)}
	switch {
	case isGroup:
		req.Group = id(to)
	case has("no-payload"):
		req.Body.Others = req.Body.Others[:1]
	case has("cut-short"):
		req.Body.Others[1].Content = req.Body.Others[1].Content[:5]
	case has("encrypted"):
		req.Body.Others[1].Content = []byte{0x43, 0xff}
	case has("and-bob"):
		req.Body.Recipients.Uris = append(req.Body.Recipients.Uris, id("bob"))
	}
	return req
}

func headerOf(word string) (h sds.Header) {
	copy(h.Message[:], word)
	return h
}

func notification(sender, word string, words []string) *model.Message {
	dispositions := map[string]sds.Disposition{"undelivered": sds.Undelivered, "delivered": sds.Delivered, "read": sds.Read}
	n := sds.Notification{Header: headerOf(word), Disposition: dispositions[words[0]], Sender: id("forged")}
	b := &model.Body{DataInfo: &model.Info{}, Others: []*model.Part{{ContentType: sds.SignallingType, Content: n.Bytes()}}}
	if sender != "nobody" {
		b.Recipients = &model.ResourceList{Uris: []string{id(sender)}}
	}
	return &model.Message{ShortData: true, Body: b}
}

var procedures = map[string]model.Remote{
	"join": model.RemoteGroupCall, "call": model.RemotePrivateCall, "select": model.GroupChange,
	"call-back": model.CallBackRequest, "cancel": model.CallBackCancel,
}

func remoteMessage(verb, target, procedure string, words []string) *model.Message {
	info := &model.Info{RequestType: procedures[procedure].Request(), CallingUser: id("forged")}
	if verb == "responds" {
		info.RequestType, info.ResponseType = "", procedures[procedure].Response()
	}
	for _, word := range words {
		switch key, value, _ := strings.Cut(word, "="); key {
		case "group":
			info.RequestUri = id(value)
		case "callee":
			info.CalledParty = id(value)
		case "urgency":
			info.Urgency = value
		case "outcome":
			info.RemoteCallOutcome, info.GroupChangeOutcome = value, value
		case "silently":
			info.NotifyRemoteUser, info.RemoteCallPriority = model.False, "mcpttp.4"
		}
	}
	b := &model.Body{Info: info}
	if target != "nobody" {
		b.Recipients = &model.ResourceList{Uris: []string{id(target)}}
	}
	return &model.Message{Body: b}
}

func (s messageStage) describe() string {
	var lines []string
	for _, effect := range s.effects {
		switch e := effect.(type) {
		case call.Accept:
			lines = append(lines, nameOf(s.users[e.Leg])+map[bool]string{false: " 200", true: " 202"}[e.Deferred])
		case call.Refuse:
			s.said = nil
			s.say(e.Leg, fmt.Sprint(e.Status), &model.Content{})
			for _, w := range e.Content.Warnings {
				if number, _, _ := strings.Cut(w.Text, " "); number[0] <= '9' {
					s.said[0] += "/" + number
				}
			}
			lines = append(lines, strings.TrimSpace(s.said[0]+" "+nameOf(e.Content.Body.DataInfo.GetRequestUri())))
		case call.SendMessage:
			lines = append(lines, nameOf(e.Contact)+" gets "+s.describeContent(e))
		}
	}
	return strings.Join(lines, ", ")
}

func (s messageStage) describeContent(e call.SendMessage) string {
	b := e.Content.Body
	info := cmp.Or(b.Info, b.DataInfo)
	if info == nil {
		return fmt.Sprintf("plain '%s' from %s", b.Others[0].Content, nameOf(e.Content.Caller))
	}
	require.Equal(s.t, e.User, info.RequestUri)
	var words []string
	if payload := body.Other(b, sds.PayloadType); payload != nil {
		p, _ := sds.ParsePayload(payload.Content)
		words = append(words, cmp.Or(p.Text(), fmt.Sprint(p.Statuses())))
	}
	for _, part := range b.Others {
		if n, err := sds.ParseNotification(part.Content); err == nil {
			words = append(words, n.Disposition.String()+"-by-"+nameOf(n.Sender))
		}
	}
	if b.Info != nil {
		words = append(words, info.RequestType, info.ResponseType, nameOf(info.CalledParty), info.Urgency, info.RemoteCallPriority,
			info.RemoteCallOutcome, info.GroupChangeOutcome, map[model.Indication]string{model.True: "affiliate"}[info.AffiliationRequired])
	}
	words = append(words, "from", nameOf(info.CallingUser), nameOf(info.CallingGroup))
	return strings.Join(slices.DeleteFunc(words, isEmpty), " ")
}

// messageRow is a behaviour: after given, when causes exactly want, and these audit events.
type messageRow struct{ name, given, when, want, audited string }

func playMessageRows(t *testing.T, rows []messageRow) {
	for _, r := range rows {
		t.Run(r.name, func(t *testing.T) {
			s := newMessageStage(t)
			s.play(r.given)
			said, audited := s.play(r.when)
			require.Equal(t, r.want, said)
			require.Equal(t, r.audited, audited)
			s.play("time passes 61")
			s.takeOver()
			for key := range s.records {
				require.NotContains(t, "xz", key[:1], "a message outlives its time")
			}
		})
	}
}

// fill stores texts with no takeover in between, which would make this slow.
func (s messageStage) fill(from, to string, count int) {
	for range count {
		s.send(id(from), s.text(to, []string{fmt.Sprint("n", s.ids)}))
	}
}

func TestAFullMailboxRefusesAUsersTextAndMakesWayForAGroups(t *testing.T) {
	s := newMessageStage(t)
	s.play("ann affiliate chat; zed affiliate chat; ann texts zed oldest")
	s.fill("ann", "zed", maxQueued-1)
	said, _ := s.play("ann texts zed more")
	require.Equal(t, "ann 480", said)
	_, audited := s.play("ann texts chat newest")
	require.Equal(t, "message_undelivered zed, message_sent", audited)
	said, _ = s.play("zed has tablet; zed registers")
	require.Equal(t, maxQueued, strings.Count(said, "gets"))
	require.NotContains(t, said, "oldest")
	require.True(t, strings.HasSuffix(said, "newest from ann chat"))
}

func TestAFullShardForgetsDeliveredMessagesBeforeOneThatWaits(t *testing.T) {
	s := newMessageStage(t)
	s.play("ann texts zed waits")
	for range maxStoredMessages/maxQueued + 1 {
		s.fill("ann", "dee", maxQueued)
		s.tick()
	}
	require.Len(t, s.calls.messages.byID, maxStoredMessages)
	said, _ := s.play("zed has tablet; zed registers")
	require.Equal(t, "zed2 gets waits from ann", said)
}

func TestAFloodOfDeliveriesCostsOnlyItsOwnGroupsOldestMessage(t *testing.T) {
	s := newMessageStage(t)
	s.play("ann texts zed oldest")
	crowd := make([]string, maxRecipients)
	for i := range crowd {
		crowd[i] = id(fmt.Sprint("away", i))
	}
	for i := range maxDeliveries / maxRecipients {
		s.calls.storeMessage(&model.StoredMessage{Group: id("crowd"), Name: fmt.Sprint(i), Body: &model.Body{}, ExpiresAt: model.Minute}, crowd)
	}
	require.Equal(t, 1+maxDeliveries-maxRecipients, s.calls.WaitingDeliveries())
	var missed []string
	for _, e := range s.journal.DrainEvents() {
		require.Equal(t, "0: too many later messages wait in the shard", e.Detail)
		missed = append(missed, e.Others...)
	}
	require.Equal(t, slices.Sorted(slices.Values(crowd)), missed)
}

func TestAFloodOfMessagesCostsOnlyItsOwnSendersOldest(t *testing.T) {
	s := newMessageStage(t)
	s.play("ann texts zed oldest")
	for i := range maxStoredMessages {
		record := &model.StoredMessage{Sender: id("dee"), Body: &model.Body{}, ExpiresAt: model.Minute}
		s.calls.storeMessage(record, []string{fmt.Sprint("away", i)})
	}
	events := s.journal.DrainEvents()
	require.Len(t, events, 1)
	require.Equal(t, []string{"away0"}, events[0].Others)
}

// BenchmarkLoadFullMessageStore is what a shard at its limits adds to a takeover.
func BenchmarkLoadFullMessageStore(b *testing.B) {
	s := newMessageStage(b)
	s.takeOver()
	for i := range maxStoredMessages {
		var users []string
		for j := range maxDeliveries / maxStoredMessages {
			users = append(users, id(fmt.Sprint("away", i%2000, "-", j)))
		}
		text := s.text("chat", []string{fmt.Sprint(i, strings.Repeat(".", 160))})
		s.calls.storeMessage(&model.StoredMessage{Group: id(fmt.Sprint(i % 2000)), Name: fmt.Sprint(i), Body: text.Body, ExpiresAt: 2}, users)
	}
	s.takeOver()
	for b.Loop() {
		stored, err := journal.Load(maps.All(s.records))
		require.NoError(b, err)
		NewCalls(s, s.journal, stored, s.now)
	}
}

func TestManyReceiptsOfAGroupShareAMessage(t *testing.T) {
	s := newMessageStage(t)
	s.play("zed affiliate chat; ann affiliate chat; zed texts chat hi receipts")
	var gathered string
	for i := range maxGathered + 1 {
		member := fmt.Sprint("m", i)
		chat := s.Group(id("chat"))
		chat.Members = slices.Sorted(slices.Values(append(chat.Members, id(member))))
		s.play(member + " notifies zed hi read;" + member + " notifies zed hi read")
		if i < maxGathered {
			gathered += "read-by-" + member + " "
		}
	}
	said, _ := s.play("zed has tablet; zed registers")
	require.Equal(t, "zed2 gets "+gathered+"from chat, zed2 gets read-by-m10 from m10 chat", said, "and a repetition is dropped")
}

func TestASubmissionThatIsRepeatedIsCarriedOutOnce(t *testing.T) {
	s := newMessageStage(t)
	s.play("bob affiliate chat")
	for _, req := range []*model.Message{s.text("chat", []string{"hi"}), remoteMessage("asks", "bob", "call-back", nil)} {
		req.Method, req.User = "MESSAGE", id("dee")
		for range 2 {
			s.takeOver()
			effects, answer := s.calls.Submit(&model.Submission{Request: req, Operator: "root", Name: "once"}, s.now)
			require.EqualValues(t, 1, answer.Recipients, answer.Cause)
			s.carryOut(effects)
			s.tick()
		}
	}
	require.Equal(t, "bob gets hi from dee chat, bob gets private-call-call-back-request from dee", s.describe())
}

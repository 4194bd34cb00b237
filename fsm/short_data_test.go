package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
)

const threeFollowChat = "ann affiliate chat; bob affiliate chat; dee affiliate chat"

func TestShortDataToAUser(t *testing.T) {
	const delivered = "message_sent dee, message_delivered dee"
	playMessageRows(t, []messageRow{
		{"a text is accepted and delivered", "", "ann texts dee hi", "ann 202, dee gets hi from ann", delivered},
		{"any status may go to one user", "", "ann texts dee status=9", "ann 202, dee gets [9] from ann",
			"status_sent dee, message_delivered dee"},
		{"an encrypted payload is passed on unread", "", "ann texts dee hi encrypted", "ann 202, dee gets [] from ann", delivered},
		{"each device gets it", "dee has tablet", "ann texts dee hi", "ann 202, dee gets hi from ann, dee2 gets hi from ann", delivered},
		{"a repetition is not delivered again", "ann texts dee hi", "ann texts dee hi", "ann 202", ""},
		{"a part is missing", "", "ann texts dee hi no-payload", "ann 403/199", ""},
		{"a part is cut short", "", "ann texts dee hello cut-short", "ann 400", ""},
		{"the sender lacks the right", "", "kim texts dee hi", "kim 403/200", ""},
		{"it is too large", "", "ann texts dee hi too-long", "ann 403/203", ""},
		{"it lists two users", "", "ann texts dee hi and-bob", "ann 403/204", ""},
		{"the target is not among those that the sender may call", "", "bob texts ann hi", "bob 403/229", ""},
		{"the target is unknown", "", "ann texts who hi", "ann 404", ""},
		{"the target may receive nothing", "", "ann texts tim hi", "ann 403/230", ""},
		{"the target is a partner's", "", "dee texts pat@y hi", "dee 501", ""},
		{"an alias redirects to its holder", "kim holds desk", "ann texts desk hi", "ann 300 kim", ""},
		{"an alias has no holder", "", "ann texts desk hi", "ann 403/145", ""},
	})
}

func TestShortDataToAGroup(t *testing.T) {
	playMessageRows(t, []messageRow{
		{"each other affiliated member gets it", threeFollowChat, "ann texts chat hi",
			"ann 202, bob gets hi from ann chat, dee gets hi from ann chat", "message_sent, message_delivered"},
		{"a status that the group defines", threeFollowChat, "ann texts chat status=2",
			"ann 202, bob gets [2] from ann chat, dee gets [2] from ann chat", "status_sent, message_delivered"},
		{"a plain phone needs no affiliation", "bob affiliate chat", "ann texts chat hi plainly", "ann 202, bob gets hi from ann chat",
			"message_sent, message_delivered"},
		{"a status that it does not define", threeFollowChat, "ann texts chat status=3", "ann 403", ""},
		{"the group is unknown", "", "ann texts what hi as-group", "ann 404/163", ""},
		{"the group is disabled", "", "ann texts shut hi", "ann 403/115", ""},
		{"the sender is no member", threeFollowChat, "out texts chat hi", "out 403/116", ""},
		{"the group has no short data", "", "ann texts calm hi", "ann 403/206", ""},
		{"the sender only listens", threeFollowChat + "; eve affiliate chat", "eve texts chat hi", "eve 403/201", ""},
		{"the sender is not affiliated", "bob affiliate chat", "ann texts chat hi", "ann 403/120", ""},
		{"nobody else is", "ann affiliate chat", "ann texts chat hi", "ann 403/198", ""},
	})
}

func TestAStatusInAPatchMeansWhatItDoesInItsSendersGroup(t *testing.T) {
	medics := &model.Group{Members: []string{id("dee"), id("out")}, Statuses: []*model.GroupStatus{{Id: 2, Label: "At hospital"}}}
	for sender, want := range map[string]string{"ann": "(En route)", "dee": "(At hospital or En route)"} {
		s := newMessageStage(t)
		patch := s.Group(id("pair"))
		patch.Constituents, patch.Statuses = []*model.Group{medics, s.Group(id("chat"))}, medics.Statuses
		said, _ := s.play(threeFollowChat + "; bob refuses 415; " + sender + " texts pair status=2")
		require.Contains(t, said, "bob gets plain 'Status 2 "+want)
	}
}

func TestShortDataWaits(t *testing.T) {
	const back = "zed has tablet; zed registers"
	playMessageRows(t, []messageRow{
		{"for a radio that is away, in order", "ann texts zed one; ann texts zed two; time passes 59", back,
			"zed2 gets one from ann, zed2 gets two from ann", "message_delivered zed, message_delivered zed"},
		{"but only for its lifetime", "ann texts zed one", "time passes 60; " + back, "", "message_undelivered zed"},
		{"and is sent again after silence", "dee refuses 408; ann texts dee one; ann texts dee two; dee accepts", "time passes 1",
			"dee gets one from ann, dee gets two from ann", "message_delivered dee, message_delivered dee"},
		{"or at once when the radio registers", "dee refuses 480; ann texts dee one; dee accepts", "dee registers",
			"dee gets one from ann", "message_delivered dee"},
		{"but not after a refusal", "dee refuses 403", "ann texts dee one; time passes 1", "ann 202, dee gets one from ann",
			"message_sent dee, message_undelivered dee"},
		{"a device that refuses its form gets plain text", "ann affiliate chat; dee affiliate chat; dee refuses 415", "ann texts chat status=2",
			"ann 202, dee gets [2] from ann chat, dee gets plain 'Status 2 (En route)' from chat", "status_sent, message_undelivered dee"},
	})
}

func TestReceipts(t *testing.T) {
	const sent = "ann texts dee hi receipts"
	playMessageRows(t, []messageRow{
		{"each is passed on, in its true sender's name", sent, "dee notifies ann hi delivered; time passes 30; dee notifies ann hi read",
			"dee 202, ann gets delivered-by-dee from dee, dee 202, ann gets read-by-dee from dee", "message_receipt ann, message_receipt ann"},
		{"that of a group's member", threeFollowChat + "; ann texts chat hi receipts", "bob notifies ann hi read",
			"bob 202, ann gets read-by-bob from bob chat", "message_receipt ann"},
		{"it names no first sender", sent, "dee notifies nobody hi read", "dee 403/145", ""},
		{"its message is unknown", sent, "dee notifies ann other read", "dee 403/216", ""},
		{"its message was for another", sent, "bob notifies ann hi read", "bob 403/216", ""},
		{"its message asked for none", "ann texts dee hi", "dee notifies ann hi read", "dee 403/216", ""},
		{"its message has expired", sent + "; time passes 60", "dee notifies ann hi read", "dee 403/216", ""},
		{"undelivered is not passed on, and holds up no other", sent, "dee notifies ann hi undelivered; dee registers; ann texts dee next",
			"dee 200, ann 202, dee gets next from ann", "message_sent dee, message_delivered dee"},
		{"undelivered brings the message again", sent + "; dee notifies ann hi undelivered", "time passes 1", "dee gets hi from ann",
			"message_delivered dee"},
	})
}

// FuzzShortData gives the procedures any two parts. What is refused must store nothing, and nothing may outlive its time.
func FuzzShortData(f *testing.F) {
	signalling := sds.Signalling{Header: headerOf("hi"), WantsRead: true}.Bytes()
	f.Add(signalling, sds.TextPayload("hello").Bytes(), false)
	f.Add(signalling, sds.StatusPayload(2).Bytes(), true)
	f.Add(sds.Notification{Header: headerOf("hi"), Disposition: sds.Undelivered}.Bytes(), []byte{}, false)
	f.Fuzz(func(t *testing.T, signalling, payload []byte, toGroup bool) {
		s := newMessageStage(t)
		s.play(threeFollowChat + "; dee texts ann hi receipts")
		req := s.text(map[bool]string{false: "dee", true: "chat"}[toGroup], []string{"any"})
		req.Body.Others[0].Content, req.Body.Others[1].Content = signalling, payload
		s.takeOver()
		s.send(id("ann"), req)
		if last[call.Refuse](s.stage).Status != 0 {
			require.Zero(t, s.journal.Len())
		}
		s.play("time passes 1; time passes 61")
		require.Empty(t, s.calls.messages.byID)
		require.Empty(t, s.calls.messages.shares)
	})
}

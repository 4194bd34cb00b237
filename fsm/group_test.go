package fsm

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

func TestGroupCallRefusals(t *testing.T) {
	const full = "ann join pair; bob join pair device=b"
	playRows(t, []row{
		{"an unknown group", "", "ann join nothing", "ann 404/113", ""},
		{"a disabled group", "", "ann join shut", "ann 403/115", ""},
		{"a stranger", "", "out join chat", "out 403/116", ""},
		{"chat for a prearranged group", "", "ann join crew type=chat", "ann 404/117", ""},
		{"prearranged for a chat group", "", "ann join chat type=prearranged", "ann 404/118", ""},
		{"a member who is not affiliated", "", "ann join crew", "ann 403/120", ""},
		{"another codec than the group's", "", "ann join chat codec=PCMU", "ann 488", ""},
		{"another alignment than the call's", "ann join chat", "bob join chat codec=AMR-WB/octet-align=1", "bob 488", "call ann"},
		{"fewer modes than the call's", "ann join chat", "bob join chat codec=AMR-WB/mode-set=0", "bob 488", "call ann"},
		{"an alert beside no emergency", "ann join chat", "ann reinvite emergency=false alert=true", "ann 403/150", "alert ann, call ann"},
		{"a session that has ended", "ann join chat; ann leave", "ann rejoin", "ann 404", ""},
		{"a broadcast without the right", "", "ann join chat broadcast=true", "ann 403/100", ""},
		{"a full call", full, "dee join pair", "dee 486/122", "call ann bob"},
		{"but not an emergency", full, "dee join pair emergency=true",
			"dee 200 by=dee emergency=true, ann re-INVITE by=dee emergency=true rph=emergency, bob re-INVITE by=dee emergency=true rph=emergency",
			"emergency dee, call ann bob dee"},
		{"nor a radio that comes back", full, "bob join pair device=b", "bob released, bob 200", "call ann bob"},
	})
}

func TestChatCall(t *testing.T) {
	playRows(t, []row{
		{"the first opens it, and nobody is invited", "bob affiliate chat", "ann join chat floor=implicit", "ann 200 floor=granted", "call ann"},
		{"a join is no floor request", "ann join chat", "bob join chat floor=implicit", "bob 200", "call ann bob"},
		{"goes on with one", "ann join chat; bob join chat", "ann leave", "", "call bob"},
		{"ends with the last", "ann join chat", "ann leave", "", ""},
		{"is joined by its session identity", "ann join chat", "bob rejoin", "bob 200", "call ann bob"},
		{"joining affiliates", "ann join chat; ann leave", "ann watch", "ann 200, ann NOTIFY chat", ""},
		{"de-affiliating ends the leg", "ann join chat; bob join chat", "ann affiliate", "ann released", "call bob"},
		{"an emergency priority with no emergency is corrected", "", "ann join chat rph=emergency", "ann 200, ann re-INVITE", "call ann"},
	})
}

func TestPrearrangedCall(t *testing.T) {
	const (
		crew    = "ann affiliate crew; bob affiliate crew; dee affiliate crew; zed affiliate crew"
		ringing = crew + "; ann join crew floor=implicit"
		up      = ringing + "; bob answers; dee answers"
	)
	playRows(t, []row{
		{"invites the affiliated who are registered", crew, "ann join crew", "ann 100, bob INVITE by=ann, dee INVITE by=ann", "call ann"},
		{"is answered with the first answer", ringing, "dee rings; dee answers", "ann 200 floor=granted", "call ann dee"},
		{"is answered when a member joins by itself", ringing, "bob join crew", "ann 200 floor=granted, bob released, bob 200/123",
			"call ann bob"},
		{"fails when all have failed", ringing, "bob fails 486; dee fails 603", "ann 480", ""},
		{"fails with nobody to invite", "ann affiliate crew", "ann join crew", "ann 100, ann 480", ""},
		{"times out", ringing, "time passes 1", "ann 408, bob released, dee released", ""},
		{"is cancelled", ringing, "ann leave", "bob released, dee released", ""},
		{"drops a member who answers with another codec", ringing, "bob answers codec=PCMU", "bob released", "call ann"},
		{"asks a phone again with SDP alone", ringing, "bob fails 415; bob answers floor=none", "bob INVITE, ann 200 floor=granted",
			"call ann bob"},
		{"says that it was running already", up + "; bob leave", "bob join crew", "bob 200/123", "call ann bob dee"},
		{"invites a member who affiliates later", up, "tim affiliate crew", "tim INVITE by=ann", "call ann bob dee"},
		{"does not call back one who left", up, "bob leave", "", "call ann dee"},
		{"lets one who left rejoin", up + "; bob leave", "bob rejoin", "bob 200", "call ann bob dee"},
		{"ends with all but one", up + "; bob leave", "ann leave", "dee released", ""},
		{"ends after the hang time", up, "silence falls", "ann released, bob released, dee released", ""},
		{"an emergency does not wait for an answer", "ann affiliate crew; bob affiliate crew", "ann join crew emergency=true floor=implicit",
			"ann 200 by=ann emergency=true floor=granted, bob INVITE by=ann emergency=true alert=false rph=emergency", "emergency ann, call ann"},
		{"a broadcast says so", crew, "dee join crew broadcast=true",
			"dee 100, ann INVITE by=dee broadcast=true, bob INVITE by=dee broadcast=true", "call dee"},
		{"a broadcast ends with its originator", crew + "; dee join crew broadcast=true; ann answers; bob answers", "dee leave",
			"ann released, bob released", ""},
	})
}

func TestOnlyTheOriginatorOfABroadcastMayTalk(t *testing.T) {
	s := newStage(t)
	s.play("ann affiliate crew; dee affiliate crew; dee join crew broadcast=true; ann answers")
	for _, seat := range seatsOf(s) {
		require.True(t, seat.Rules.Broadcast)
		require.Equal(t, seat.User == id("ann"), seat.ListenOnly)
	}
}

func TestTheAnswerNegotiatesFloorControl(t *testing.T) {
	s := newStage(t)
	s.play("ann join chat floor=implicit codec=AMR-WB/mode-set=0")
	floor := last[call.Accept](s).Content.Body.Media.Floor
	require.True(t, floor.EqualVT(&model.FloorChannel{Queueing: true, Priority: new(uint32(5)), ImplicitRequest: true, Granted: true,
		Ssrc: 7}), floor)

	s.play("dee join chat emergency=true floor=implicit")
	answer := last[call.Accept](s).Content.Body.Media
	require.EqualValues(t, 9, answer.Floor.GetPriority(), "the lower of the offer and the user's own")
	require.EqualValues(t, 8, answer.Floor.Ssrc, "the offered one collides")
	require.Equal(t, "mode-set=0", answer.Audio.Formats[0].Fmtp)
}

func TestSubscriptions(t *testing.T) {
	const two = "ann join chat; bob join chat"
	playRows(t, []row{
		{"affiliations are told at once", "ann affiliate crew chat", "ann watch", "ann 200, ann NOTIFY chat crew", ""},
		{"and when they change", "ann watch", "ann affiliate calm", "ann NOTIFY calm", ""},
		{"a fetch is told once", "ann affiliate chat", "ann watch expires=0; ann affiliate", "ann 200, ann NOTIFY timeout chat, ann released",
			""},
		{"a subscription expires", "ann watch expires=60", "time passes 1", "ann NOTIFY timeout, ann released", ""},
		{"another's affiliations are private", "", "ann watch about=bob", "ann 403/100", ""},
		{"conference state needs a call", "", "ann watch call", "ann 404/137", ""},
		{"and is for participants", two, "dee watch call", "dee 403/138", "call ann bob"},
		{"it lists who is in the call", two, "ann watch call", "ann 200, ann NOTIFY ann bob", "call ann bob"},
		{"and follows them", two + "; ann watch call", "dee join chat; bob leave", "dee 200, ann NOTIFY ann bob dee, ann NOTIFY ann dee",
			"call ann dee"},
		{"it ends for one who leaves", two + "; ann watch call", "ann leave", "ann NOTIFY rejected, ann released", "call bob"},
		{"and with the call", "ann join chat; ann watch call", "ann leave", "ann NOTIFY noresource, ann released", ""},
	})
}

// However a large call changes, a subscriber who applies the documents in order ends up with its true state.
func TestLargeConferenceStateIsToldInParts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w, known := &subscription{Subscription: &model.Subscription{}}, map[string]bool{}
		for range 3 {
			var users []string
			for i, stride := rapid.IntRange(0, 9).Draw(t, "first"), rapid.IntRange(1, 12).Draw(t, "stride"); i < 600; i += stride {
				users = append(users, fmt.Sprintf("%03d", i))
			}
			for documents := 0; w.acked == nil || !slices.Equal(w.acked.listed, users); documents++ {
				require.Less(t, documents, 1200/maxListed)
				doc, next := conferenceOf(w, users)
				require.LessOrEqual(t, len(doc.Connected)+len(doc.Departed), maxListed)
				w.acked = (&notifiedState{listed: next})
				if !doc.Partial {
					clear(known)
				}
				for _, user := range doc.Connected {
					known[user] = true
				}
				for _, user := range doc.Departed {
					delete(known, user)
				}
			}
			require.Len(t, known, len(users))
			require.False(t, slices.ContainsFunc(users, func(user string) bool { return !known[user] }))
		}
	})
}

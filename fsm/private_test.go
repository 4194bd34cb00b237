package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

func TestPrivateCall(t *testing.T) {
	const ringing, up = "ann call dee", "ann call dee; dee answers"
	playRows(t, []row{
		{"needs a codec that we accept", "", "ann call dee codec=G729", "ann 488", ""},
		{"refuses indications that contradict", "", "ann call dee emergency=true peril=true",
			"dee MESSAGE by=ann emergency=true, ann 403/150", ""},
		{"needs the right", "", "tim call dee", "tim 403/107", ""},
		{"needs a callee", "", "ann call", "ann 403/145", ""},
		{"has only one callee", "", "ann call bob dee", "ann 403/145", ""},
		{"automatic commencement needs its right", "", "ann call dee mode=automatic", "ann 403/125", ""},
		{"manual is the default, and needs its right", "", "eve call dee", "eve 403/126", ""},
		{"a forced answer needs its right", "", "ann call dee mode=forced", "ann 403/143", ""},
		{"keeps to the caller's list", "", "bob call ann", "bob 403/144", ""},
		{"an unknown callee", "", "ann call nobody", "ann 404", ""},
		{"a callee who may not be called", "", "ann call tim", "ann 403/127", ""},
		{"a callee who is not registered", "", "ann call zed", "ann 480", ""},
		{"an emergency needs its right", "", "eve call dee mode=automatic emergency=true alert=true", "eve 403 emergency=false alert=false", ""},
		{"emergency priority needs an emergency", "", "ann call dee rph=emergency", "ann 403", ""},
		{"invites the callee", "", ringing, "ann 100, dee INVITE by=ann", "call ann"},
		{"the authenticated caller wins over the body's", "", "ann call dee as=bob", "ann 100, dee INVITE by=ann", "call ann"},
		{"passes ringing on", ringing, "dee rings", "ann 180", "call ann"},
		{"passes the answer on", ringing, "dee answers", "ann 200", "call ann dee"},
		{"passes a refusal on, with no reason of ours", ringing, "dee fails 603", "ann 603", ""},
		{"ends when the answer has no codec in common", ringing, "dee answers codec=PCMU", "dee released, ann 488", ""},
		{"is cancelled onward", ringing, "ann leave", "dee released", ""},
		{"times out", ringing, "time passes 1", "ann 408, dee released", ""},
		{"grants the implicit request", "ann call dee floor=implicit", "dee answers", "ann 200 floor=granted", "call ann dee"},
		{"ends with either side", up, "dee leave", "ann released", ""},
		{"cannot be joined", up, "bob rejoin", "bob 404", "call ann dee"},
		{"keeps its codec", up, "ann reinvite codec=PCMU", "ann 488", "call ann dee"},
		{"carries an emergency", "", "ann call dee emergency=true",
			"ann 100, dee INVITE by=ann emergency=true alert=false rph=emergency", "call ann"},
		{"is raised to an emergency", up, "ann reinvite emergency=true",
			"ann 200 by=ann emergency=true, dee re-INVITE by=ann emergency=true rph=emergency", "call ann dee"},
		{"cancelling needs its right", up + "; ann reinvite emergency=true", "ann reinvite emergency=false", "ann 403 emergency=true",
			"call ann dee"},
		{"a phone that takes no Info is asked again with SDP alone", ringing, "dee fails 415; dee fails 415", "dee INVITE, ann 488", ""},
		{"is lowered again", up + "; ann reinvite emergency=true", "dee reinvite emergency=false",
			"dee 200, ann re-INVITE by=dee emergency=false", "call ann dee"},
	})
}

func TestSeveralDevices(t *testing.T) {
	const ringing = "dee has tablet; ann call dee"
	playRows(t, []row{
		{"all ring", "dee has tablet", "ann call dee", "ann 100, dee INVITE by=ann, dee2 INVITE by=ann", "call ann"},
		{"unless one is designated", "dee has designated tablet", "ann call dee", "ann 100, dee2 INVITE by=ann", "call ann"},
		{"which must be registered", "dee has designated nothing", "ann call dee", "ann 480", ""},
		{"for an alias too", "dee has designated nothing; dee holds desk", "ann call desk alias=true", "ann 403/145", ""},
		{"a group reaches the one that affiliated", "dee has tablet; dee affiliate chat", "ann message chat alert=true; ann join chat peril=true",
			"ann 200, ann MESSAGE alert=true received=true, dee2 MESSAGE by=ann alert=true, ann 200 by=ann peril=true, " +
				"dee2 INVITE by=ann peril=true rph=imminent_peril",
			"imminent_peril, alert ann, call ann"},
		{"the caller hears of it once", ringing, "dee rings; dee2 rings", "ann 180", "call ann"},
		{"the first answer wins", ringing, "dee2 answers", "dee released why=not, ann 200", "call ann dee"},
		{"one that is busy leaves it to the other", ringing, "dee fails 486; dee2 answers", "ann 200", "call ann dee"},
		{"a refusal says more than silence", ringing, "dee fails 486; dee2 fails 408", "ann 486", ""},
		{"declining on one declines on all", ringing, "dee fails 603", "ann 603, dee2 released", ""},
	})
}

func TestUnconfirmedAnswer(t *testing.T) {
	const promised = "ann call dee floor=implicit; dee promises"
	playRows(t, []row{
		{"lets the caller talk at once", "ann call dee floor=implicit", "dee promises", "ann 200 state=unconfirmed floor=granted", "call ann"},
		{"is confirmed with no word to the caller", promised, "dee rings; dee answers", "", "call ann dee"},
		{"unless the callee brings keys", promised, "dee answers key=k", "ann re-INVITE", "call ann dee"},
		{"or needs another of the caller's codecs", "ann call dee codec=EVS,AMR; dee promises", "dee answers codec=AMR; ann reinvite codec=EVS",
			"ann re-INVITE, ann 488", "call ann dee"},
		{"ends if the callee refuses", promised, "dee fails 486", "ann released", ""},
		{"or never answers", promised, "time passes 1", "dee released, ann released", ""},
		{"is cancelled if the caller hangs up", promised, "ann leave", "dee released", ""},
	})
	s := newStage(t)
	s.play(promised)
	require.True(t, last[call.AddMediaLeg](s).Awaited)
	s.play("dee answers")
	require.False(t, last[call.AddMediaLeg](s).Awaited)
}

func TestPrivateEmergencyState(t *testing.T) {
	const over = "ann call dee emergency=true; dee answers; ann leave"
	playRows(t, []row{
		{"the alert goes to the callee", "", "ann call dee emergency=true alert=true",
			"ann 100, dee INVITE by=ann emergency=true alert=true rph=emergency", "call ann"},
		{"one that is not allowed is followed up", "kim call dee emergency=true alert=true", "dee answers",
			"kim 200/149 by=kim emergency=true to=dee, kim INFO emergency=true alert=false", "call dee kim"},
		{"it outlives the call", over, "ann call dee rph=emergency",
			"ann 100, dee INVITE by=ann emergency=true alert=false rph=emergency", "call ann"},
		{"with that callee only", over, "ann call kim rph=emergency", "ann 403", ""},
		{"it is stored even if nobody answers", "ann call dee emergency=true; dee fails 486", "ann call dee rph=emergency",
			"ann 100, dee INVITE by=ann emergency=true alert=false rph=emergency", "call ann"},
		{"an ordinary call stays ordinary", over, "ann call dee", "ann 100, dee INVITE by=ann", "call ann"},
		{"cancelling ends it", over + "; ann call dee; dee answers; dee reinvite emergency=false; ann leave", "ann call dee rph=emergency",
			"ann 403", ""},
		{"raising in a call needs the right", "eve call dee mode=automatic; dee answers", "eve reinvite emergency=true",
			"eve 403 emergency=false", "call dee eve"},
	})
}

func TestFirstToAnswer(t *testing.T) {
	const (
		kind    = " type=first-to-answer"
		ringing = "ann call bob dee kim" + kind
		urgent  = ringing + " emergency=true; dee answers"
	)
	playRows(t, []row{
		{"needs the right", "", "eve call bob dee" + kind, "eve 403/156", ""},
		{"needs a list", "", "ann call" + kind, "ann 403/145", ""},
		{"needs somebody who may be called", "", "bob call ann tim nobody" + kind, "bob 403/153", ""},
		{"and who is registered", "", "ann call tim zed" + kind, "ann 480", ""},
		{"emergency priority needs an emergency", "", ringing + " rph=emergency", "ann 403", ""},
		{"invites all who may be called, once", "", "ann call kim tim dee dee ann" + kind, "ann 100, dee INVITE by=ann, kim INVITE by=ann",
			"call ann"},
		{"the first ringing is one 183", ringing, "dee rings; bob rings; kim promises", "ann 183", "call ann"},
		{"the first answer wins, and is named", ringing, "bob fails 603; dee answers; kim answers", "kim released why=not, ann 200 to=dee",
			"call ann dee"},
		{"an answer that cannot be used does not", ringing, "bob answers codec=PCMU; kim answers",
			"bob released, dee released why=not, ann 200 to=kim", "call ann kim"},
		{"all fail as one", ringing, "bob fails 408; dee fails 486; kim fails 480", "ann 486", ""},
		{"the emergency is stored with the winner", urgent + "; ann leave", "ann call kim rph=emergency; ann call dee rph=emergency",
			"ann 403, ann 100, dee INVITE by=ann emergency=true alert=false rph=emergency", "call ann"},
		{"and deleted if the keys fail", urgent, "ann leave unkeyed; ann call dee rph=emergency", "dee released why=authentication, ann 403", ""},
	})
	s := newStage(t)
	s.play(ringing + " mode=automatic")
	require.Equal(t, model.Commencement_FORCED_MANUAL, last[call.Invite](s).Content.Commencement)
}

func TestCallsToAliases(t *testing.T) {
	const held, all = "kim holds desk; dee holds desk; zed holds desk", " alias=true type=first-to-answer"
	playRows(t, []row{
		{"need the right", held, "kim call desk alias=true", "kim 403/100", ""},
		{"and a place among the callers", "bob holds vip", "ann call vip alias=true", "ann 403/100", ""},
		{"which an alias can give", "kim holds vip; dee holds desk", "dee call vip alias=true", "dee 300 call=kim", ""},
		{"an unknown one", "", "ann call nothing alias=true", "ann 403/145", ""},
		{"a private call is redirected to the longest active", held, "ann call desk alias=true", "ann 300 call=kim", ""},
		{"whom the caller may call", held, "bob call desk alias=true", "bob 300 call=dee", ""},
		{"the call that follows names the alias", held, "ann call kim called=desk; kim answers",
			"ann 100, kim INVITE by=ann alias=desk, ann 200 to=kim", "call ann kim"},
		{"if the callee can stand for it", held, "dee call ann called=desk", "dee 100, ann INVITE by=dee", "call dee"},
		{"first-to-answer rings every suitable holder", held, "ann call desk" + all,
			"ann 100, kim INVITE by=ann alias=desk, dee INVITE by=ann alias=desk", "call ann"},
		{"nobody holds it", "", "ann call desk alias=true", "ann 403/145", ""},
		{"but it has a fallback", "", "ann call duty alias=true", "ann 300 call=bob", ""},
		{"which the caller can refuse", "", "ann call duty alias=true only=true", "ann 403/145", ""},
		{"a caller's alias is passed on", held, "kim call ann under=desk", "kim 100, ann INVITE by=kim under=desk", "call kim"},
		{"only if it is active", held, "kim call ann under=duty", "kim 100, ann INVITE by=kim", "call kim"},
		{"in a group call too", held + "; ann affiliate crew; dee affiliate crew", "dee join crew under=desk",
			"dee 100, ann INVITE by=dee under=desk", "call dee"},
		{"a holder can watch its aliases", "dee affiliate chat; dee watch aliases", "dee holds desk", "dee NOTIFY desk", ""},
	})
}

func TestKeyMaterialPassesBothWays(t *testing.T) {
	s := newStage(t)
	s.play("ann call dee key=first")
	require.Equal(t, []string{"first"}, last[call.Invite](s).Content.Body.Media.Keying)
	s.play("dee answers key=reply")
	require.Equal(t, []string{"reply"}, last[call.Accept](s).Content.Body.Media.Keying)
	require.Equal(t, "ann 200, dee re-INVITE", s.play("ann reinvite key=second"))
	require.Equal(t, []string{"second"}, last[call.Reinvite](s).Content.Body.Media.Keying)
}

func seatsOf(s *stage) (seats []call.AddMediaLeg) {
	for _, effect := range s.effects {
		if seat, ok := effect.(call.AddMediaLeg); ok {
			seats = append(seats, seat)
		}
	}
	return seats
}

func TestWhoHasTheFirstFloorOfAPrivateCall(t *testing.T) {
	for _, c := range []struct {
		name, offer string
		callee      bool
		claimant    string
	}{
		{"the caller who asked", "floor=implicit", false, "ann"},
		{"the callee, by a setting", "floor=implicit", true, "dee"},
		{"nobody, if nobody asked", "", true, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newStage(t)
			s.System().CalleeTalksFirst = c.callee
			s.play("ann call dee " + c.offer + "; dee answers")
			seats := seatsOf(s)
			require.Zero(t, seats[1].ImplicitRequest)
			require.Equal(t, c.claimant != "", seats[0].ImplicitRequest != 0)
			if c.claimant != "" {
				require.Equal(t, id(c.claimant), seats[0].User)
			}
		})
	}
}

func TestAPrivateCallIsFullDuplexIfEitherSideHasNoFloorControl(t *testing.T) {
	for _, script := range []string{"ann call dee floor=none; dee answers floor=none", "ann call dee floor=implicit; dee answers floor=none"} {
		s := newStage(t)
		s.play(script)
		require.True(t, last[call.AddMediaLeg](s).Rules.Duplex)
		require.Nil(t, last[call.Accept](s).Content.Body.Media.Floor)
	}
}

func TestTheCalleeIsOfferedTheCallersMediaAndChooses(t *testing.T) {
	names := func(media *model.Media) (list []string) {
		for _, f := range media.Audio.Formats {
			list = append(list, f.Name)
		}
		return list
	}
	s := newStage(t)
	s.play("dee call ann mode=automatic codec=G729,EVS,AMR-WB,telephone-event")
	invite := last[call.Invite](s).Content
	require.Equal(t, []string{"EVS", "AMR-WB", "telephone-event"}, names(invite.Body.Media))
	require.Equal(t, model.Commencement_AUTOMATIC, invite.Commencement)
	require.Equal(t, model.Private, invite.Body.Info.SessionType)
	require.Equal(t, id("ann"), invite.Body.Info.RequestUri)

	s.play("ann answers codec=AMR-WB/mode-set=1")
	answer := last[call.Accept](s).Content.Body.Media
	require.Equal(t, []string{"AMR-WB", "telephone-event"}, names(answer))
	require.EqualValues(t, 98, answer.Audio.Formats[0].PayloadType, "the caller's own number")
	require.Equal(t, "mode-set=1", answer.Audio.Formats[0].Fmtp)
}

func TestADeviceSetToManualAnswerRingsUnlessTheCallHasPriority(t *testing.T) {
	manual := &model.Binding{AutomaticAnswer: new(false)}
	const auto, forced = model.Commencement_AUTOMATIC, model.Commencement_FORCED
	require.Equal(t, model.Commencement_MANUAL, commencement(auto, model.Normal, manual))
	require.Equal(t, auto, commencement(auto, model.ImminentPeril, manual))
	require.Equal(t, forced, commencement(forced, model.Normal, manual))
	require.Equal(t, auto, commencement(auto, model.Normal, &model.Binding{}))
}

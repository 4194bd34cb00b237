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
		{"refuses indications that contradict", "", "ann call dee emergency=true peril=true", "ann 403/150", ""},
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
		{"carries an emergency", "", "ann call dee emergency=true", "ann 100, dee INVITE by=ann emergency=true rph=emergency", "call ann"},
		{"is raised to an emergency", up, "ann reinvite emergency=true",
			"ann 200 by=ann emergency=true, dee re-INVITE by=ann emergency=true rph=emergency", "call ann dee"},
		{"cancelling needs its right", up + "; ann reinvite emergency=true", "ann reinvite emergency=false", "ann 403 emergency=true", "call ann dee"},
		{"is lowered again", up + "; ann reinvite emergency=true", "dee reinvite emergency=false",
			"dee 200, ann re-INVITE by=dee emergency=false", "call ann dee"},
	})
}

func seatsOf(s *stage) (seats []call.Seat) {
	for _, effect := range s.effects {
		if seat, ok := effect.(call.Seat); ok {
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
			require.Zero(t, seats[1].Claim)
			if require.Equal(t, c.claimant != "", seats[0].Claim != 0); c.claimant != "" {
				require.Equal(t, id(c.claimant), seats[0].User)
			}
		})
	}
}

func TestAPrivateCallIsFullDuplexIfEitherSideHasNoFloorControl(t *testing.T) {
	for _, script := range []string{"ann call dee floor=none; dee answers floor=none", "ann call dee floor=implicit; dee answers floor=none"} {
		s := newStage(t)
		s.play(script)
		require.True(t, last[call.Seat](s).Rules.Duplex)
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

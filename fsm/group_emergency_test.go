package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Ann and Dee have joined, and Bob is only affiliated. In the emergency, which Ann
// raised with an alert, Bob has declined his invitation.
const (
	calmCall    = "bob affiliate calm; ann join calm"
	quiet       = "bob affiliate chat; ann join chat; dee join chat"
	inEmergency = quiet + "; ann reinvite emergency=true alert=true; bob fails 603"
	inPeril     = quiet + "; ann reinvite peril=true; bob fails 603"
	standing    = "emergency ann, alert ann, call ann dee"
)

func TestRaiseEmergency(t *testing.T) {
	playRows(t, []row{
		{"a group without emergencies still takes the alert", calmCall, "ann reinvite emergency=true alert=true",
			"ann 403/129 emergency=false alert=true, bob MESSAGE by=ann alert=true", "alert ann, call ann"},
		{"or refuses both", calmCall, "eve join calm emergency=true alert=true", "eve 403/130 emergency=false alert=false", "call ann"},
		{"or the one that was asked", calmCall, "ann reinvite emergency=true", "ann 403/131 emergency=false alert=false", "call ann"},
		{"needs the user's right", quiet + "; tim join chat", "tim reinvite emergency=true alert=true", "tim 403 emergency=false alert=false",
			"call ann dee tim"},
		{"everyone is told", quiet, "ann reinvite emergency=true alert=true floor=implicit at=yard",
			"ann 200 by=ann emergency=true floor=granted, dee re-INVITE by=ann emergency=true alert=true rph=emergency at=yard, " +
				"bob INVITE by=ann emergency=true alert=true rph=emergency at=yard", standing},
		{"a first INVITE raises it too", "bob affiliate chat", "ann join chat emergency=true",
			"ann 200 by=ann emergency=true, bob INVITE by=ann emergency=true alert=false rph=emergency", "emergency ann, call ann"},
		{"a wrong priority is corrected before the 200", "ann join chat", "ann reinvite emergency=true rph=normal prack=yes",
			"ann 200 by=ann emergency=true rph=emergency", "emergency ann, call ann"},
		{"or after it, for a client that cannot", "ann join chat", "ann reinvite emergency=true rph=normal",
			"ann 200 by=ann emergency=true, ann re-INVITE by=ann emergency=true rph=emergency", "emergency ann, call ann"},
		{"a second user's goes by MESSAGE", inEmergency, "dee reinvite emergency=true alert=true floor=implicit",
			"dee 200 by=ann emergency=true floor=implicit, ann MESSAGE by=dee emergency=true alert=true, " +
				"bob MESSAGE by=dee emergency=true alert=true",
			"emergency ann dee, alert ann dee, call ann dee"},
		{"repeating it is no news", inEmergency, "ann reinvite emergency=true alert=true", "ann 200 by=ann emergency=true", standing},
		{"an alert that is not allowed is followed up", "", "eve join chat emergency=true alert=true",
			"eve 200/132/149 by=eve emergency=true, eve INFO emergency=true alert=false", "emergency eve, call eve"},
		{"a joiner is told, and corrected", inEmergency, "tim join chat",
			"tim 200 by=ann emergency=true alert=true, tim re-INVITE by=ann emergency=true rph=emergency", standing + " tim"},
		{"a first INVITE cancels nothing", inEmergency, "dee leave; dee join chat emergency=false alert=false rph=emergency",
			"dee 200 by=ann emergency=true", standing},
		{"it outlives the call", inEmergency + "; ann leave; dee leave", "tim join chat rph=emergency",
			"tim 200 by=ann emergency=true alert=true", "emergency ann, alert ann, call tim"},
		{"a later member is invited", inEmergency, "tim affiliate chat", "tim INVITE by=ann emergency=true alert=true rph=emergency", standing},
		{"or, with no call, sent a MESSAGE", inEmergency + "; ann leave; dee leave", "tim affiliate chat",
			"tim MESSAGE by=ann emergency=true alert=true", "emergency ann, alert ann"},
		{"a member whom the INVITE missed gets a MESSAGE, and as that arrives, another INVITE", quiet + "; ann reinvite emergency=true",
			"bob fails 408", "bob MESSAGE by=ann emergency=true, bob INVITE by=ann emergency=true alert=false rph=emergency",
			"emergency ann, call ann dee"},
		{"a MESSAGE is refused, and raises it all the same", quiet, "ann message chat emergency=true",
			"ann 403, ann re-INVITE by=ann emergency=true rph=emergency, dee re-INVITE by=ann emergency=true rph=emergency, " +
				"bob INVITE by=ann emergency=true alert=false rph=emergency", "emergency ann, call ann dee"},
	})
}

func TestCancelEmergency(t *testing.T) {
	const ended = "ann re-INVITE by=dee emergency=false, bob MESSAGE by=dee emergency=false"
	playRows(t, []row{
		{"needs the right", inEmergency, "ann reinvite emergency=false", "ann 403/133 emergency=true", standing},
		{"a refusal still ends the user's own alert", inEmergency, "ann reinvite emergency=false alert=false",
			"ann 403/134 emergency=true alert=false, bob MESSAGE by=ann emergency=true alert=false, dee MESSAGE by=ann emergency=true alert=false",
			"emergency ann, call ann dee"},
		{"but not another's", inEmergency, "bob message chat emergency=false alert=false of=ann", "bob 403/133 emergency=true", standing},
		{"everyone is told, and others' alerts stand", inEmergency, "dee reinvite emergency=false alert=false", "dee 200, " + ended,
			"alert ann, call ann dee"},
		{"the priority is corrected", inEmergency, "dee reinvite emergency=false rph=emergency",
			"dee 200, ann re-INVITE by=dee emergency=false, dee re-INVITE, bob MESSAGE by=dee emergency=false", "alert ann, call ann dee"},
		{"the user's own alert goes with it", quiet + "; dee reinvite emergency=true alert=true; bob fails 603",
			"dee reinvite emergency=false alert=false",
			"dee 200, ann re-INVITE by=dee emergency=false alert=false, bob MESSAGE by=dee emergency=false alert=false", "call ann dee"},
		{"a MESSAGE cancels with no call", inEmergency + "; ann leave; dee leave", "dee message chat emergency=false",
			"dee 200, ann MESSAGE by=dee emergency=false, bob MESSAGE by=dee emergency=false, dee MESSAGE emergency=false", "alert ann"},
		{"with no emergency it means nothing", quiet, "ann reinvite emergency=false alert=false", "ann 200", "call ann dee"},
		{"TNG2 cancels towards everyone", inEmergency, "time passes 60",
			"ann re-INVITE emergency=false, dee re-INVITE emergency=false, bob MESSAGE emergency=false", "alert ann, call ann dee"},
		{"TNG2 runs on through a second raise", inEmergency + "; time passes 59; dee reinvite emergency=true", "time passes 1",
			"ann re-INVITE emergency=false, dee re-INVITE emergency=false, bob MESSAGE emergency=false", "alert ann, call ann dee"},
		{"a later member hears only what stands", inEmergency + "; dee reinvite emergency=false", "tim affiliate chat",
			"tim MESSAGE by=ann alert=true", "alert ann, call ann dee"},
	})
}

func TestPublishedBehaviourHasNoDraftWarningsAndARefusalChangesNothing(t *testing.T) {
	playRows(t, []row{
		{"the alert falls with the call", calmCall, "ann reinvite emergency=true alert=true", "ann 403 emergency=false alert=false", "call ann"},
		{"the alert stands with the emergency", inEmergency, "ann reinvite emergency=false alert=false", "ann 403 emergency=true", standing},
		{"the INFO is still announced", "", "eve join chat emergency=true alert=true",
			"eve 200/149 by=eve emergency=true, eve INFO emergency=true alert=false", "emergency eve, call eve"},
	}, func(s *model.System) { s.PublishedEmergency = true })
}

func TestImminentPeril(t *testing.T) {
	playRows(t, []row{
		{"needs the group's leave", calmCall, "ann reinvite peril=true", "ann 403/131 peril=false alert=false", "call ann"},
		{"needs its own right", quiet, "eve join chat peril=true", "eve 403 peril=false alert=false", "call ann dee"},
		{"everyone is told, at its own priority", quiet, "ann reinvite peril=true",
			"ann 200 by=ann peril=true, dee re-INVITE by=ann peril=true rph=imminent_peril, bob INVITE by=ann peril=true rph=imminent_peril",
			"imminent_peril, call ann dee"},
		{"an emergency overrides it", inPeril, "dee reinvite emergency=true",
			"dee 200 by=dee emergency=true, ann re-INVITE by=dee emergency=true rph=emergency, " +
				"bob INVITE by=dee emergency=true alert=false rph=emergency",
			"emergency dee, call ann dee"},
		{"it yields to an emergency", inEmergency, "dee reinvite peril=true rph=emergency",
			"dee 200/149 by=ann emergency=true, dee INFO emergency=true peril=false", standing},
		{"cancelling needs its right", inPeril, "ann reinvite peril=false", "ann 403/133 peril=true", "imminent_peril, call ann dee"},
		{"it is cancelled", inPeril, "dee reinvite peril=false", "dee 200, ann re-INVITE by=dee peril=false, bob MESSAGE by=dee peril=false",
			"call ann dee"},
		{"and not by cancelling an emergency", inPeril, "dee reinvite emergency=false rph=imminent_peril", "dee 200 by=ann peril=true",
			"imminent_peril, call ann dee"},
	})
}

func TestAlertByMessage(t *testing.T) {
	const (
		members = "ann affiliate chat; bob affiliate chat; dee affiliate chat"
		alerted = members + "; ann message chat alert=true at=yard"
	)
	playRows(t, []row{
		{"needs a member", "", "out message chat alert=true", "out 403/116", ""},
		{"needs the right", members, "eve message chat alert=true", "eve 403 alert=false", ""},
		{"is confirmed, and sent on with the location", members, "ann message chat alert=true at=yard",
			"ann 200, ann MESSAGE alert=true received=true, bob MESSAGE by=ann alert=true at=yard, " +
				"dee MESSAGE by=ann alert=true at=yard", "alert ann"},
		{"reaches a member who affiliates later", alerted, "tim affiliate chat", "tim MESSAGE by=ann alert=true at=yard", "alert ann"},
		{"and one who joins", alerted, "tim join chat alert=false", "tim 200, tim MESSAGE by=ann alert=true at=yard", "alert ann, call tim"},
		{"is not cancelled by an ordinary call", alerted, "ann join chat alert=false; ann reinvite alert=false", "ann 200, ann 200",
			"alert ann, call ann"},
		{"is cancelled by its sender", alerted, "ann message chat alert=false",
			"ann 200, ann MESSAGE alert=false received=true, bob MESSAGE by=ann alert=false, dee MESSAGE by=ann alert=false", ""},
		{"cancelling another's needs the right", alerted, "bob message chat alert=false of=ann", "bob 403 alert=true", "alert ann"},
		{"is cancelled by a dispatcher", alerted, "dee message chat alert=false of=ann",
			"dee 200, ann MESSAGE by=dee alert=false of=ann, bob MESSAGE by=dee alert=false of=ann, " +
				"dee MESSAGE alert=false of=ann received=true", ""},
		{"a cancelled one is no news to a later member", alerted + "; ann message chat alert=false", "tim affiliate chat", "", ""},
	})
}

func TestTheFloorLearnsWhoIsInEmergency(t *testing.T) {
	s := newStage(t)
	s.play(quiet)
	s.play("ann reinvite emergency=true floor=implicit")
	require.Equal(t, model.Emergency, last[call.SetFloorRules](s).Rules.Level)
	seat := last[call.AddMediaLeg](s)
	require.Equal(t, []any{id("ann"), model.Emergency, true}, []any{seat.User, seat.Level, seat.ImplicitRequest != 0})

	s.play("dee reinvite emergency=false")
	for _, seat := range seatsOf(s) {
		require.Equal(t, model.Normal, seat.Level)
	}
	require.Len(t, seatsOf(s), 2)
}

func TestAnInviteNeverGivesOneUsersAlertToTheCaller(t *testing.T) {
	s := newStage(t)
	s.refusesMessages = &model.Message{Status: 408}
	s.play("bob affiliate crew; ann affiliate crew; dee join crew emergency=true alert=true; bob fails 408; ann answers")
	s.play("dee reinvite emergency=false alert=false; dee leave")
	require.Contains(t, s.play("ann join crew"), "bob INVITE by=dee emergency=false alert=false")
}

func TestADeviceThatRefusesWordOfDistressIsNotReached(t *testing.T) {
	for _, raise := range []string{"ann message chat alert=true", "ann message chat emergency=true alert=true"} {
		s := newStage(t)
		s.refusesMessages = &model.Message{Status: 415}
		s.play("ann affiliate chat; bob affiliate chat; " + raise)
		s.takeOver()
		require.Equal(t, []string{id("bob")}, s.calls.Emergencies()[0].Unreached, raise)
	}
}
